"""The Lightning callback, and what it sends to loggers."""
