"""Process loops beside a textbook PI, on plants that differ from their logs."""
