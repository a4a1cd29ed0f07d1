"""The endpoint that `watch` and `set` talk to."""
