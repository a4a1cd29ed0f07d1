"""Moved; this goes once nothing imports it."""

from controller.daemon.parameters.names import check_setpoints
from controller.problem.tables import designed_setpoints

__all__ = ["check_setpoints", "designed_setpoints"]
