"""The model that is fitted, in scaled signals. With f and g the maps of drives and outputs, and p the schedule::

    g(y[t]) = C s[t] + e[t]
    s[t+1]  = A(p[t]) s[t] + K(p[t]) e[t] + B(p[t]) f(v[t]) + drift(p[t])

The logarithm of a map's slope is a cosine series, so the map rises whatever its coefficients. Each matrix is a short
series in p, unless p is an inner signal. Signals are numbered with the drives first.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import block_diag

from controller.arrays import Matrix, Vector
from controller.identify.maps import Map, back, forward
from controller.identify.nonlinear import kernels
from controller.identify.nonlinear.fit.inner import InnerSignal
from controller.identify.surrogate.likelihood import Core
from controller.identify.surrogate.record import SignalRecord, Taps, bridged

MAP_PIECES, MAP_TERMS = 48, 20
_FLATTEST = 0.01  # of a map's mean slope: it must have an inverse, even in a dead band
_STEEPEST = 8.0  # the logarithm of a slope is limited to about this
_GRID_SMOOTHING = 0.15  # of a signal's range
_SIGHTED = 10  # rows with readings before a free run

_ALONG = (np.arange(MAP_PIECES) + 0.5) / MAP_PIECES
_WAVES = np.arange(1, MAP_TERMS)
# The terms shrink so that a prior of one size on all of them favours smooth slopes, and still allows a kink.
_MAP_BASIS = np.column_stack([2 * _ALONG - 1, np.cos(np.pi * np.outer(_ALONG, _WAVES)) / _WAVES**1.25])


@dataclass(frozen=True, eq=False)
class JoinedRows:
    """The spans of a record, joined end to end."""

    record: SignalRecord
    taps: Taps

    @cached_property
    def spans(self) -> list[slice]:
        ends = np.cumsum([stop - start for start, stop in self.record.spans]).tolist()
        return [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]

    @cached_property
    def outputs(self) -> Matrix:
        return np.vstack([self.record.outputs[start:stop] for start, stop in self.record.spans])

    @cached_property
    def delayed(self) -> Matrix:
        """The delayed drives, with a column for each tap."""
        return self.past(self.taps)

    @cached_property
    def signals(self) -> Matrix:
        """Each drive as it first acts, after its shortest delay, and then the outputs."""
        return np.hstack([self.delayed[:, [self.first_tap(drive) for drive in range(self.drives)]], self.outputs])

    def first_tap(self, drive: int) -> int:
        return [tap[0] for tap in self.taps].index(drive)

    @property
    def drives(self) -> int:
        return self.record.filled.shape[1]

    @cached_property
    def grids(self) -> Matrix:
        """The points of each signal's map: closer where the log has more rows, and nowhere far apart."""
        grids, along = [], np.linspace(0, 1, 4 * MAP_PIECES)
        smoothing = np.exp(-0.5 * ((along[:, None] - along) / _GRID_SMOOTHING) ** 2)
        for column in self.signals.T:
            present = column[np.isfinite(column)]
            fine = np.linspace(present.min(), max(present.max(), present.min() + 1e-6), len(along))
            density = smoothing @ np.histogram(present, len(fine), (fine[0], fine[-1]))[0] / smoothing.sum(axis=1)
            passed = np.r_[0, np.cumsum(density[1:] + density.mean())]
            grids.append(np.interp(np.linspace(0, passed[-1], MAP_PIECES + 1), passed, fine))
        return np.array(grids)

    def past(self, taps: Taps) -> Matrix:
        record = self.record
        return np.vstack([record.delayed(record.filled, span, taps)[record.lead(span[0]) :] for span in record.spans])


def map_points(grid: Vector, shape: Vector) -> tuple[Vector, Matrix]:
    """Return a map's values on its grid, whose ends it keeps, and their derivatives by its coefficients."""
    bounded = np.tanh(_MAP_BASIS @ shape / _STEEPEST)
    rises = np.diff(grid) * np.exp(_STEEPEST * bounded)
    shares = np.r_[0, np.cumsum(rises)] / rises.sum()
    changes = np.cumsum(np.pad((rises * (1 - bounded**2))[:, None] * _MAP_BASIS, ((1, 0), (0, 0))), axis=0)
    changes = (changes - np.outer(shares, changes[-1])) / rises.sum()
    width = (1 - _FLATTEST) * (grid[-1] - grid[0])
    return grid[0] + _FLATTEST * (grid - grid[0]) + width * shares, width * changes


