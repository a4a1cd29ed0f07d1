"""The files that users write and store."""
