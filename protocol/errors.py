"""The errors that msmpc raises on purpose."""


class MsmpcError(Exception):
    """Something failed for a known reason, which the message gives. A command exits with 1."""


class InputError(MsmpcError, ValueError):
    """The user's file or argument is at fault; the message names the place, cause and remedy. Exit 2."""
