"""Why the controller did what it did, and what it would do: worked out on a twin, away from the running loop."""
