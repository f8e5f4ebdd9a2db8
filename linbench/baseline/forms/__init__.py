"""The forms of the baseline. Each is a ridge regression on another view of the samples."""
