"""`msmpc learn` on plants of which it knows nothing."""
