"""Long tables, quality flags, and each signal's own corrections."""
