"""The real-time loop around one controller, with its saved settings, its operator's endpoint and replay."""
