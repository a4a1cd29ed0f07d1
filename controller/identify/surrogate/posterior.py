"""A core with the Gaussian uncertainty of its table, and what that means for its step responses."""

from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Indices, Matrix
from controller.identify.linear import covariance_root
from controller.identify.surrogate.likelihood import Core, TableEntries, free_entries
from controller.identify.surrogate.record import SignalRecord, Taps
from controller.identify.surrogate.refine import parameter_covariance


@dataclass(frozen=True)
class Posterior:
    """A core whose ``free`` entries are uncertain by ``root`` times independent parameters of unit variance."""

    core: Core
    taps: Taps
    free: TableEntries
    root: Matrix
    delays: Indices | None = None  # each pair's dead time, where it need not be read from the step responses
    # Uncertainty of the step responses that no change of the core can express, as (terms, steps, outputs, drives).
    beyond: Matrix | None = None

    @staticmethod
    def of(core: Core, taps: Taps, record: SignalRecord, free: TableEntries | None = None) -> "Posterior":
        """Return the uncertainty that the log leaves about a core which has been fitted to it."""
        free = free_entries(core) if free is None else free
        core = with_unbiased_noise(core, len(free[0]), record)
        return Posterior(core, taps, free, covariance_root(parameter_covariance(core, record.stretches(taps), free)))

    @property
    def changes(self) -> Core:
        """The derivatives of the core by each parameter, as a stack of cores."""
        tables = np.zeros((self.root.shape[1], *self.core.table().shape))
        tables[:, *self.free] = self.root.T
        return Core.from_table(tables, self.core.S)

    def moved(self, parameters: Matrix) -> "Posterior":
        table = self.core.table()
        table[self.free] += self.root @ parameters
        return replace(self, core=Core.from_table(table, self.core.S))

    def step_responses(self, steps: Indices) -> tuple[Matrix, Matrix]:
        """Return the unit step responses at these steps, as (steps, outputs, drives), and their derivatives.

        Step 0 is the first at which a drive can show. The derivatives have a leading axis of parameters.
        """
        core, changes = self.core, self.changes
        place = np.full(steps.max() + 1, -1)
        place[steps] = np.arange(len(steps))
        mean = np.zeros((len(steps), len(core.C), self.taps[-1][0] + 1))
        derivatives = np.zeros((len(changes.A), *mean.shape))
        state, change = core.B, changes.B
        for k in range(len(place)):
            outputs, moved = core.C @ state, changes.C @ state + core.C @ change
            for column, (drive, delay) in enumerate(self.taps):
                if k + delay < len(place) and (at := place[k + delay]) >= 0:
                    mean[at, :, drive] += outputs[:, column]
                    derivatives[:, at, :, drive] += moved[..., column]
            state, change = core.A @ state + core.B, changes.A @ state + core.A @ change + changes.B
        return mean, derivatives


def with_unbiased_noise(core: Core, parameters: int, record: SignalRecord) -> Core:
    """Give back the share of the noise that a fit has taken up: as many readings' worth as it has parameters."""
    return replace(core, S=core.S / (1 - min(parameters / (record.rows * len(core.S)), 0.5)))
