"""The verdicts of ``msmpc verify``, beside what the same designs do on the true plants."""
