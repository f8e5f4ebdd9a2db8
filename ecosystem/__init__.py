"""Real models from other libraries, trained with the callback. See docs/ecosystem.md."""
