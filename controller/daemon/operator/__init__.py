"""The endpoint that `watch`, `set` and `reload` talk to."""

DEFAULT_OPERATOR = "tcp://127.0.0.1:5572"
