"""One driver for each protocol. ``msmpc.drivers.driver`` says what they have in common."""
