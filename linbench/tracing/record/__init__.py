"""Record the torch calls of a step as a graph."""
