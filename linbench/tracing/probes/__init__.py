"""Run the model on other inputs, to check what the graph alone cannot show."""
