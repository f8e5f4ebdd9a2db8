"""Samples, their shapes and their sums: what the solvers and the forms are built from."""
