"""Result files, the boards that hold them, their checks and their standings."""
