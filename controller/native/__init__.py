"""Compiling and loading the C libraries: the core, and the recursions of identification."""
