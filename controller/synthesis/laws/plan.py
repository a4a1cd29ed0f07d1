"""``promise = "plan"``: the paper's open-loop problem, solved again at each step.

Theta is ``[1, x, d, bias, trend, previous, input targets, set-points, forecasts]``. The *trend* is the low-passed
``[s, b + e, v]``: it weighs the difference between the surrogate and each predictor, so that any steady state predicts
itself at every step. The variables are the inputs, times the Cholesky factor of the cost's Hessian.
"""

from dataclasses import replace
from itertools import accumulate

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Identified
from controller.identify.predictors.propagated import noise_response
from controller.problem.tables import Problem
from controller.synthesis import constants
from controller.synthesis.laws import law
from controller.synthesis.laws.law import (
    Backoff,
    ChanceRows,
    CostWeights,
    Law,
    LinearRows,
    MarginRule,
    Target,
    ThetaMaps,
)
from controller.synthesis.limits import TightenedLimit, one_sided_limits, tightened_limits
from controller.synthesis.observer import FilterGain, accumulated, make_observer
from controller.synthesis.program import Program
from controller.synthesis.sampling import intervals_and_ages


class PlanLaw:
    """The builder of the plan law. Without ``first_move``, the plan's first step is free of move weights."""

    def __init__(self, problem: Problem, identified: Identified, offset_free: bool, first_move: bool = True) -> None:
        self._problem, self._identified, self.limits = problem, identified, tightened_limits(problem, identified)
        model, rate = identified.model, constants.BIAS_RATE * offset_free
        observer = make_observer(model, FilterGain(model.K, rate * np.eye(len(model.C))))
        self.observer = observer = replace(observer, innovations=model.S)
        # What a bias adds to the outputs at each step, and the covariance that its own noise adds.
        sums = np.cumsum(noise_response(model, len(identified.predictors)), axis=0)
        covariance = sums @ model.S @ sums.mT
        self._lasting, self._bias_noise = sums, rate / (2 - rate) * covariance
        self._quick_rate = max(_quick_rate(covariance, identified), rate) if rate else 0.0
        self._horizon, self._first_move = len(identified.predictors), first_move
        self._count, measured, outputs = len(problem.inputs), len(problem.disturbances), len(problem.outputs)
        self._states, bias = len(observer.state), len(observer.next_bias)
        trend = len(observer.plain) + self._count + measured if bias else 0
        sizes = [1, self._states, measured, bias, trend, self._count, self._count, outputs, self._horizon * measured]
        self._n_theta, self._cone_n_theta = sum(sizes), sum(sizes[:3])
        # Each part of [theta, u] as rows of the identity
        parts = np.split(np.eye(self._n_theta + self._horizon * self._count), list(accumulate(sizes)))
        self._one, self._x, self._d, self._bias, self._trend, self._previous, self._aim, self._setpoint = parts[:8]
        self._u = parts[9].reshape(self._horizon, self._count, -1)
        self._forecast = parts[8].reshape(measured, self._horizon, len(parts[8].T)).swapaxes(0, 1)

    def law(self) -> Law:
        identified, n_theta = self._identified, self._n_theta
        weights = CostWeights.of(self._problem, identified)
        z = np.vstack([self._one, self._x, *np.concatenate([self._u, self._d + self._forecast], axis=1)])
        outputs = np.array([p.gain @ z[: p.gain.shape[1]] for p in identified.predictors]) + self._offsets()
        moves = np.diff(self._u, axis=0, prepend=self._previous[None])
        cost = self._cost(weights, outputs, moves)
        # u = inverse @ v, with a lower triangle, so that a row still involves only the steps before its own.
        inverse = np.linalg.inv(np.linalg.cholesky(cost[::-1, n_theta:][:, ::-1]).T[::-1, ::-1])
        scale = float(np.sum(inverse**2) / len(inverse))
        inverse = np.tril(inverse) / np.sqrt(scale)

        def in_variables(rows: Matrix) -> Matrix:
            return np.concatenate([rows[..., :n_theta], rows[..., n_theta:] @ inverse], axis=-1)

        inputs, outputs, steps = in_variables(self._u), in_variables(outputs), np.arange(self._horizon)
        facets = law.scaled_facets(self._problem, identified)[0]
        linear_rows = LinearRows.of(inputs, in_variables(moves), facets, steps, steps[1:])
        sides = one_sided_limits(self.limits)
        means = np.reshape([side.normal @ outputs for side in sides], (-1, outputs.shape[2]))
        rows = self._rows(means[:, :n_theta])
        roots = [self._roots(item, z, inverse) for item in self.limits]
        ranks = np.repeat([self.limits[side.limit].weight for side in sides], self._horizon)
        program = Program(
            slopes=means[:, n_theta:],
            roots=tuple(root for side in sides for root in roots[side.limit]),
            penalties=scale * constants.PLAN_PENALTY * ranks,
            linear_rows=linear_rows.normals[:, n_theta:],
            linear_penalties=np.full(len(linear_rows.step), np.inf),
            boxes=len(inverse),
            n_theta=self._cone_n_theta,
            hard_first=True,
            stride=self._count,
            continued_rows=law.continued(rows.side, rows.steps[1]),
            later_linear=linear_rows.later,
        )
        noise = np.array([predictor.noise + predictor.forecast for predictor in identified.predictors])
        deviations = np.sqrt([[row.noise for row in item.rows] for item in self.limits]).reshape(-1, self._horizon)
        return Law(
            program=program,
            weights=weights,
            cost_scale=scale,
            theta=self._theta_maps(),
            gradient=scale * inverse.T @ cost[:, :n_theta],
            inputs=inputs,
            outputs=outputs,
            leads=np.zeros(0, np.int64),
            far_states=inverse[:0],
            far_outputs=outputs[:0, :, :0],
            blocks=steps[:0],
            rows=rows,
            linear_rows=linear_rows,
            backoff=self._backoff(outputs),
            target=self._target(),
            band=np.sqrt(np.einsum("kii->ki", noise + self._bias_noise)),
            margins=MarginRule(constants.PLAN_AIM, 1.0, deviations[:, 0], deviations.max(axis=1), np.ones(len(roots))),
            quick_rate=self._quick_rate,
        )

    def _offsets(self) -> Matrix | float:
        """Return what the bias adds to each prediction, plus the surrogate's less the predictor's at the trend."""
        if not len(self._bias):
            return 0.0
        model = self._identified.model
        outputs, order = model.C.shape
        s, e, v = np.split(self._trend, [order, order + outputs])
        push = np.outer(model.drift, self._one) + model.B @ v
        state, gaps = model.A @ s + model.K @ e + push, []
        z = np.vstack([self._one, model.readout @ np.vstack([s, e]), *[v] * self._horizon])
        for predictor in self._identified.predictors:
            gaps.append(model.C @ state - predictor.gain @ z[: predictor.gain.shape[1]])
            state = model.A @ state + push
        return np.array(gaps) + self._lasting @ self._bias

    def _cost(self, weights: CostWeights, outputs: Matrix, moves: Matrix) -> Matrix:
        """Return the cost's gradient in u, as a map of [theta, u]."""
        on_moves = np.tile(weights.moves, (self._horizon, 1))
        on_moves[0] *= self._first_move
        terms = [
            (outputs - self._setpoint, weights.outputs),
            (self._u - self._aim, weights.inputs),
            (moves, on_moves + constants.MOVE_REGULARISER),
        ]
        weighted = [np.sqrt(2 * weight)[..., None] * rows for rows, weight in terms]
        errors = np.vstack([rows.reshape(-1, rows.shape[2]) for rows in weighted])
        return errors[:, self._n_theta :].T @ errors

    def _roots(self, item: TightenedLimit, z: Matrix, inverse: Matrix) -> list[Matrix | None]:
        over = np.hstack([z[:, : self._cone_n_theta], z[:, self._n_theta :] @ inverse])
        return [
            row.cone * row.root @ over[: row.root.shape[1], : self._cone_n_theta + step * self._count]
            if row.cone and row.root.any()
            else None
            for step, row in enumerate(item.rows, start=1)
        ]

    def _rows(self, means: Matrix) -> ChanceRows:
        sides, horizon = one_sided_limits(self.limits), self._horizon
        side, step = np.divmod(np.arange(len(means)), horizon)
        group = np.array([side.limit for side in sides], dtype=np.int64)[side] * horizon + step
        none, news = np.zeros(len(means)), sum(self._identified.delays.shape)
        no_feedback = (
            side[::horizon] * 0,
            np.zeros((len(means), 0)),
            np.zeros((0, 0)),
            np.zeros((0, news)),
            np.zeros((0, 0)),
        )
        return ChanceRows(means, side, group, np.array([step + 1, step + 1]), none, none, none, *no_feedback)

    def _theta_maps(self) -> ThetaMaps:
        def into(part: Matrix) -> Matrix:
            return part[:, : self._n_theta].T

        return ThetaMaps(
            constant=into(self._one)[:, 0],
            by_estimate=into(self._x) @ self.observer.state + into(self._bias) @ self.observer.next_bias,
            by_trend=into(self._trend),
            by_disturbance=into(self._d),
            by_previous=into(self._previous),
            by_target=into(np.vstack([self._aim, self._setpoint])),
        )

    def _target(self) -> Target:
        """Return the target that is simply the input targets and the set-points."""
        count, size = self._count, self._count + len(self._setpoint)
        widths = self.observer.state.shape[1], len(self._d), size, count
        estimate, disturbance, last, variable = (np.zeros((size, width)) for width in widths)
        maps = np.zeros(size), estimate, disturbance, np.eye(size, size + count), last, variable
        no_program = Program.of_linear_rows(np.zeros((0, 0)))
        return Target(*maps, np.zeros(count), np.zeros(1), np.zeros(1), no_program, steady=False)

    def _backoff(self, outputs: Matrix) -> Backoff:
        observer, limits, horizon = self.observer, self.limits, self._horizon
        rows = [row for item in limits for row in item.rows]
        normals = np.reshape([item.normal for item in limits], (-1, outputs.shape[1]))
        along = np.einsum("li,kiz->lkz", normals, outputs[..., : self._n_theta])
        estimates, measured = observer.state.shape[1], len(self._d)
        roots = [row.root[:, 1 : 1 + self._states] @ observer.state for row in rows if row.cone]
        traces = [root.T @ root for root in roots]
        forecasts = along[..., self._n_theta - horizon * measured :].reshape(len(limits), horizon, measured, horizon)
        bias_noise = np.einsum("li,kij,lj->lk", normals, self._bias_noise, normals).ravel()
        slopes = (along @ self._theta_maps().by_estimate).reshape(-1, estimates)
        return Backoff(
            limit=np.repeat(np.arange(len(limits)), horizon),
            noise=np.array([row.noise - row.forecast for row in rows]) + bias_noise + self._stale(slopes),
            disturbance=np.array([row.forecast for row in rows]),
            factors=np.reshape([row.factors for row in rows], (-1, 4)),
            state_slopes=slopes,
            state_traces=np.reshape(traces if len(traces) == len(rows) else [], (-1, estimates, estimates)),
            forecast_weight=np.abs(forecasts).max(axis=1),
            dither_gain=np.zeros((len(limits), self._count)),
        )

    def _stale(self, slopes: Matrix) -> Vector:
        """Return the variance that each row gets from the noise since the moment that the latest readings describe."""
        model, age = self._identified.model, int(intervals_and_ages(self._problem)[1].max())
        unread, of_state = accumulated(model, model.K @ model.S @ model.K.T, age), slopes[:, : len(model.A)]
        return np.sum(of_state @ unread * of_state, axis=1) * (age > 0)


def _quick_rate(covariance: Matrix, identified: Identified) -> float:
    """Return the fastest rate that adds little noise: an average at rate r has the covariance ``r / (2 - r) * S``."""
    noise = np.array([predictor.noise for predictor in identified.predictors])
    share = constants.ADDED_VARIANCE * np.min(np.einsum("kii->ki", noise) / np.einsum("kii->ki", covariance))
    return min(float(2 * share / (1 + share)), constants.QUICKEST)
