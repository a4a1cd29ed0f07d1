"""A routine step's way into the solver and out of it, as one kernel call each.

Between two samples the processor's caches go cold, and then each call into NumPy costs as much as the arithmetic of the
whole filter. So where nothing needs judging (every reading is there and unsurprising, the filter has settled, the
inputs have no polytope) these do what ``Estimator.update``, ``Outlook.fill`` and ``Confinement.confine`` would.
"""

from controller.runtime.shortcut.caller import Shortcut

__all__ = ["Shortcut"]
