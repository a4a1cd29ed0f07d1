"""`run --adapt` on plants that change, and on plants that do not."""
