"""Reading logs into evenly sampled, named signals, and diagnosing them."""
