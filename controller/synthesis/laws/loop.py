"""``promise = "loop"``: track a steady-state target under the surrogate's LQR, corrected only where a row binds.

The moves are ``-K state + v``. With the LQR's value as the terminal cost, the cost of the whole infinite horizon is
``v'v / 2`` plus a constant, whatever the horizon. The knowns are ``[state, steady inputs, steady outputs, forecasts]``.
Row k of a limit is::

    mean[k] + model uncertainty[k] <= b - quantile * sigma + funnel[k]

``sigma`` is the limit's stationary standard deviation in closed loop. The funnel leaves room for the part of that noise
which is already known k steps ahead, and which feedback is still removing.
"""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from controller.arrays import Indices, Matrix, Vector, spectral_radius
from controller.identify.linear import observability
from controller.identify.model import Identified
from controller.identify.predictors.propagated import advance_matrix
from controller.problem.input_set import input_bounds
from controller.problem.tables import Problem
from controller.synthesis import constants
from controller.synthesis.laws import law
from controller.synthesis.laws.blocking import block_ends
from controller.synthesis.laws.holding import Holding
from controller.synthesis.laws.law import Backoff, Knowns, Law, Lines, Rows, Target
from controller.synthesis.limits import TightenedLimit, sides_of
from controller.synthesis.observer import make_observer
from controller.synthesis.program import Program

_RESTLESS = 0.98  # a plant with a slower pole does not come to rest by itself within a horizon


@dataclass(frozen=True)
class Structure:
    """The choices that fix the tables' shapes. Other weights, or another local model, can keep them."""

    held: tuple[bool, ...]
    dead_steps: Indices
    ends: Indices  # of the blocks


@dataclass(frozen=True)
class _LimitRows:
    steps: Indices  # from 1
    means: Matrix  # (rows, knowns + variables)
    roots: list[Matrix | None]
    funnel: Vector
    error_rows: Matrix
    error_room: Vector


