"""From the forms to one baseline: hold out, search, blend, and cut to the rank."""
