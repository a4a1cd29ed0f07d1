"""Exporting a design as C99: the core's sources, constant tables, and a small interface."""
