"""One controller's memory in the core: its tables, its state, a sample and a command."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from controller.core.layout import enumerated, structs
from controller.core.library import FLAVOURS, Flavour, Precision, load_core
from controller.core.memory import Block
from controller.core.packing import pack_tables
from controller.core.scheduling import pack_schedule
from controller.core.solvers import make_solver
from controller.decision import Patience
from controller.synthesis.design import Design
from controller.synthesis.laws.loop import LawStructure
from controller.synthesis.program import Solver
from controller.synthesis.schedule import boosts, local_laws, schedule_tables, with_linear_previews, with_maps
from controller.synthesis.tables import Synthesis, Tables, step_tables, synthesise
from protocol.errors import InputError

_LAST_OF_FIRST_PARTS = "schedule"  # of the memory, which every stored snapshot has


@dataclass(frozen=True)
class Tuning:
    """A control law, ready for the core.

    A nonlinear design has a law for each knot, of which ``made`` is the middle one. ``solvers`` holds a reference
    solver for each law's program, if those are used.
    """

    made: Synthesis
    tables: Block
    sizes: dict[str, int]
    program_sizes: dict[str, dict[str, int]]
    laws: tuple[Synthesis, ...]
    solvers: tuple[Solver, ...] = ()


def running_tables(made: Synthesis, patience: Patience, shadow: bool = False) -> Tables:
    """Return a law's tables with the settings of one run: its patience with sensors, and shadow mode."""
    tables = step_tables(made)
    tables["sensors"] |= {"blind_steps": patience.blind, "partly_blind_steps": min(patience.partly_blind, 2**29)}
    tables["inputs"]["shadow"] = shadow
    tables["limits"]["adapts"] &= not shadow
    return tables


def tune(
    design: Design,
    precision: Precision,
    tables_of: Callable[[Synthesis], Tables],
    solver: str = "native",
    structure: LawStructure | None = None,
    flavour: Flavour | None = None,
) -> Tuning:
    """Build and pack a design's law, linear or scheduled. ``tables_of`` gives one linear law's tables.

    A reference solver's program cannot be blended, so with one the nearest knot's law is used as it is.
    """
    flavour = flavour or FLAVOURS[precision]
    if (model := design.identified.nonlinear) is None:
        made = synthesise(design, structure)
        packed, program_sizes = pack_tables(tables := tables_of(made), flavour)
        tuning = Tuning(made, packed, tables["n"], program_sizes, (made,))
    else:
        knots = len(model.knots)
        factors = boosts(model, len(design.problem.inputs)) if solver == "native" else np.ones((1, knots))
        laws = local_laws(design, factors, structure)
        own = tuple(laws[len(factors) // 2 * knots :][:knots])
        made, local = own[knots // 2], [with_linear_previews(with_maps(tables_of(law), law, model)) for law in laws]
        schedule = schedule_tables(made, model) | {"nearest": solver != "native"}
        for number, one in enumerate(local):
            one["schedule"] |= schedule | {"boosts": factors[:, number % knots]}
        tuning = Tuning(made, *pack_schedule(local, [one.law for one in laws], flavour), own)
    if solver == "native":
        return tuning
    return replace(tuning, solvers=tuple(make_solver(solver, law.law.program) for law in tuning.laws))


class Engine:
    """The core's state, sample and command for one controller."""

    def __init__(self, tuning: Tuning, precision: Precision) -> None:
        flavour, self.core = FLAVOURS[precision], load_core(precision)
        self.state = Block("msmpc_core_state", flavour, tuning.sizes, scopes=tuning.program_sizes)
        self.sample = Block("msmpc_sample", flavour, tuning.sizes)
        self.command = Block("msmpc_command", flavour, tuning.sizes)
        self.core.msmpc_core_init(tuning.tables.pointer, self.state.pointer)
        self._initial = self.snapshot()

    def snapshot(self) -> bytes:
        """Return all that the steps have learned, as little-endian doubles."""
        parts = [block[one.name] if one.pointers else getattr(block.c, one.name) for block, one in self._memory()]
        return np.concatenate([np.ravel(part) for part in parts]).astype("<f8").tobytes()

    def restore(self, data: bytes, horizon: int, outputs: int) -> None:
        """Load a snapshot. It comes from a file, so each number that the core uses as an index is checked."""
        if len(data) != len(self._initial):
            data = self._with_rings(data)
        if len(data) not in self._stored_lengths():
            raise InputError("the stored state is not one of this design.")
        values, found = np.frombuffer(data + self._initial[len(data) :], "<f8"), []
        history = self.state["memory"]["sampling"]["past"].shape[1]
        below = {"slot": horizon, "stored_steps": horizon + 1, "worst": outputs, "probed": outputs + 1}
        below |= {"newest": history, "remembered": history + 1}
        below |= {"verdict": enumerated("AWAITED") + 1, "distrust": enumerated("READS_HIGH") + 1}
        for block, field in self._memory():
            part, values = np.split(values, [block[field.name].size if field.pointers else 1])
            lowest, beyond = -(field.name == "biased"), below.get(field.name, 2**30)
            is_index = field.type == "int" or field.name in ("position", "weighting")
            if is_index and not np.all((part >= lowest) & (part < beyond)):
                raise InputError(f"the stored state is damaged: its {field.name} is out of range.")
            found.append(part)
        for (block, field), part in zip(self._memory(), found, strict=True):
            if field.pointers:
                block[field.name][...] = part.reshape(block[field.name].shape)
            else:
                setattr(block.c, field.name, int(part[0]) if field.type == "int" else part[0])

    def _with_rings(self, data: bytes) -> bytes:
        """Convert an earlier release's snapshot, which has each of the last steps' forecasts in full."""
        disturbances, rings, horizon = self.state["memory"]["forecast"]["issued"].shape
        if len(data) - 8 * disturbances * (horizon - rings) * horizon not in self._stored_lengths():
            return b""
        sizes = [block[one.name].size if one.pointers else 1 for block, one in self._memory()]
        starts = dict(zip((one.name for _, one in self._memory()), np.cumsum([0, *sizes]), strict=False))
        values = np.frombuffer(data, "<f8")
        before, full, after = np.split(values, starts["issued"] + np.array([0, disturbances * horizon**2]))
        full, folded = full.reshape(disturbances, horizon, horizon), np.zeros((disturbances, rings, horizon))
        slot = int(np.clip(np.nan_to_num(values[starts["slot"]]), 0, horizon))
        for k in range(1, horizon):  # as issued_forecast in forecast.c
            ring, made = min(k, horizon - k), slot - np.arange(1, k + 1)
            folded[:, ring - 1, (made - ring * (k > ring)) % horizon] = full[:, made % horizon, k]
        return np.concatenate([before, folded.ravel(), after]).tobytes()

    def _stored_lengths(self) -> list[int]:
        """Return the bytes that a snapshot may have. That of an earlier release lacks the memory's last parts."""
        memory, parts = self.state["memory"], [field.name for field in structs()["msmpc_memory"]]
        sizes = [sum(b[one.name].size if one.pointers else 1 for b, one in memory[part].leaves()) for part in parts]
        return (8 * np.cumsum(sizes)[parts.index(_LAST_OF_FIRST_PARTS) :]).tolist()

    def _memory(self) -> list:
        return list(self.state["memory"].leaves())
