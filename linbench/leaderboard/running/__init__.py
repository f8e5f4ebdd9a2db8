"""Running an entry: from a request, through training and scoring, to a result."""
