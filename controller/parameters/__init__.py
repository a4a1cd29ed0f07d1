"""What may change while the controller runs: its names, its checks, and who decides it."""
