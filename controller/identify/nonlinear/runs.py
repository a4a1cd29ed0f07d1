"""Runs of a model over a log without its readings, which show whether it follows the plant."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.maps import back, forward
from controller.identify.model import Identified, Nonlinear
from controller.identify.nonlinear import kernels
from controller.identify.nonlinear.filtering import blend_of, filter_nonlinear, scheduling_drive
from controller.identify.surrogate.record import SignalRecord, bridged

FAR_OFF = 5.0  # an error in scaled outputs at which a prediction has simply failed
_SETTLING = 300  # rows of the exact filter; the steady one alone may take the whole log to forget its start
_SIGHTED = 50  # readings from which the filter knows the state; at most a quarter of a span's


@dataclass(frozen=True)
class Runs:
    """Some rows of a log, as the drives and outputs of each span in the user's units."""

    spans: list[tuple[Matrix, Matrix]]
    std: Vector  # of the outputs

    @staticmethod
    def of(record: SignalRecord, linear: Identified) -> "Runs":
        now = tuple((drive, 0) for drive in range(record.filled.shape[1]))
        spans = []
        for start, stop in record.spans:
            drives = record.delayed(record.filled, (start, stop), now)[start - stop :]
            spans.append((linear.drives.physical(drives), linear.outputs.physical(record.outputs[start:stop])))
        return Runs(spans, linear.outputs.std)

    def errors(self, model: Nonlinear, length: int | None = None) -> Vector:
        """Return each output's scaled rms error in runs of ``length`` rows, or in one free run over each span."""
        errors = np.vstack([outputs - _run(model, drives, outputs, length) for drives, outputs in self.spans])
        read = np.isfinite(np.vstack([outputs for _, outputs in self.spans]))
        squares = np.fmin(np.abs(errors / self.std), FAR_OFF) ** 2
        return np.sqrt(np.sum(squares, axis=0, where=read) / np.maximum(read.sum(axis=0), 1))

    def reach(self, model: Nonlinear, factor: float) -> float:
        """Return a free run's largest output, in the model's units, if the drives swing ``factor`` times as far."""
        runs = (
            _run(model, factor * drives + (1 - factor) * drives.mean(axis=0), outputs, None)
            for drives, outputs in self.spans
        )
        return float(np.nan_to_num(np.abs(forward(model.output_maps, np.vstack(list(runs)))), nan=np.inf).max())


def _run(model: Nonlinear, drives: Matrix, outputs: Matrix, length: int | None) -> Matrix:
    """Predict a span in runs that each start from the filter's state. Its first readings are returned as they are."""
    blend, order = blend_of(model), model.C.shape[1]
    mapped, readings = forward(model.drive_maps, drives), forward(model.output_maps, outputs)
    given = scheduling_drive(model, mapped)
    signals = np.column_stack([np.zeros((len(drives), order + len(model.C))), mapped, np.ones(len(drives))])
    unwatched = np.zeros((len(model.knots), 1, order))
    head = filter_nonlinear(model, mapped[:_SETTLING], readings[:_SETTLING], unwatched).signals[:, :order]
    signals[: len(head), :order], rest = np.nan_to_num(head), slice(len(head) - 1, None)
    kernels.steady_filter(blend, given[rest], readings[rest], signals[rest])
    read = np.flatnonzero(np.isfinite(outputs).any(axis=1))
    first, step = int(read[min(_SIGHTED, len(read) // 4)]) if len(read) else 0, length or len(drives)
    for start in range(first, len(drives), step):
        rows = slice(start, start + step)
        kernels.steady_filter(blend, given[rows], np.full_like(readings[rows], np.nan), signals[rows])
    return np.vstack([bridged(outputs)[:first], back(model.output_maps, signals[first:, :order] @ model.C.T)])
