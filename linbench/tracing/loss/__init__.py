"""Find what a step's loss compares: the predictions, the targets, and their weights."""
