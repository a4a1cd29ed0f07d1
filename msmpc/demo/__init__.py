"""The whole product on the three-mass chain, as ``msmpc demo`` shows it."""
