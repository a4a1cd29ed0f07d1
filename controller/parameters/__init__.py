"""The values that may change while a controller runs: their names, their checks, and whose value wins."""
