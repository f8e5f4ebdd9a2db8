"""Judge a model that steps a state forward by how long its own predictions stay right."""
