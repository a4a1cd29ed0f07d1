"""The figures by which a scheduled design's laws are alike, so that a mean of a few can stand for the others.

The tables themselves would not do, since their sizes depend on the basis of the state. These figures are what a law
plans after three causes: a step of the target, an innovation, and a change of the variables.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Matrix, Vector
from controller.synthesis.laws.law import Law

# An error of a cone's root that does no harm, beside what the same cause does to the rows' means. They err as much.
_NEGLIGIBLE_CONE = 0.25


class Likeness(NamedTuple):
    """Figures that are linear in some tables. Each array has a row for each law."""

    figures: list[Matrix]
    harmless: Matrix | float = 0.0  # (figures, laws): relative errors that do not matter


def plan_likeness(laws: Sequence[Law]) -> Likeness:
    """Return each input's moves and each output's course over the horizon, after each cause."""
    causes, figures = _causes(laws), []
    for law in laws:
        previous = np.pad(law.theta.by_previous.T, ((0, 0), (0, law.program.size)))
        signals = np.concatenate([np.diff(law.inputs, axis=0, prepend=previous[None]), law.outputs], axis=1)
        signals = np.delete(signals, np.s_[law.program.n_theta : len(law.theta.constant)], axis=2)
        figures.append([(signal @ cause).ravel() for signal in signals.swapaxes(0, 1) for cause in causes])
    return Likeness(_by_figure(figures))


def cone_likeness(laws: Sequence[Law]) -> Likeness:
    """Return the shapes of the rows' cones, each with a trace of 1, along each cause."""
    causes, figures, harmless = _causes(laws), [], []
    for law in laws:
        means = np.hstack([law.rows.means[:, : law.program.n_theta], law.program.slopes])
        cones = np.zeros((len(means), len(means.T), len(means.T)))
        for cone, root in zip(cones, law.program.roots, strict=True):
            if root is not None:
                cone[: root.shape[1], : root.shape[1]] = root.T @ root
        along = [cause.T @ cones @ cause for cause in causes]
        figures.append([(one / _traces(cones).clip(1e-300)[:, None, None]).ravel() for one in along])
        roots = np.sqrt([_traces(one).max(initial=1e-100) for one in along])
        shares = _NEGLIGIBLE_CONE * np.array([np.linalg.norm(means @ c, axis=1).max(initial=0) for c in causes]) / roots
        harmless.append((1 + shares) ** 2 - 1)
    return Likeness(_by_figure(figures), np.transpose(harmless))


def _causes(laws: Sequence[Law]) -> list[Matrix]:
    """Return the three causes as columns of [state, variables]. The middle law's serve for all."""
    law = laws[len(laws) // 2]
    states, outputs = law.program.n_theta, law.outputs.shape[1]
    of_state, of_variables = np.hsplit(np.eye(states + law.program.size), [states])
    step = law.theta.by_target[:states] @ law.target.by_variable
    return [of_state @ step, of_state @ law.theta.by_estimate[:states, -outputs:], of_variables]


def _traces(matrices: np.ndarray) -> Vector:
    return np.trace(matrices, axis1=1, axis2=2)


def _by_figure(by_law: list[list[Vector]]) -> list[Matrix]:
    return [np.array(figure) for figure in zip(*by_law, strict=True)]
