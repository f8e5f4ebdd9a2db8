"""Standings for people to read: in a terminal, in files, on a page and in W&B."""
