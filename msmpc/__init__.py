"""From one logged experiment to a real-time controller that keeps limits with a stated probability.

What ``__all__`` names here and in ``msmpc.research`` is public. Each name loads its libraries when it is first used,
so a device that only needs ``PlantLink`` imports pyzmq and msgpack alone.
"""

from importlib import import_module

from msmpc.shadowing import check_own_packages

check_own_packages()

TYPE_CHECKING = False  # importing typing would triple the time before a command can handle Ctrl-C
if TYPE_CHECKING:
    from typing import Any

    from controller.decision import Decision
    from controller.problem.tables import Problem
    from controller.runtime.controller import Controller
    from controller.storage.designfile import load_design, save_design
    from controller.synthesis.design import Design
    from msmpc.designing import design
    from msmpc.formats.problemfile import load_problem
    from msmpc.research import plan_open_loop
    from protocol.errors import InputError, MsmpcError
    from protocol.transport.plant_link import PlantLink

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
    "Decision": "controller.decision",
    "Design": "controller.synthesis.design",
    "InputError": "protocol.errors",
    "MsmpcError": "protocol.errors",
    "PlantLink": "protocol.transport.plant_link",
    "Problem": "controller.problem.tables",
    "design": "msmpc.designing",
    "load_design": "controller.storage.designfile",
    "load_problem": "msmpc.formats.problemfile",
    "plan_open_loop": "msmpc.research",
    "save_design": "controller.storage.designfile",
}


def __getattr__(name: str) -> "Any":
    if name not in _HOMES:
        raise AttributeError(f"module 'msmpc' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
