"""Exported controllers in closed loop: compiled for this machine, and on an emulated Cortex-M4F."""
