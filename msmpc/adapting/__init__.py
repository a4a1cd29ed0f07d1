"""Learning again while controlling: `run --adapt`."""
