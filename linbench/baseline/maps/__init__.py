"""Fitted maps. They predict and are stored, and know nothing of how they were fitted."""
