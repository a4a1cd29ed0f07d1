"""Wood and Berry's distillation column, sampled every minute, with logs of it and what an engineer may know of it."""

import numpy as np

from controller.arrays import Matrix, Vector

PERIOD = 60.0
INPUTS, OUTPUTS = ("reflux", "steam"), ("top", "bottom")
# The last column is the feed's, which is not measured. Times are in minutes.
GAINS = np.array([[12.8, -18.9, 3.8], [6.6, -19.4, 4.9]])
LAGS = np.array([[16.7, 21.0, 14.9], [10.9, 14.4, 13.2]])
DEAD_TIMES = np.array([[1, 3, 8], [7, 3, 3]])
NOISE = 0.06


class Column:
    """The column, from rest."""

    def __init__(self) -> None:
        self._responses, self._past = np.zeros(GAINS.shape), np.zeros((DEAD_TIMES.max() + 1, 3))

    def advance(self, reflux: float, steam: float, feed: float) -> Vector:
        """Hold the inputs for a period, and return the outputs."""
        self._past = np.vstack([[reflux, steam, feed], self._past[:-1]])
        self._responses += -np.expm1(-1 / LAGS) * (GAINS * self._past[DEAD_TIMES, range(3)] - self._responses)
        return self._responses.sum(axis=1)


def true_steps(steps: int) -> Matrix:
    """Return the inputs' step responses, as (steps, outputs, inputs)."""
    elapsed = np.maximum(np.arange(1, steps + 1)[:, None, None] - DEAD_TIMES, 0)
    return (-GAINS * np.expm1(-elapsed / LAGS))[..., :2]


def column_log(rows: int, seed: int) -> dict[str, Vector]:
    """Log random levels of both inputs, with noisy sensors and a drifting feed. A shorter log is a longer's start."""
    streams = np.random.default_rng([seed, 5]).spawn(4)
    drawn = [stream.random((rows, 3)).T for stream in streams[:2]]
    levels = [np.repeat(np.sign(a - 0.5) * (1 + b) / 40, (5 + 36 * c).astype(int))[:rows] for a, b, c in drawn]
    column, feed, outputs = Column(), 0.0, NOISE * streams[2].normal(size=(rows, 2))
    for row, (reflux, steam) in enumerate(np.transpose(levels)[:-1], start=1):
        feed = 0.99 * feed + 0.004 * streams[3].normal()
        outputs[row] += column.advance(reflux, steam, feed)
    return dict(zip((*INPUTS, *OUTPUTS), (*levels, *outputs.T), strict=True))


def known_tables(keys: tuple[str, ...], seed: int) -> list[dict[str, object]]:
    """Return right ``[[model.known]]`` tables with these keys.

    Dead times are exact. A gain or a time constant has a range of a factor of 2, with the truth anywhere in it.
    """
    rng, tables = np.random.default_rng([seed, 6]), []
    for i, j in np.ndindex(2, 2):
        gain, lag = (np.array([1, 2]) * value / rng.uniform(1, 2) for value in (GAINS[i, j], PERIOD * LAGS[i, j]))
        values = {
            "gain": sorted(gain.tolist()),
            "dead_time": PERIOD * float(DEAD_TIMES[i, j]),
            "time_constants": [lag.tolist()],
        }
        tables.append({"input": INPUTS[j], "output": OUTPUTS[i]} | {key: values[key] for key in keys})
    return tables
