"""Studies of reading logs and identifying models: their accuracy and their cost."""
