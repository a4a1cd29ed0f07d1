"""From one logged experiment to a real-time controller that keeps limits with a stated probability.

What ``__all__`` names here and in ``msmpc.research`` is public. Each name loads its libraries when it is first used,
so a device that only needs ``PlantLink`` imports pyzmq and msgpack alone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from msmpc.shadowing import check_own_packages

check_own_packages()

if TYPE_CHECKING:
    from controller.design import Design
    from controller.problem import Problem
    from controller.runtime.controller import Controller
    from controller.runtime.decision import Decision
    from msmpc.designfile import load_design, save_design
    from msmpc.designing import design
    from msmpc.problemfile import load_problem
    from msmpc.research import plan_open_loop
    from protocol.errors import InputError, MsmpcError
    from protocol.plant_link import PlantLink

__version__ = "0.1.0"
__all__ = [
    "Controller",
    "Decision",
    "Design",
    "InputError",
    "MsmpcError",
    "PlantLink",
    "Problem",
    "design",
    "load_design",
    "load_problem",
    "plan_open_loop",
    "save_design",
]

_HOMES = {
    "Controller": "controller.runtime.controller",
    "Decision": "controller.runtime.decision",
    "Design": "controller.design",
    "InputError": "protocol.errors",
    "MsmpcError": "protocol.errors",
    "PlantLink": "protocol.plant_link",
    "Problem": "controller.problem",
    "design": "msmpc.designing",
    "load_design": "msmpc.designfile",
    "load_problem": "msmpc.problemfile",
    "plan_open_loop": "msmpc.research",
    "save_design": "msmpc.designfile",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'msmpc' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
