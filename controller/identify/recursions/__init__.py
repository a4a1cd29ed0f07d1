"""The recursions over the rows of a log, which NumPy cannot vectorise, in C (``c/``)."""
