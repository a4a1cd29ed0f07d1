"""``msmpc bridge``: a real device as the wire's plant."""
