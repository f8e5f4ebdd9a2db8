"""What a step reads, predicts and is scored against, and the rank of that path."""
