"""Find what the model gets, and turn it into the numbers that a linear map gets."""
