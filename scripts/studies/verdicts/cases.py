"""The benchmarks' plants behind one interface, and sound and unsound designs for each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from msgspec import structs

from controller.arrays import Vector
from controller.problem.tables import Problem, Tolerance
from controller.synthesis.design import Design, assemble
from controller.synthesis.tolerance import widened
from scripts.studies.lab.loops import VectorPlant
from scripts.studies.plants.case import Case
from scripts.studies.plants.plant import LinearPlant
from scripts.studies.process.compare import designed
from scripts.studies.process.loops import Change, LoopPlant, make_loop

VARIANTS = ("default", "limited", "light", "brittle", "overclaimed", "plan")
_OVERCLAIM = 3.0  # times the tolerance that the loop is tuned for
_LIGHT, _WIDE = 1e-3, 2.0  # times the default move weights, and the default tolerance


@dataclass(frozen=True)
class Subject:
    """A true plant and its default design. Its signals are deviations from the operating point."""

    design: Design
    plant: Callable[[int], VectorPlant]  # at rest, with noise for so many steps
    load: Vector  # at the inputs
    steps: int  # in which a sound loop settles
    input_level: float = 0.0
    output_level: float = 0.0

    @property
    def step(self) -> float:
        """The size of the first set-point's step: twice the output's standard deviation in the log, up to half its
        range.
        """
        logged = self.design.identified.outputs
        return float(min(2 * logged.std[0], (logged.high[0] - logged.low[0]) / 2))


def of_kind(kind: str, seed: int, cache: Path | None) -> Subject:
    """Return one of the 14 kinds of plant, with its default design."""
    case = Case(kind, seed, cache)
    plant, design = case.plant, case.design()
    return Subject(
        design,
        lambda steps: LinearPlant(plant, *plant.noise(steps, [seed, 7])),
        np.full(len(plant.inputs), plant.amplitude / 2),
        max(4 * plant.settling, 600),
        plant.input_level,
        plant.output_level,
    )


def of_process(name: str, log: str, seed: int, cache: Path | None) -> Subject:
    """Return a process loop, with its default design from this kind of log."""
    loop = make_loop(name, seed)

    def plant(steps: int) -> LoopPlant:
        return LoopPlant(loop, Change(), np.random.default_rng([seed, 7]).standard_normal((steps, loop.size)))

    return Subject(designed(loop, log, seed, cache), plant, loop.load, 600)


def variant(subject: Subject, name: str) -> tuple[Design, Tolerance]:
    """Return the default design or one of these, with the tolerance within which it is to hold.

    ``limited`` has a limit that the set-point's step presses on. ``light`` gives light move weights and states a wide
    tolerance. ``brittle`` is tuned for no tolerance and claims the usual one, ``overclaimed`` claims a much wider one
    than it is tuned for, and ``plan`` states the usual one for the plan law.
    """
    design, problem = subject.design, subject.design.problem
    fresh = _with_moves(problem, None)
    if name == "default":
        return design, design.tolerance
    if name == "limited":
        first, signal = next(iter(problem.outputs.items()))
        outputs = problem.outputs | {first: structs.replace(signal, max=subject.output_level + 0.8 * subject.step)}
        design = assemble(structs.replace(fresh, outputs=outputs), design.identified)
        return design, design.tolerance
    if name == "light":
        light = structs.replace(_with_moves(problem, _LIGHT), tolerance=widened(problem.tolerance, _WIDE))
        design = assemble(light, design.identified)
    elif name == "brittle":
        untuned = structs.replace(fresh, tolerance=Tolerance(gain=1.0, imbalance=0.0, delay=0.0))
        design = _claiming(assemble(untuned, design.identified), problem.tolerance)
    elif name == "overclaimed":
        design = _claiming(design, widened(design.tolerance, _OVERCLAIM))
    else:
        control = structs.replace(problem.control, promise="plan")
        design = assemble(structs.replace(fresh, control=control), design.identified)
    return design, design.problem.tolerance


def _with_moves(problem: Problem, factor: float | None) -> Problem:
    """Multiply the problem's move weights by ``factor``. With None, leave them to the design."""
    inputs = {
        name: structs.replace(signal, move_weight=factor and factor * (signal.move_weight or 0.0))
        for name, signal in problem.inputs.items()
    }
    return structs.replace(problem, inputs=inputs)


def _claiming(design: Design, tolerance: Tolerance) -> Design:
    """Return the design with a claim to this tolerance, which it is not tuned for."""
    assert design.tuning is not None
    tuning = structs.replace(design.tuning, wanted=tolerance, tolerance=tolerance)
    return replace(design, problem=structs.replace(design.problem, tolerance=tolerance), tuning=tuning)