class LoopLaw:
    def __init__(
        self,
        problem: Problem,
        identified: Identified,
        limits: tuple[TightenedLimit, ...],
        structure: Structure | None = None,
    ) -> None:
        self._problem, self._identified, self._limits = problem, identified, limits
        self._horizon, self._count = len(identified.predictors), len(problem.inputs)
        self._holding = holding = Holding(problem, identified, limits, structure.held if structure else None)
        self.observer = make_observer(identified, holding.noise.bias_rate)
        self._regulator = regulator = holding.regulator
        self.structure = structure or Structure(holding.held, holding.dead_steps, self._block_ends())
        measured, self._states = len(problem.disturbances), len(regulator.closed)
        sizes = [self._states, self._count, len(problem.outputs), self._horizon * measured]
        self._knowns, self._variables = sum(sizes), len(self.structure.ends) * self._count
        # Each part of [knowns, v] as rows of the identity
        parts = np.split(np.eye(self._knowns + self._variables), list(accumulate(sizes)))
        self._state, self._steady_inputs, self._steady_outputs = parts[:3]
        self._forecast = parts[3].reshape(measured, self._horizon, len(parts[3].T)).swapaxes(0, 1)
        self._v = parts[4].reshape(len(self.structure.ends), self._count, -1)
        self._errors = self._states if any(holding.held) else 0
        factor = np.linalg.inv(np.linalg.cholesky(2 * regulator.curvature)).T
        self._scale = float(np.sum(factor**2) / self._count)
        self._simulate(factor / np.sqrt(self._scale))

    def law(self) -> Law:
        holding, knowns, horizon, ends = self._holding, self._knowns, self._horizon, self.structure.ends
        facets = law.scaled_facets(self._problem, self._identified)[0]
        inputs, outputs = self._u + self._steady_inputs, self._y + self._steady_outputs
        lines = Lines.of(inputs, self._moves, facets, ends - 1, ends[:-1])
        limits, sides = [self._limit_rows(place) for place in range(len(self._limits))], sides_of(self._limits)
        means = np.vstack([self._state[:0], *(side.sign * limits[side.limit].means for side in sides)])
        rows = self._rows(limits, means[:, :knowns])
        penalties = self._scale * constants.LOOP_PENALTY * np.array([item.weight for item in self._limits])
        # Within a block the feedback goes on, so a bound there may be out of reach. It outranks every limit.
        exact = lines.step < np.sum(ends == np.arange(1, len(ends) + 1))
        program = Program(
            slopes=means[:, knowns:],
            roots=tuple(root for side in sides for root in limits[side.limit].roots),
            penalties=penalties[rows.group],
            lines=lines.normals[:, knowns:],
            line_penalties=np.where(exact, np.inf, 10 * penalties.max(initial=self._scale * constants.LOOP_PENALTY)),
            boxes=self._variables,
            knowns=self._states,
            stride=self._count,
            continued_rows=law.continued(rows.side, rows.steps[1]),
            later_lines=lines.later,
        )
        noises = holding.limit_noise
        return Law(
            program=program,
            weights=holding.weights,
            cost_scale=self._scale,
            knowns=self._known_maps(),
            gradient=self._gradient,
            inputs=inputs[:horizon],
            outputs=outputs[:horizon],
            rows=rows,
            lines=lines,
            backoff=self._backoff(),
            target=self._target(facets),
            band=self._band(),
            margin_deviation=np.sqrt([noise.noise + noise.disturbance for noise in noises]),
            persistence=np.array([self._persistence(place) for place in range(len(noises))]),
        )

    def _block_ends(self) -> Indices:
        holding = self._holding
        slowest = holding.regulator if holding.weights.outputs.any() else holding.holder
        slewing = np.diff(input_bounds(self._problem), axis=0) / [
            u.max_move or np.inf for u in self._problem.inputs.values()
        ]
        tail = max(2 * slowest.settling_steps, slewing.max() / 2) - self._horizon
        if spectral_radius(holding.regulator.A) > _RESTLESS:
            tail = max(tail, constants.BRAKING_TAIL)
        return block_ends(self._horizon, self._count, int(np.clip(tail, 0, constants.LONGEST_TAIL)))

    def _simulate(self, factor: Matrix) -> None:
        """Set the inputs, moves and outputs as deviations from the target, and the gradient that forecasts cause."""
        regulator, model, ends = self._regulator, self._identified.model, self.structure.ends
        order, starts = len(model.A), np.r_[0, ends[:-1]]
        state, inputs, moves, outputs = self._state, [], [], []
        cost = np.zeros((self._variables, self._forecast.shape[1] * self._horizon))
        forecasts = slice(self._knowns - cost.shape[1], self._knowns)
        for step in range(ends[-1] + self.structure.dead_steps.max(initial=0)):
            move, block = -regulator.gain @ state, int(np.searchsorted(ends, step, side="right"))
            if block < len(ends):
                move += factor @ self._v[block] / np.sqrt(ends[block] - starts[block])
            u = state[order:] + move
            s = state[:order] + regulator.B @ u
            if step < self._horizon:
                s += model.B[:, self._count :] @ self._forecast[step]
            state, signals = np.vstack([regulator.A @ s, u]), np.vstack([u, model.C @ s])
            terms = [(signals, regulator.weight), (move, np.diag(regulator.on_moves))] * (step < self._horizon)
            for rows, weight in terms + [(state, regulator.value)] * (step == self._horizon - 1):
                cost += rows[:, self._knowns :].T @ weight @ rows[:, forecasts]
            inputs.append(u)
            moves.append(move)
            outputs.append(signals[self._count :])
        self._u, self._moves, self._y = np.array(inputs), np.array(moves), np.array(outputs)
        self._gradient = np.pad(2 * self._scale * cost, ((0, 0), (forecasts.start, 0)))
        drives = np.concatenate([self._u[: self._horizon], self._forecast], axis=1)
        self._z = np.vstack([0 * state[:1], self._holding.state_of_pending @ self._state[:order], *drives])

    def _limit_rows(self, place: int) -> _LimitRows:
        """The surrogate's closed-loop mean, plus what each predictor says beyond it, with that predictor's cone."""
        holding, item, model = self._holding, self._limits[place], self._identified.model
        steps, (regulator, stationary) = self.structure.ends + self.structure.dead_steps[place], holding.of_limit(place)
        means = item.normal @ self._y[steps - 1]
        seen = item.normal @ observability(model.A, model.C, self._horizon)
        of_state, of_drives, attenuation = seen @ advance_matrix(model), seen @ model.B, holding.attenuation(place)
        noise = holding.limit_noise[place]
        deviation = np.sqrt(noise.with_model + noise.disturbance)
        roots: list[Matrix | None] = [None] * len(steps)
        cone_room = np.zeros(len(steps))
        for at, step in enumerate(steps[steps <= self._horizon].tolist()):
            row, share = item.rows[step - 1], attenuation[step - 1]
            z = self._z[: len(row.slope)]
            means[at] += share * (row.slope - np.r_[0, of_state[step - 1], of_drives[step - 1 :: -1].ravel()]) @ z
            if row.cone and row.root.any():
                reach = self._count * (int(np.searchsorted(self.structure.ends, step - 1, side="right")) + 1)
                root = roots[at] = (
                    share * row.cone * row.root @ z[:, np.r_[: self._states, self._knowns : self._knowns + reach]]
                )
                usual = _variances(root[:, : self._states], stationary.state).sum()
                floor = row.factors.pooled * row.cone * deviation
                cone_room[at] = np.sqrt(floor**2 + constants.CONE_FUNNEL**2 * usual) - floor
        error_rows = (
            item.normal @ regulator.responses(steps[-1])[steps - 1] if holding.held[place] else means[:, : self._states]
        )
        known = constants.FUNNEL * np.sqrt(_variances(error_rows, stationary.state))
        authority = np.linalg.norm(means[:, self._knowns :], axis=1)
        weakness = 1 - authority / max(authority.max(), 1e-300)
        funnel = cone_room + (constants.FUNNEL_FLOOR + constants.WEAK_FUNNEL * weakness**2) * deviation
        means += item.normal @ self._steady_outputs
        if holding.held[place]:
            return _LimitRows(steps, means, roots, cone_room, error_rows, known)
        return _LimitRows(steps, means, roots, funnel + known, 0 * error_rows[:, : self._errors], 0 * known)

    def _rows(self, limits: list[_LimitRows], means: Matrix) -> Rows:
        sides, errors, blocks = sides_of(self._limits), self._errors, len(self.structure.ends)
        parts = [limits[side.limit] for side in sides]
        last = np.array([part.steps for part in parts], dtype=np.int64).reshape(-1, blocks)
        first = np.hstack([last[:, :1], last[:, :-1] + 1])
        error_rows = [side.sign * part.error_rows for side, part in zip(sides, parts, strict=True)]
        holder = self._holding.holder
        return Rows(
            means=means,
            side=np.repeat(np.arange(len(sides)), blocks),
            group=np.repeat(np.array([side.limit for side in sides], dtype=np.int64), blocks),
            steps=np.minimum([first.ravel(), last.ravel()], self._horizon),
            funnel=np.ravel([part.funnel for part in parts]),
            error_room=np.ravel([part.error_room for part in parts]),
            error_rows=np.reshape(error_rows, (len(means), errors)),
            error_advance=holder.closed[:errors, :errors],
            error_drive=np.hstack(holder.drives(self.observer.rate))[:errors],
        )

    def _known_maps(self) -> Knowns:
        model, count, order = self._identified.model, self._count, len(self._identified.model.A)
        pending, previous = np.hsplit(self._state[:, : self._knowns].T, [order])
        steady = np.vstack([self._steady_inputs, self._steady_outputs])[:, : self._knowns].T
        return Knowns(
            constant=pending @ model.drift,
            by_estimate=pending @ self.observer.advance[:order],
            by_trend=pending[:, :0],
            by_disturbance=pending @ model.B[:, count:],
            by_previous=previous,
            by_remainder=pending @ self._regulator.B,
            by_target=np.hstack([steady - np.pad(previous, ((0, 0), (0, len(model.C)))), -pending]),
        )

    def _target(self, facets: Matrix) -> Target:
        model, steady, count, observer = self._identified.model, self._regulator.steady, self._count, self.observer
        inputs, outputs = np.vsplit(steady.by_variable[: count + len(model.C)], [count])
        sides = sides_of(self._limits)
        penalties = constants.TARGET_PENALTY * np.array([self._limits[side.limit].weight for side in sides])
        program = Program(
            slopes=np.reshape([side.normal @ outputs for side in sides], (-1, count)),
            roots=(None,) * len(sides),
            penalties=penalties,
            lines=np.vstack([inputs, facets @ inputs]),
            line_penalties=np.full(count + len(facets), 100 * penalties.max(initial=constants.TARGET_PENALTY)),
            boxes=count,
        )
        bias = steady.by_bias[:, : len(observer.next_bias)] @ observer.next_bias
        unstable = spectral_radius(self._regulator.A) > 1 / constants.SLOW_POLE
        activity = np.sqrt(_variances(self._regulator.inputs, self._holding.stationary.state))
        return Target(
            constant=steady.constant + steady.by_state @ model.drift,
            by_estimate=steady.by_state @ observer.advance[: len(model.A)] + bias,
            by_disturbance=steady.by_disturbance + steady.by_state @ model.B[:, count:],
            by_reference=steady.by_reference / np.r_[np.ones(count + len(model.C)), np.full(count, self._scale)],
            by_last=steady.by_last,
            by_variable=steady.by_variable,
            reserve=constants.INPUT_RESERVE * activity * unstable,
            transfer_decay=np.array(
                [
                    1
                    - 1
                    / (1 + min(constants.TRANSFER_SHARE * self._regulator.settling_steps, constants.LONGEST_TRANSFER))
                ]
            ),
            program=program,
        )

    def _backoff(self) -> Backoff:
        holding, observer, model = self._holding, self.observer, self._identified.model
        noises, normals, held = holding.limit_noise, holding.normals, np.array(holding.held, dtype=bool)
        dead, estimates = self.structure.dead_steps, observer.state.shape[1]
        seen = observability(model.A, model.C, dead.max(initial=0) + 1)[dead]
        forecasts = np.zeros((len(noises), len(self._problem.disturbances), self._horizon))
        for regulator, which in ((holding.regulator, ~held), (holding.holder, held)):
            if which.any() and forecasts.size:
                forecasts[which] = regulator.forecast_gains(normals[which], self._horizon)
        return Backoff(
            limit=np.arange(len(noises)),
            noise=np.array([noise.with_model for noise in noises]),
            disturbance=np.array([noise.disturbance for noise in noises]),
            factors=np.reshape([noise.row.factors for noise in noises], (-1, 4)),
            # An error of the estimate stands until the first step that an input can change.
            state_slopes=np.einsum("li,lis->ls", normals, seen) @ observer.advance[: len(model.A)],
            state_traces=np.zeros((0, estimates, estimates)),
            forecast_weight=forecasts,
            dither_gain=holding.regulator.dither_peaks(normals),
        )

    def _band(self) -> Matrix:
        """The stationary variance, less the part that is known so many steps ahead."""
        holding = self._holding
        stationary = holding.held_stationary
        total, responses = np.diag(stationary.noise + stationary.disturbance), holding.holder.responses(self._horizon)
        return np.sqrt(
            np.maximum(total - _variances(responses, stationary.state), holding.noise.innovations.diagonal())
        )

    def _persistence(self, place: int) -> float:
        """The sum of the squared autocorrelations of the limit's sum, which goes with the length of a violation."""
        regulator, stationary = self._holding.of_limit(place)
        normal, noise = self._limits[place].normal, self._holding.limit_noise[place]
        by_innovation = regulator.drives(self.observer.rate)[0]
        cross = (
            regulator.closed @ stationary.state @ regulator.outputs.T + by_innovation @ self._holding.noise.innovations
        )
        lagged = normal @ regulator.responses(self.structure.ends[-1]) @ cross @ normal
        return 1 + float(np.sum((lagged / (noise.noise + noise.disturbance)).clip(0, 1) ** 2))


def _variances(rows: Matrix, covariance: Matrix) -> Vector:
    return np.maximum(np.sum(rows @ covariance * rows, axis=-1), 0.0)
