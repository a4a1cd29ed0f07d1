"""A design as C99: the sources of the core, constant tables, and a small interface."""
