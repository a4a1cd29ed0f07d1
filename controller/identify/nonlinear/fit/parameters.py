"""A smooth model's parameters as one vector, with their prior, and the derivatives of the predictions by them."""

from dataclasses import replace

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.maps import interpolate, locate, slopes
from controller.identify.nonlinear import kernels
from controller.identify.nonlinear.fit.smooth import MAP_TERMS, Smooth, map_points
from controller.identify.surrogate.likelihood import free_entries

_MAP_SCALE, _SCHEDULE_SCALE = 0.3, 0.02  # first guesses of the prior's standard deviations
_PLACES = 8  # along the schedule, at which the filter's stability is checked


class FitParameters:
    """The layout of the vector: the table's free entries, the starts, the maps' terms, and the schedule's terms."""

    def __init__(self, model: Smooth) -> None:
        rows, columns = (index + model.walks * (index >= model.driven) for index in free_entries(model.driven_core()))
        walk, innovation = np.indices((model.walks, len(model.C))).reshape(2, -1)
        self.entries = np.r_[rows, model.driven + walk], np.r_[columns, model.order + innovation]
        self.table = slice(0, len(self.entries[0]))
        self.starts = slice(self.table.stop, self.table.stop + model.starts.size)
        first = self.starts.stop + MAP_TERMS * np.arange(len(model.shapes) + 1)
        self.shapes = {signal: slice(first[i], first[i + 1]) for i, signal in enumerate(model.shapes)}
        self.varying = slice(first[-1], first[-1] + model.varying.size)
        self.count = int(self.varying.stop)
        index = np.arange(self.count)
        # The members of a group have a prior of mean zero and of one size, which the log decides.
        self.groups = {f"map {signal}": index[place] for signal, place in self.shapes.items()}
        if model.varying.size:
            parts = np.split(index[self.varying].reshape(model.varying.shape), [model.order, len(model.table), -1], 2)
            self.groups |= {name: part.ravel() for name, part in zip(("A", "K", "B", "drift"), parts, strict=True)}

    def of(self, model: Smooth) -> Vector:
        parts = model.table[self.entries], model.starts.ravel(), *model.shapes.values(), model.varying.ravel()
        return np.concatenate(parts)

    def moved(self, model: Smooth, step: Vector) -> Smooth:
        values, table = self.of(model) + step, model.table.copy()
        table[self.entries] = values[self.table]
        return replace(
            model,
            table=table,
            starts=values[self.starts].reshape(model.starts.shape),
            shapes={signal: values[place] for signal, place in self.shapes.items()},
            varying=values[self.varying].reshape(model.varying.shape),
        )

    def precision(self, model: Smooth) -> Vector:
        """Return the prior's precision for each parameter. It is zero outside the groups."""
        precision = np.zeros(self.count)
        for name, members in self.groups.items():
            precision[members] = model.scales.get(name, _MAP_SCALE if name.startswith("map") else _SCHEDULE_SCALE) ** -2
        return precision


def prediction_derivatives(model: Smooth, free: FitParameters) -> tuple[Matrix, Matrix]:
    """Differentiate the one-step predictions and the filter's states. Each result is (rows, signals, parameters)."""
    rows, order, signals, blend = model.rows, model.order, model.signals, model.blend
    tables = interpolate(blend.knots, blend.tables, model.position)
    K = tables[..., order : len(model.table)] * np.isfinite(model.readings)[:, None]
    steepness = slopes(model.output_maps, model.predicted)
    # What each parameter does at once to the next state and to the prediction, in the model's units.
    states = np.zeros((len(signals) + 1, order, free.count))
    following, predictions = states[1:], np.zeros((len(signals), len(model.C), free.count))
    for place, (row, column) in enumerate(zip(*free.entries, strict=True)):
        if row < order:
            following[:, row, place] = signals[:, column]
        else:
            predictions[:, row - order, place] = signals[:, column]
            following[:, :, place] = -K[:, :, row - order] * signals[:, column, None]
    for signal, shape in free.shapes.items():
        grid, output = rows.grids[signal], signal - rows.drives
        changes = map_points(grid, model.shapes[signal])[1]
        for tap in (tap for tap, (drive, _) in enumerate(rows.taps) if drive == signal):
            change = interpolate(grid, changes, rows.delayed[:, tap])
            following[..., shape] += tables[:, :, len(model.table) + tap, None] * change[:, None]
        if output >= 0:
            change = interpolate(grid, changes, np.nan_to_num(rows.outputs[:, output]))
            following[..., shape] = K[:, :, output, None] * change[:, None]
            predictions[:, output, shape] = -interpolate(grid, changes, model.predicted[:, output], extend=True)
    transitions = tables[..., :order] - K @ model.C
    if len(model.varying):
        terms = interpolate(blend.knots, model.basis, model.position)[:, :, None] * signals[:, None]
        places = np.arange(free.count)[free.varying].reshape(model.varying.shape)
        terms[..., model.driven : order] = 0.0  # the random walks have no part in the schedule
        for state in range(model.driven):
            following[:, state, places[:, state].ravel()] = terms.reshape(len(terms), -1)
        if blend.watched >= 0:
            pull = by_position(model, model.position, signals) / steepness[:, blend.watched, None]
            transitions += pull[:, :, None] * model.C[blend.watched]
            head = slice(0, free.varying.start)
            following[..., head] += pull[:, :, None] * predictions[:, None, blend.watched, head]
    for number, span in enumerate(rows.spans):
        states[span.start] = np.eye(order, free.count, free.starts.start + number * order)
        kernels.propagate_derivatives(transitions[span], states[span])
    predictions += model.C @ states[:-1]
    predictions /= steepness[:, :, None]
    return predictions, states[:-1]


def by_position(model: Smooth, position: Vector, signals: Matrix) -> Matrix:
    """Differentiate the next state by the scheduling signal, for each row ``[s, e, f(v), 1]`` of ``signals``."""
    knots, tables = model.blend.knots, model.blend.tables
    cell, share = locate(knots, position)
    rates = (np.diff(tables, axis=0) / np.diff(knots)[:, None, None])[cell]
    return np.einsum("tij,tj->ti", rates, signals) * ((share >= 0) & (share <= 1))[:, None]


def filter_radius(model: Smooth) -> float:
    """Return the largest spectral radius of the linearised filter over the logged range of the scheduling signal."""
    if not np.isfinite(model.signals).all():
        return np.inf
    blend, order = model.blend, model.order
    parts = np.array_split(np.argsort(model.position), _PLACES if len(model.varying) else 1)
    position = np.array([model.position[part].mean() for part in parts])
    tables = interpolate(blend.knots, blend.tables, position)
    transitions = tables[..., :order] - tables[..., order : len(model.table)] @ model.C
    if len(model.varying) and blend.watched >= 0:
        pull = by_position(model, position, np.array([model.signals[part].mean(axis=0) for part in parts]))
        pull /= model.output_maps[blend.watched].slope(position)[:, None]
        transitions += pull[..., None] * model.C[blend.watched]
    return float(np.abs(np.linalg.eigvals(transitions)).max())
