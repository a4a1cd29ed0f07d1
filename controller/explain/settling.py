"""Where a twin's loop would settle on its model, as things stand or with something relaxed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Vector
from controller.explain.constraints import Constraint
from controller.explain.course import run_course
from controller.explain.twin import Relaxations, Twin
from controller.parameters.layers import Changes

_WORK = 1_000_000  # steps times the square of the program's size: the most for one run of the plan law


class Steady(NamedTuple):
    """A steady state in the user's units, and the constraints that bind there."""

    inputs: Vector
    outputs: Vector
    binding: list[Constraint]


def settled(
    twin: Twin, relaxed: Relaxations, values: Changes | None = None, among: Sequence[Constraint] = ()
) -> Steady:
    """Return the steady state with these changes, and those of the constraints ``among`` that bind there.

    The loop law knows it as its target. The plan law has none, so its loop is run. If it is too large for that, the
    end of its plan stands in.
    """
    view, law, count = twin.view, twin.view.local.law, len(twin.ranges)
    with twin.altered(relaxed, values, plan=not law.target.steady) as decision:
        if law.target.steady:
            inputs = twin.inputs.raw(view.target[:count])
            outputs = twin.outputs.raw(view.target[count : count + len(twin.design.problem.outputs)])
        elif (steps := _WORK // law.program.size**2) >= twin.design.horizon:
            outputs, inputs = np.split(run_course(twin, decision, steps, until_settled=True)[-1], [-count])
        else:
            twin.controller.prepare()
            ends = list(decision.targets.values()) or [*view.standing, *twin.outputs.raw(view.past_outputs(1)[0])]
            inputs, outputs = np.split(np.array(ends), [count])
        return Steady(inputs, outputs, view.binding(among, law.target.steady))
