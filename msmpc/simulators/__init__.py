"""The user's own simulator, a Python file or an FMU, as a plant. Opening either runs the user's code."""
