"""From one logged experiment to a real-time controller that keeps limits with a stated probability.

    >>> design = msmpc.design("problem.toml", "log.csv")
    >>> msmpc.simulate(design, steps=300, setpoints={"T": 50}).plot()
    >>> msmpc.verify(design).verdict
    'pass'
    >>> msmpc.save_design(design, "design.npz")  # for `msmpc run`

What ``__all__`` names here and in ``msmpc.research`` is public. Each name loads its libraries when it is first used,
so a device that only needs ``PlantLink`` imports pyzmq and msgpack alone.
"""

from importlib import import_module

from msmpc.shadowing import check_own_packages

check_own_packages()

TYPE_CHECKING = False  # importing typing would triple the time before a command can handle Ctrl-C
if TYPE_CHECKING:
    from controller.decision import Decision
    from controller.problem.tables import Problem
    from controller.runtime.controller import Controller
    from controller.storage.designfile import save_design
    from msmpc.designs import Design, design, load_design
    from msmpc.exporting.exporter import export
    from msmpc.formats.problemfile import load_problem
    from msmpc.research import plan_open_loop
    from msmpc.runs import Run, read_run
    from msmpc.simulation import simulate
    from msmpc.verification.verifying import verify
    from protocol.errors import InputError, MsmpcError
    from protocol.transport.plant_link import PlantLink

__version__ = "0.2.0"
__all__ = [
    "Controller",
    "Decision",
    "Design",
    "InputError",
    "MsmpcError",
    "PlantLink",
    "Problem",
    "Run",
    "design",
    "export",
    "load_design",
    "load_problem",
    "plan_open_loop",
    "read_run",
    "save_design",
    "simulate",
    "verify",
]

_NAMES_BY_MODULE = {
    "controller.decision": ("Decision",),
    "controller.problem.tables": ("Problem",),
    "controller.runtime.controller": ("Controller",),
    "controller.storage.designfile": ("save_design",),
    "msmpc.designs": ("Design", "design", "load_design"),
    "msmpc.exporting.exporter": ("export",),
    "msmpc.formats.problemfile": ("load_problem",),
    "msmpc.research": ("plan_open_loop",),
    "msmpc.runs": ("Run", "read_run"),
    "msmpc.simulation": ("simulate",),
    "msmpc.verification.verifying": ("verify",),
    "protocol.errors": ("InputError", "MsmpcError"),
    "protocol.transport.plant_link": ("PlantLink",),
}

if not TYPE_CHECKING:  # a type checker that saw this function would accept any misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(import_module(module), name)
        raise AttributeError(f"module 'msmpc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
