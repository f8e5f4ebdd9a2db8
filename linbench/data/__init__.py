"""DataModules whose loaders yield (input, target)."""
