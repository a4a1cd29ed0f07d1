"""What a real-time process needs: a clock, signals, scheduling and logs that never block."""
