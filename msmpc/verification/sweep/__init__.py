"""Finding how much delay, gain or loss a loop takes, with the plant's own faults and its own end of the wire."""
