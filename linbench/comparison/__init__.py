"""Collect pairs, choose a baseline, and score a model beside it. Knows nothing of Lightning."""
