"""Whether the plant still behaves like its log, judged by the size and the mean of the filter's innovations."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Predictor

WINDOW = 200  # steps that the running means remember
BATCH = 20  # steps between two verdicts
DEVIATIONS = 4.5  # of a running mean, that chance alone is allowed
NOISE_ALLOWANCE, BIAS_ALLOWANCE = 0.2, 0.1  # what is not worth a new experiment, in the innovations' own units
LARGEST = 5.0  # one innovation counts for at most so many deviations, so that a spike is no verdict
RECOVERED = 0.7

_CHANCE = DEVIATIONS / sqrt(2 * WINDOW)


class Verdict(NamedTuple):
    """``mismatch`` is near 0 on the plant of the log. From 1 on the model is ``drifted``, and ``cause`` says how."""

    mismatch: float
    drifted: bool
    cause: str


class Health:
    def __init__(self, predictor: Predictor, names: Sequence[str]) -> None:
        self._names, outputs = names, len(names)
        self._deviation = np.sqrt(predictor.noise.diagonal())
        correlation = predictor.noise / np.outer(self._deviation, self._deviation)
        # The ridge keeps two sensors that agreed closely in the log from turning a hair's difference into a verdict.
        whiten = np.linalg.inv(np.linalg.cholesky(correlation + 0.01 * np.eye(outputs)))
        self._whiten = whiten.T
        self._doubt = sum(predictor.along(row / self._deviation)[1] for row in whiten)
        self._batch = np.zeros((BATCH, 2 * outputs + predictor.gain.shape[1]))
        self._noise_bounds = NOISE_ALLOWANCE + _CHANCE * np.sqrt(2 / np.array([*[1] * outputs, outputs]))
        self.reset()

    def reset(self) -> None:
        self.verdict = Verdict(0.0, False, "")
        self._count = 0
        self._squares = np.ones(len(self._names) + 1)  # each output's, then all together
        self._means = np.zeros(self._batch.shape[1] - len(self._names))
        self._resolution = np.full(len(self._names), sqrt(12))  # in deviations; no coarser sensor gives the log's noise

    def note(self, evidence: Vector) -> None:
        """Take one step's innovations, NaN where there was no reading, then its outputs and regressor."""
        self._batch[self._count] = evidence
        self._count += 1
        if self._count == BATCH:
            self._count = 0
            self._judge()

    def _judge(self) -> None:
        outputs = len(self._names)
        innovations = self._normalised(self._batch[:, :outputs], self._batch[:, outputs : 2 * outputs])
        whitened = (innovations @ self._whiten).clip(-LARGEST, LARGEST)
        _follow(self._squares, np.column_stack([innovations**2, np.mean(whitened**2, axis=1)]))
        _follow(self._means, np.hstack([innovations, self._batch[:, 2 * outputs :]]))
        bias, regressor = self._means[:outputs], self._means[outputs:]
        # A coarse sensor that is held at one level can be off by half its resolution for good.
        bias = bias - bias.clip(-self._resolution / 2, self._resolution / 2)
        # The bias that the parameters' known uncertainty explains at this operating point is no news.
        explained = 2 * sqrt(abs(float(regressor @ self._doubt @ regressor)))
        allowed = BIAS_ALLOWANCE + _CHANCE + sqrt((outputs - 1) / (2 * WINDOW) + explained**2)
        biased = float(np.linalg.norm(bias @ self._whiten)) / allowed
        noisy = float(np.max((self._squares - 1) / self._noise_bounds))
        mismatch = max(biased, noisy)
        drifted = mismatch >= (RECOVERED if self.verdict.drifted else 1.0)
        self.verdict = Verdict(mismatch, drifted, self._describe(bias, biased > noisy) if drifted else "")

    def _normalised(self, innovations: Matrix, readings: Matrix) -> Matrix:
        """Innovations in deviations, allowing for a coarse sensor that flips between two levels."""
        changes = np.abs(readings[1:] - readings[:-1]) / self._deviation
        self._resolution = np.minimum(self._resolution, changes.min(axis=0, where=changes > 1e-9, initial=np.inf))
        return (innovations / (self._deviation * np.sqrt(1 + self._resolution**2 / 6))).clip(-LARGEST, LARGEST)

    def _describe(self, bias: Vector, is_biased: bool) -> str:
        if is_biased:
            worst = int(np.argmax(np.abs(bias)))
            return f"{self._names[worst]!r} stays {'above' if bias[worst] > 0 else 'below'} its prediction"
        worst = int(np.argmax(self._squares[:-1]))
        return f"{self._names[worst]!r} strays {sqrt(self._squares[worst]):.1f} times as far as in the log"


def _follow(means: Vector, batch: Matrix) -> None:
    """Move running means by a batch of rows, of which NaN entries are left out."""
    steps = batch - means
    means += np.sum(steps, axis=0, where=steps == steps) / (WINDOW + BATCH / 2)
