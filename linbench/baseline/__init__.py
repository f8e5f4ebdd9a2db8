"""The closed form: moments, solvers, the choice of ridge. Knows nothing of Lightning."""
