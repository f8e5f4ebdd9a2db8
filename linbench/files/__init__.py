"""Reading users' arrays and tables."""
