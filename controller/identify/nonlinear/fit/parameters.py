"""A smooth model's parameters as one vector, with their prior, and the derivatives of the predictions by them."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, qr

from controller.arrays import Matrix, Vector
from controller.identify.maps import interpolate, locate, slopes
from controller.identify.nonlinear import kernels
from controller.identify.nonlinear.fit.smooth import MAP_TERMS, Smooth, map_points
from controller.identify.surrogate.likelihood import Core, TableEntries, free_entries

_MAP_SCALE, _SCHEDULE_SCALE = 0.3, 0.02  # first guesses of the prior's standard deviations
_PLACES = 8  # along the schedule, at which the filter's stability is checked


class FitParameters:
    """The layout of the vector: the table's free entries, the starts, the maps' terms, and the schedule's terms.

    An inner signal adds its effects, the steps of its weights along ``turns``, and its sharpness.
    """

    def __init__(self, model: Smooth) -> None:
        core = model.driven_core()
        entries = _beside_integrators(core, model.integrators) if model.integrators else free_entries(core)
        rows, columns = (index + model.walks * (index >= model.driven) for index in entries)
        walk, innovation = np.indices((model.walks, len(model.C))).reshape(2, -1)
        self.entries = np.r_[rows, model.driven + walk], np.r_[columns, model.order + innovation]
        self.table = slice(0, len(self.entries[0]))
        self.starts = slice(self.table.stop, self.table.stop + model.starts.size)
        first = self.starts.stop + MAP_TERMS * np.arange(len(model.shapes) + 1)
        self.shapes = {signal: slice(first[i], first[i + 1]) for i, signal in enumerate(model.shapes)}
        self.varying = slice(first[-1], first[-1] + model.varying.size)
        inner, self.turns = model.inner, _turns(model)
        self.effects = slice(self.varying.stop, self.varying.stop + (len(inner.effects) * model.driven if inner else 0))
        self.weights = slice(self.effects.stop, self.effects.stop + len(self.turns))
        self.count = int(self.weights.stop) + bool(inner and inner.switches)
        index = np.arange(self.count)
        # The members of a group have a prior of mean zero and of one size, which the log decides.
        self.groups = {f"map {signal}": index[place] for signal, place in self.shapes.items()}
        if model.varying.size:
            parts = np.split(index[self.varying].reshape(model.varying.shape), [model.order, len(model.table), -1], 2)
            self.groups |= {name: part.ravel() for name, part in zip(("A", "K", "B", "drift"), parts, strict=True)}
        if inner:
            self.groups["curve"] = index[self.effects][: (len(inner.effects) - inner.switches) * model.driven]

    def of(self, model: Smooth) -> Vector:
        parts = [model.table[self.entries], model.starts.ravel(), *model.shapes.values(), model.varying.ravel()]
        if model.inner:
            parts += [model.inner.effects[:, : model.driven].ravel(), np.zeros(self.count - self.effects.stop)]
        return np.concatenate(parts)

    def moved(self, model: Smooth, step: Vector) -> Smooth:
        values, table = self.of(model) + step, model.table.copy()
        table[self.entries] = values[self.table]
        if inner := model.inner:
            inner = replace(
                inner,
                effects=np.pad(values[self.effects].reshape(-1, model.driven), ((0, 0), (0, model.walks))),
                weights=inner.weights + step[self.weights] @ self.turns,
                sharpness=inner.sharpness + step[self.weights.stop :].sum(),
            )
        return replace(
            model,
            table=table,
            inner=inner,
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


def _beside_integrators(core: Core, count: int) -> TableEntries:
    """Choose entries as ``free_entries`` does, for a core whose first ``count`` columns of A stay as they are."""
    table, order = core.table(), core.order
    free = np.ones(table.shape, dtype=bool)
    free[order:, order:] = free[:order, :count] = False
    moves = []  # of the table, under each change of basis that keeps those columns
    for i, j in np.argwhere((np.arange(order)[:, None] < count) | (np.arange(order) >= count)):
        moves.append(move := np.zeros(table.shape))
        move[i] += table[j]
        move[:, j] -= table[:, i]
    candidates = (np.array(moves) * free)[..., :order].reshape(len(moves), -1)
    held = qr(candidates, mode="r", pivoting=True)[1][: len(moves)]
    free[held // order, held % order] = False
    rows, columns = np.nonzero(free)
    return rows, columns


def _turns(model: Smooth) -> Matrix:
    """Return the directions in which an inner signal's weights may change.

    Its variance stays, since the curve could make up for that; so does its mean, unless that places a switch. It does
    not depend on positions or on random walks.
    """
    if not (inner := model.inner):
        return np.zeros((0, model.order + 1))
    states, unit = model.signals[:, : model.order], np.eye(model.order + 1)
    held = [np.r_[(states - states.mean(axis=0)).T @ model.position / len(states), 0.0]]
    held += [] if inner.switches else [np.r_[states.mean(axis=0), 1.0]]
    return null_space(np.vstack([held, unit[: model.integrators], unit[model.driven : model.order]])).T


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
    if inner := model.inner:
        values, rates = inner.terms(model.position)
        pull = rates @ inner.effects
        transitions = model.table[:order, :order] - K @ model.C + pull[:, :, None] * inner.weights[:-1]
        for state in range(model.driven):
            following[:, state, free.effects.start + state : free.effects.stop : model.driven] = values
        turned = signals[:, :order] @ free.turns[:, :-1].T + free.turns[:, -1]
        following[..., free.weights] = pull[:, :, None] * turned[:, None]
        following[..., free.weights.stop :] = inner.by_sharpness(model.position)[..., None]
    if len(model.varying):
        terms = interpolate(blend.knots, model.basis, model.position)[:, :, None] * signals[:, None]
        places = np.arange(free.count)[free.varying].reshape(model.varying.shape)
        terms[..., model.driven : order] = 0.0  # the random walks have no part in the schedule
        for state in range(model.driven):
            following[:, state, places[:, state].ravel()] = terms.reshape(len(terms), -1)
        if model.watched >= 0:
            pull = by_position(model, model.position, signals) / steepness[:, model.watched, None]
            transitions += pull[:, :, None] * model.C[model.watched]
            head = slice(0, free.varying.start)
            following[..., head] += pull[:, :, None] * predictions[:, None, model.watched, head]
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
    parts = np.array_split(np.argsort(model.position), _PLACES if len(model.varying) or model.inner else 1)
    position = np.array([model.position[part].mean() for part in parts])
    tables = interpolate(blend.knots, blend.tables, position)
    transitions = tables[..., :order] - tables[..., order : len(model.table)] @ model.C
    if len(model.varying) and model.watched >= 0:
        pull = by_position(model, position, np.array([model.signals[part].mean(axis=0) for part in parts]))
        pull /= model.output_maps[model.watched].slope(position)[:, None]
        transitions += pull[..., None] * model.C[model.watched]
    return float(np.abs(np.linalg.eigvals(transitions)).max())
