"""What studies and tests share: real processes, simulated devices and closed loops."""
