"""Where the signals are in a table, and which of their values count."""
