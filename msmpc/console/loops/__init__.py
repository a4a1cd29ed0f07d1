"""The loops that a console shows: running ones, and finished ones from their run logs."""
