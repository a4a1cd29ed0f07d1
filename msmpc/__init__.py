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
    from controller.decision import Decision as Decision
    from controller.problem.tables import Problem as Problem
    from controller.runtime.controller import Controller as Controller
    from controller.storage.designfile import save_design as save_design
    from msmpc.designs import Design as Design
    from msmpc.designs import design as design
    from msmpc.designs import load_design as load_design
    from msmpc.exporting.exporter import export as export
    from msmpc.formats.problemfile import load_problem as load_problem
    from msmpc.research import plan_open_loop as plan_open_loop
    from msmpc.runs import Run as Run
    from msmpc.runs import read_run as read_run
    from msmpc.simulation import simulate as simulate
    from msmpc.verification.verifying import verify as verify
    from protocol.errors import InputError as InputError
    from protocol.errors import MsmpcError as MsmpcError
    from protocol.transport.plant_link import PlantLink as PlantLink

__version__ = "0.2.0"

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
__all__ = sorted(name for names in _NAMES_BY_MODULE.values() for name in names)

if not TYPE_CHECKING:  # a type checker that saw this function would accept any misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(import_module(module), name)
        raise AttributeError(f"module 'msmpc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
