"""One driver for each protocol. ``msmpc.drivers.driver`` defines their interface."""
