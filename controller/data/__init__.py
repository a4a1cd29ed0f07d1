"""Log file to evenly sampled, named signals, and what is wrong with them."""
