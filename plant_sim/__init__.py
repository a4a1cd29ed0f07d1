"""Simulated plants: the chain, plant files, linear systems, the user's Python and FMUs. ``Simulator`` steps them all.

They are the truth in tests, so they share no mathematics with the controller.
"""