@dataclass(frozen=True, eq=False)
class Smooth:
    """The parameters of the model above, with the rows that it is filtered on."""

    rows: JoinedRows
    table: Matrix  # as that of a ``Core``
    starts: Matrix  # the state at the first row of each span
    shapes: dict[int, Vector] = field(default_factory=dict)  # the coefficients of each signal that has a map
    schedule: int | None = None
    varying: Matrix = field(default_factory=lambda: np.zeros((0, 0, 0)))  # (terms, order, columns of the table)
    scales: dict[str, float] = field(default_factory=dict)  # the prior's standard deviation for each group
    walks: int = 0  # the last states are random walks, one for each output or none: only innovations drive them
    free_run: bool = False  # whether the fit counts the errors of a free run beside those of one step
    blind: bool = False  # whether this is that run: the filter gets only each span's first readings
    inner: InnerSignal | None = None  # it schedules in place of the output that `schedule` names
    integrators: int = 0  # the first states are positions: they stay where they are, and act on no other state

    @property
    def order(self) -> int:
        return self.starts.shape[1]

    @property
    def driven(self) -> int:
        return self.order - self.walks

    def driven_core(self) -> Core:
        return self.core().projected(np.eye(self.driven, self.order), np.eye(self.order, self.driven))

    def with_driven_states(self, left: Matrix, right: Matrix) -> "Smooth":
        """Change the basis as ``projected`` does, but leave the random walks as they are."""
        return self.projected(block_diag(left, np.eye(self.walks)), block_diag(right, np.eye(self.walks)))

    def with_exact_integrators(self) -> "Smooth":
        """Rotate the basis so that the directions which A changes least come first, and make A keep them exactly."""
        if not (count := self.integrators):
            return self
        turn = np.linalg.svd(self.driven_core().A - np.eye(self.driven))[2][::-1]
        model = self.with_driven_states(turn, turn.T)
        assert model.inner is not None
        table, weights = model.table.copy(), model.inner.weights.copy()
        table[: self.order, :count], weights[:count] = np.eye(self.order, count), 0.0
        return replace(model, table=table, inner=replace(model.inner, weights=weights))

    @property
    def C(self) -> Matrix:
        return self.table[self.order :, : self.order]

    def core(self) -> Core:
        """Return the mean of the scheduled models."""
        return Core.from_table(self.table, np.eye(len(self.C)))

    @cached_property
    def maps(self) -> tuple[Map, ...]:
        return tuple(
            Map(grid, map_points(grid, self.shapes[j])[0]) if j in self.shapes else Map(*[grid[[0, -1]]] * 2)
            for j, grid in enumerate(self.rows.grids)
        )

    @property
    def output_maps(self) -> tuple[Map, ...]:
        return self.maps[self.rows.drives :]

    @property
    def knots(self) -> Vector:
        return self.inner.knots if self.inner else self.rows.grids[self.schedule or 0]

    @property
    def watched(self) -> int:
        """The output whose prediction schedules the model, or -1 for none."""
        return -1 if self.inner else max((self.schedule or 0) - self.rows.drives, -1)

    @cached_property
    def basis(self) -> Matrix:
        """The schedule's basis functions, as (knots, terms). Each has zero mean, and the higher ones are smaller.

        A drive can jump beyond the log in one step, so it gets a line and cosines, which stay tame at the ends.
        """
        terms, along = np.arange(1, len(self.varying) + 1), np.linspace(0, 1, len(self.knots))
        if (self.schedule or 0) < self.rows.drives:
            waves = np.cos(np.pi * np.outer(along, terms[1:]))
            return np.column_stack([2 * along - 1, waves])[:, : len(terms)] / terms**1.5
        return legvander(2 * along - 1, len(terms))[:, 1:] / terms**1.5

    @cached_property
    def blend(self) -> kernels.Blend:
        C, unit = np.array(self.C, order="C"), np.arange(2.0)
        if inner := self.inner:
            tables = inner.added_to(self.table[: self.order])
            return kernels.Blend(self.knots, tables, C, inner.weights[None, :-1].copy(), inner.weights[-1] + unit, unit)
        tables = np.tile(self.table[: self.order], (len(self.knots), 1, 1))
        if len(self.varying):
            tables += np.tensordot(self.basis, self.varying, 1)
        item, watch = self.maps[self.schedule or 0], C[np.arange(len(C)) == self.watched]
        return kernels.Blend(self.knots, tables, C, watch, item.user, item.model)

    @cached_property
    def given(self) -> Vector:
        return np.ascontiguousarray(self.rows.signals[:, self.schedule or 0])

    @cached_property
    def readings(self) -> Matrix:
        """The readings that the filter gets."""
        readings = self.rows.outputs.copy()
        for span in self.rows.spans if self.blind else ():
            readings[span][_SIGHTED:] = np.nan
        return readings

    @cached_property
    def signals(self) -> Matrix:
        """The filter's ``[s, e, f(v), 1]`` in each row."""
        rows, outputs = self.rows, forward(self.output_maps, self.readings)
        signals = np.ones((len(outputs), self.table.shape[1]))
        signals[:, len(self.table) : -1] = forward(tuple(self.maps[drive] for drive, _ in rows.taps), rows.delayed)
        for span, start in zip(rows.spans, self.starts, strict=True):
            signals[span.start, : self.order] = start
            kernels.steady_filter(self.blend, self.given[span], outputs[span], signals[span])
        return signals

    @cached_property
    def predicted(self) -> Matrix:
        return back(self.output_maps, self.signals[:, : self.order] @ self.C.T)

    @property
    def position(self) -> Vector:
        """The scheduling signal in each row."""
        if self.inner:
            return self.inner.of(self.signals[:, : self.order])
        return self.given if self.watched < 0 else self.predicted[:, self.watched]

    def ahead(self, steps: int, rows: slice) -> Matrix:
        """Predict some rows from 1 to ``steps`` rows before, as (steps, rows, outputs). A span starts with NaN."""
        result = np.full((steps, rows.stop - rows.start, len(self.C)), np.nan)
        for span in self.rows.spans:
            first, stop = max(span.start, rows.start), min(span.stop, rows.stop)
            if first < stop:
                run = slice(max(span.start, first - steps), stop)
                predicted = np.full((steps, stop - run.start, len(self.C)), np.nan)
                kernels.run_ahead(self.blend, self.given[run], self.signals[run], 1, self.blend.C, predicted)
                result[:, first - rows.start : stop - rows.start] = predicted[:, first - run.start :]
        return result

    @cached_property
    def views(self) -> tuple["Smooth", ...]:
        """The filters whose errors the fit counts, beside this model's own."""
        return (replace(self, blind=True),) if self.free_run else ()

    def projected(self, left: Matrix, right: Matrix) -> "Smooth":
        """Return the model for the state ``left @ s``, from which ``right`` leads back to s."""
        varying = self.varying
        if len(varying):
            varying = left @ np.concatenate([varying[..., : self.order] @ right, varying[..., self.order :]], axis=2)
        table, inner = self.core().projected(left, right).table(), self.inner and self.inner.projected(left, right)
        return replace(self, table=table, varying=varying, starts=self.starts @ left.T, inner=inner)

    def on(self, rows: JoinedRows) -> "Smooth":
        """Return the model for other rows. Each span starts as near to rest as its first readings allow."""
        model = replace(self, rows=rows)
        core, starts = self.core(), []
        drives = forward(tuple(model.maps[drive] for drive, _ in rows.taps), rows.delayed)
        for span in rows.spans:
            first = forward(model.output_maps, bridged(rows.outputs[span])[0])
            wanted = np.r_[first, core.B @ drives[span.start] + core.drift]
            starts.append(np.linalg.lstsq(np.vstack([core.C, np.eye(self.order) - core.A]), wanted, rcond=1e-3)[0])
        return replace(model, starts=np.array(starts))
