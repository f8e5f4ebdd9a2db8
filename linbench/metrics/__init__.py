"""Errors of a model beside its baseline, and factor analysis."""
