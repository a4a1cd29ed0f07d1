"""The needs of ``report --require``: their names, their spelling, and whether a run meets them."""
