"""The paper's closed form, from pairs or from a known operator."""
