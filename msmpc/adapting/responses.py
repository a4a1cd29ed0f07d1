"""A design's linear model as impulse responses, and one output's rows beside what the model makes of them."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from controller.arrays import Indices, Matrix, Vector
from controller.identify.linear import observability
from controller.identify.model import Identified
from msmpc.adapting.rows import LoopRows

_GROWING = 1.003  # a pole beyond this would swamp a simulation of some thousand rows
_STRONG = 0.2  # of an output's strongest input. The gain of a weaker one says little about the loop
_EARLY = 20  # steps beyond the dead time over which an input's strength is judged
_MOST_MODES = 8  # of the free response from an unknown start
_EVERY_DELAY, _SPACING = 12, 1.08  # every added delay is tried up to the first, and then ones that far apart


class ModelResponses:
    """The responses of a linear model over so many steps, in scaled signals.

    Each is passed through the polynomial ``cancelling``, whose roots are the model's unstable poles. So an unstable
    plant can be simulated too, and be compared with readings that have passed through the same polynomial.
    """

    def __init__(self, identified: Identified, inputs: int, steps: int) -> None:
        self.inputs, model = inputs, identified.model
        triangle, basis, kept = linalg.schur(model.A, sort=lambda real, imaginary: np.hypot(real, imaginary) < _GROWING)
        self.cancelling = np.atleast_1d(np.poly(linalg.eigvals(triangle[kept:, kept:])).real)
        entries = np.hstack([model.B, model.K @ np.linalg.cholesky(model.S)])
        state, head = entries, [np.zeros((len(model.C), entries.shape[1]))]
        for coefficient in self.cancelling[1:]:
            head.append(model.C @ state)
            state = model.A @ state + coefficient * entries
        # (steps, outputs, states): what is left of a start from each state
        self.free = observability(triangle[:kept, :kept], model.C @ basis[:, :kept], steps)
        impulses = np.concatenate([head, self.free @ (basis[:, :kept].T @ state)])[:steps]
        self.drives, self.noise = np.split(impulses, [model.B.shape[1]], axis=2)  # (steps, outputs, columns)
        self.noise[: len(self.cancelling)] += self.cancelling[:, None, None] * np.linalg.cholesky(model.S)
        self.dead_times: Indices = identified.delays[:, :inputs]
        early = np.cumsum(self.drives[: self.dead_times.max() + _EARLY, :, :inputs], axis=0)
        self.strengths = np.sqrt(np.mean(early**2, axis=0))  # (outputs, inputs)
        self.strong = self.strengths > _STRONG * self.strengths.max(axis=1, keepdims=True)


@dataclass(frozen=True)
class Series:
    """One output's readings, and the signals that may explain them. Each has an entry for every reading."""

    times: Indices  # the rows of the readings
    readings: Vector
    delays: list[Indices]  # by input: the added dead times that are tried, in steps
    effects: list[Matrix]  # by input: its simulated effect, with a row for each of those delays
    unknown: Matrix  # rows whose sizes are free: the start, the operating point, disturbances and unknown inputs
    pulses: Matrix  # the response to a pulse at each input, and last to one in the reading
    noise: Matrix  # the response to each of the model's own innovations


def series_of(responses: ModelResponses, rows: LoopRows, output: int, first: int, interval: int, latest: int) -> Series:
    """Return an output's series from row ``first`` on, with added dead times of up to ``latest`` steps.

    The rows are in the model's units. An input that is NaN may have been anything, so it says nothing about a gain.
    A missing reading is interpolated, and so is every simulated effect at that row. A slow sensor's series has an
    entry for each ``interval``. The output must have some readings.
    """
    inputs, values = responses.inputs, rows.outputs[:, output]
    read = np.flatnonzero(np.isfinite(values))
    times = np.arange(read[-1], max(first, read[0] + len(responses.cancelling) - 1) - 1, -interval)[::-1]
    after = np.searchsorted(read, times)
    later, earlier = read[after], read[np.maximum(after - 1, 0)]
    share = (later - times) / np.maximum(later - earlier, 1)

    def sampled(signals: Matrix) -> Matrix:
        return signals[..., later] + share * (signals[..., earlier] - signals[..., later])

    length = len(values) + int(responses.dead_times.max())  # so that an effect can also come sooner
    moves = np.array([_filled(drive, length) for drive in rows.drives.T])
    impulses = responses.drives[:length, output].T
    size = fft.next_fast_len(2 * length, True)
    simulated = fft.irfft(fft.rfft(moves - moves[:, :1], size) * fft.rfft(impulses, size), size)[:, :length]
    delays = [_delays(int(dead), latest) for dead in responses.dead_times[output]]
    effects = [
        sampled(effect[np.maximum(np.arange(len(values)) - added[:, None], 0)])
        for effect, added in zip(simulated, delays, strict=False)
    ]
    readings = np.convolve(np.interp(np.arange(len(values)), read, values[read]), responses.cancelling)[times]
    start = responses.free[times, output].T
    sizes, modes = np.linalg.svd(start, full_matrices=False)[1:]
    loads = np.cumsum(impulses[:inputs], axis=1)[:, times]
    unknown = [np.ones(len(times)), modes[sizes > 1e-6][:_MOST_MODES], loads, sampled(simulated[inputs:])]
    blind, columns = np.nonzero(np.isnan(rows.drives[:, :inputs]))
    unknown.append(sampled(impulses[columns[:, None], (np.arange(len(values)) - blind[:, None]).clip(min=0)]))
    reach = len(times) * interval
    own = np.pad(responses.cancelling, (0, reach))[:reach]
    pulses = np.vstack([impulses[:inputs, :reach], own])
    return Series(
        times,
        readings,
        delays,
        effects,
        np.vstack(unknown),
        np.diff(np.cumsum(pulses, axis=1)[:, interval - 1 :: interval], prepend=0.0),
        responses.noise[:reach:interval, output].T,
    )


def _filled(values: Vector, length: int) -> Vector:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(length), known, values[known]) if len(known) else np.zeros(length)


def _delays(dead_time: int, latest: int) -> Indices:
    def ladder(end: int) -> Vector:
        count = max(int(np.log(max(end, 1) / _EVERY_DELAY) / np.log(_SPACING)) + 2, 0)
        return np.r_[np.arange(_EVERY_DELAY), _EVERY_DELAY * _SPACING ** np.arange(count)].round().clip(0, end)

    return np.unique(np.r_[-ladder(dead_time), ladder(latest)]).astype(int)
