"""From a log to a running controller. Internal: the public names are those of ``msmpc``."""
