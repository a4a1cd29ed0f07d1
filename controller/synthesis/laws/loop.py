"""``promise = "loop"``: track a steady-state target under the surrogate's LQR, corrected only where a row binds.

The moves are ``-K state + v``. With the LQR's value as the terminal cost, the cost of the whole infinite horizon is
``v'v / 2`` plus a constant, whatever the horizon. Theta is ``[state, steady inputs, steady outputs, forecasts]``.
Row k of a limit is::

    mean[k] + model uncertainty[k] - error[k] <= b - quantile * sigma

``sigma`` is the limit's stationary standard deviation in closed loop. ``error`` is the part of that noise which is
already known k steps ahead, and which feedback is still removing. The step follows it from the innovations, and takes
off no more than ordinary noise explains. This is the indirect feedback of Hewing, Wabersich and Zeilinger (2020).
"""

from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from controller.arrays import Indices, Matrix, Vector, spectral_radius
from controller.identify.linear import observability
from controller.identify.model import Identified
from controller.identify.predictors.propagated import advance_matrix
from controller.problem.input_set import input_bounds
from controller.problem.tables import Problem
from controller.synthesis import constants
from controller.synthesis.laws import blocking, law
from controller.synthesis.laws.backoff import LoopBackoff
from controller.synthesis.laws.cones import Group, Roots, cone_groups, shared_roots
from controller.synthesis.laws.law import Backoff, ChanceRows, Law, LinearRows, MarginRule, Target, ThetaMaps
from controller.synthesis.limits import one_sided_limits, tightened_limits
from controller.synthesis.program import Program
from controller.synthesis.riccati import stationary
from controller.synthesis.tuning import LoopTuning

_COASTING = 0.98  # a plant with a slower pole does not come to rest by itself within a horizon
_UNSEEN = 1e-6  # a state that shows less in the signals is in no transient
_JUDGED = 3  # horizons over which a plant's response is judged, so that a ramp gets only a third of the way in one


@dataclass(frozen=True)
class LawStructure:
    """The choices that fix the tables' shapes. Other weights, or another local model, can keep them."""

    indirect: tuple[bool, ...]
    dead_steps: Indices
    ends: Indices  # of the blocks
    leads: Indices
    coarse: bool  # the blocks are those of a plant that brakes quickly
    cone_groups: tuple[Group, ...] = ()


@dataclass(frozen=True)
class _LimitRows:
    steps: Indices  # from 1
    means: Matrix  # (rows, n_theta + variables)
    roots: Roots
    cone_allowance: Vector
    leeway: Vector
    error_rows: Matrix
    error_allowance: Vector


class LoopLaw:
    """The builder of the loop law. With another law's structure as ``like``, its tables get that law's shapes."""

    def __init__(self, problem: Problem, identified: Identified, tuning: LoopTuning, like: LawStructure | None) -> None:
        self._problem, self._surrogate, self.limits = problem, identified.model, tightened_limits(problem, identified)
        self._horizon, self._count = len(identified.predictors), len(problem.inputs)
        indirect = like.indirect if like else None
        self._backoff = backoff = LoopBackoff(problem, identified, self.limits, tuning, indirect)
        self._identified, self.observer = backoff.identified, backoff.observer
        self._regulator = regulator = backoff.regulator
        self.structure = like or self._choose_structure()
        measured, self._states = len(problem.disturbances), len(regulator.closed)
        sizes = [self._states, self._count, len(problem.outputs), self._horizon * measured]
        self._n_theta, self._variables = sum(sizes), len(self.structure.ends) * self._count
        # Each part of [theta, v] as rows of the identity
        parts = np.split(np.eye(self._n_theta + self._variables), list(accumulate(sizes)))
        self._state, self._steady_inputs, self._steady_outputs = parts[:3]
        self._forecast = parts[3].reshape(measured, self._horizon, len(parts[3].T)).swapaxes(0, 1)
        self._v = parts[4].reshape(len(self.structure.ends), self._count, -1)
        factor = np.linalg.inv(np.linalg.cholesky(2 * regulator.curvature)).T
        self._scale = float(np.sum(factor**2) / self._count)
        self._factor = factor / np.sqrt(self._scale)
        self._simulate()
        self.exact_roots = [self._roots(place) for place in range(len(self.limits))]
        if like is None:
            self.structure = replace(self.structure, cone_groups=cone_groups(self.exact_roots, self._transients()))

    def law(self) -> Law:
        backoff, n_theta, horizon, ends = self._backoff, self._n_theta, self._horizon, self.structure.ends
        facets = law.scaled_facets(self._problem, self._identified)[0]
        inputs, outputs = self._u + self._steady_inputs, self._y + self._steady_outputs
        # One variable cannot follow a moving reference all through a block, so the bounds are on its mean input.
        bounded, lengths = inputs.copy(), np.diff(ends, prepend=0)
        bounded[ends - 1] = np.add.reduceat(inputs[: ends[-1]], ends - lengths) / lengths[:, None, None]
        moves = self._moves.copy()
        if self.structure.coarse:  # a limit on a block's first move alone would hide how far the input can get in it
            moves[ends[:-1]] = np.diff(bounded[ends - 1], axis=0) / np.diff(ends - lengths / 2)[:, None, None]
        linear_rows = LinearRows.of(bounded, moves, facets, ends - 1, ends[:-1])
        roots = shared_roots(self.exact_roots, self.structure.cone_groups)
        limits, sides = [self._limit_rows(*one) for one in enumerate(roots)], one_sided_limits(self.limits)
        means = np.vstack([self._state[:0], *(side.sign * limits[side.limit].means for side in sides)])
        rows = self._rows(limits, means[:, :n_theta])
        penalties = self._scale * constants.LOOP_PENALTY * np.array([item.weight for item in self.limits])
        dearest = constants.MOST_SURCHARGE * penalties.max(initial=self._scale * constants.LOOP_PENALTY)
        # Within a block the feedback goes on, so a bound there may be out of reach. It outranks every limit.
        exact = linear_rows.step < np.sum(ends == np.arange(1, len(ends) + 1))
        program = Program(
            slopes=means[:, n_theta:],
            roots=tuple(root for side in sides for root in limits[side.limit].roots),
            penalties=penalties[rows.group],
            linear_rows=linear_rows.normals[:, n_theta:],
            linear_penalties=np.where(exact, np.inf, 2 * dearest),
            boxes=self._variables,
            n_theta=self._states,
            stride=self._count,
            continued_rows=law.continued(rows.side, rows.steps[1]),
            later_linear=linear_rows.later,
        )
        deviations = np.sqrt([noise.noise + noise.disturbance for noise in backoff.limit_noise])
        persistence = np.array([self._persistence(place) for place in range(len(limits))])
        far_states, far_outputs = self._far_outputs()
        return Law(
            program=program,
            weights=backoff.weights,
            cost_scale=self._scale,
            theta=self._theta_maps(),
            gradient=self._gradient,
            inputs=inputs[:horizon],
            outputs=outputs[:horizon],
            leads=self.structure.leads,
            far_states=far_states,
            far_outputs=far_outputs,
            blocks=ends,
            rows=rows,
            linear_rows=linear_rows,
            backoff=self._backoff_groups(),
            target=self._target(facets),
            band=self._band(),
            margins=MarginRule(constants.LOOP_AIM, constants.MARGIN_SMOOTHING, deviations, deviations, persistence),
            upset_deviations=constants.UPSET_DEVIATIONS,
            model_error=constants.MODEL_ERROR,
        )

    def _choose_structure(self) -> LawStructure:
        backoff, regulator, horizon = self._backoff, self._regulator, self._horizon
        tracks = bool(backoff.weights.outputs.any())
        # The blocks go on beyond the horizon until the loop has settled, and the inputs have crossed half their range.
        slowest = regulator if tracks else backoff.indirect_stationary.regulator
        max_moves = [signal.max_move or np.inf for signal in self._problem.inputs.values()]
        slewing = np.diff(input_bounds(self._problem), axis=0)[0] / max_moves
        tail = max(2 * slowest.settling_steps, slewing.max() / 2) - horizon
        if spectral_radius(regulator.A) > _COASTING:
            tail = max(tail, constants.BRAKING_TAIL)
        tail = int(np.clip(tail, 0, constants.LONGEST_TAIL))
        coarse = self._coarse_ends(tail, slewing)
        ends = blocking.fine_ends(horizon, self._count, tail) if coarse is None else coarse
        # A set-point counts for as long as the loop's response to it lasts.
        last_lead = min(constants.PREVIEW_SETTLINGS * regulator.settling_steps, horizon + constants.LONGEST_PREVIEW)
        leads = blocking.lead_steps(horizon, last_lead * tracks)
        return LawStructure(backoff.indirect, backoff.dead_steps, ends, leads, coarse is not None)

    def _coarse_ends(self, tail: int, slewing: Vector) -> Indices | None:
        """Return the ends of a few blocks, unless bounds may shape the plan far ahead: by prices, or in braking."""
        model, horizon = self._identified.model, self._horizon
        steps = max(horizon, min(horizon + tail, constants.FEWEST_BLOCKS))
        judged = len(model.A) + _JUDGED * max(steps, constants.COARSE_STEPS)
        impulses = observability(model.A, model.C, judged) @ model.B[:, : self._count]
        priced = any(signal.price is not None for signal in self._problem.inputs.values())
        braking = blocking.braking_steps(impulses, self._identified.delays, slewing)
        if priced or braking > steps or blocking.is_drifting(impulses, steps):
            return None
        return blocking.coarse_ends(steps, self._count)

    def _far_outputs(self) -> tuple[Matrix, Matrix]:
        """Return ``Law.far_states`` and ``Law.far_outputs``.

        A reference is interpolated between the leads, and holds after the last.
        """
        regulator, leads, ends = self._regulator, self.structure.leads, self.structure.ends
        late = self._v[ends > self._horizon].reshape(-1, self._v.shape[2])
        state, pushes = np.vsplit(np.eye(self._states + len(late)), [self._states])
        v, outputs = np.zeros((len(ends), self._count, len(state.T))), []
        v[ends > self._horizon] = pushes.reshape(-1, *v.shape[1:])
        for step in range(self._horizon, ends[-1]):
            state, _, signals = self._advance(state, v, step, 0.0)
            outputs.append(signals[self._count :])
        later = observability(regulator.closed, regulator.outputs, max(leads.max(initial=0) - ends[-1], 1))
        rest = later[-1] @ regulator.closed @ np.linalg.solve(np.eye(len(state)) - regulator.closed, state)
        outputs += [*(later @ state), rest]
        shares = blocking.interpolation(np.r_[0, leads - self._horizon], len(outputs))[1:]
        return np.vstack([self._last_state, late])[:, self._n_theta :], np.tensordot(shares, outputs, 1)

    def _advance(self, state: Matrix, v: Matrix, step: int, load: Matrix | float) -> tuple[Matrix, Matrix, Matrix]:
        """Return the next state, the move, and the inputs with the next outputs. ``v`` has each block's variables."""
        regulator, ends, order = self._regulator, self.structure.ends, len(self._regulator.A)
        move, block = -regulator.gain @ state, int(np.searchsorted(ends, step, side="right"))
        if block < len(ends):
            move += self._factor @ v[block] / np.sqrt(ends[block] - (ends[block - 1] if block else 0))
        u = state[order:] + move
        s = state[:order] + regulator.B @ u + load
        return np.vstack([regulator.A @ s, u]), move, np.vstack([u, self._identified.model.C @ s])

    def _simulate(self) -> None:
        """Set the inputs, moves and outputs as deviations from the target, and the gradient that forecasts cause."""
        regulator, model, ends = self._regulator, self._identified.model, self.structure.ends
        state, inputs, moves, outputs = self._state, [], [], []
        cost = np.zeros((self._variables, self._forecast.shape[1] * self._horizon))
        forecasts = slice(self._n_theta - cost.shape[1], self._n_theta)
        for step in range(ends[-1] + self.structure.dead_steps.max(initial=0)):
            load = model.B[:, self._count :] @ self._forecast[step] if step < self._horizon else 0.0
            state, move, signals = self._advance(state, self._v, step, load)
            terms = [(signals, regulator.weight), (move, np.diag(regulator.on_moves))] * (step < self._horizon)
            if step == self._horizon - 1:
                terms.append((state, regulator.value))
                self._last_state = state
            for rows, weight in terms:
                cost += rows[:, self._n_theta :].T @ weight @ rows[:, forecasts]
            inputs.append(signals[: self._count])
            moves.append(move)
            outputs.append(signals[self._count :])
        self._u, self._moves, self._y = np.array(inputs), np.array(moves), np.array(outputs)
        self._gradient = np.pad(2 * self._scale * cost, ((0, 0), (forecasts.start, 0)))
        drives = np.concatenate([self._u[: self._horizon], self._forecast], axis=1)
        self._z = np.vstack([0 * state[:1], self._backoff.state_of_pending @ self._state[: len(model.A)], *drives])

    def _unclear_part(self, normal: Vector, steps: Indices) -> Matrix:
        """Return what the inputs add to a limit's sum through effects that may be noise. No row relies on that."""
        model, count = self._identified.model, self._count
        impulses = observability(model.A, model.C, len(self._u)) @ model.B[:, :count]
        unclear = normal @ (impulses * self._backoff.unclear[:, :count])
        ages = steps[:, None] - 1 - np.arange(len(self._u))
        return np.tensordot(unclear[ages] * (ages >= 0)[..., None], self._u, 2)

    def _transients(self) -> Matrix:
        """Return the parts of a random ``[state, v]`` that moves the inputs and outputs by up to 1 in each block."""
        ends, columns = self.structure.ends, np.r_[: self._states, self._n_theta : self._n_theta + self._variables]
        lengths = np.diff(ends, prepend=0)
        shares = np.r_[np.repeat(1 / lengths, lengths), np.ones(len(self._u) - ends[-1])]
        signals = np.concatenate([self._u, self._y], axis=1)[..., columns] * np.sqrt(shares)[:, None, None]
        rows = np.vstack([*signals, self._state[len(self._regulator.A) :, columns]])
        return np.linalg.pinv(np.linalg.qr(rows, mode="r"), rcond=_UNSEEN)

    def _roots(self, place: int) -> Roots:
        """Return the root of each row's own cone: its predictor's, less what feedback takes off that error."""
        ends, attenuation = self.structure.ends, self._backoff.attenuation(place)
        steps = ends + self.structure.dead_steps[place]
        roots: Roots = [None] * len(steps)
        for at, step in enumerate(steps[steps <= self._horizon].tolist()):
            row = self.limits[place].rows[step - 1]
            if row.cone and row.root.any():
                reach = self._count * (int(np.searchsorted(ends, step - 1, side="right")) + 1)
                columns = np.r_[: self._states, self._n_theta : self._n_theta + reach]
                roots[at] = attenuation[step - 1] * row.cone * row.root @ self._z[: len(row.slope), columns]
        return roots

    def _limit_rows(self, place: int, roots: Roots) -> _LimitRows:
        """Build a limit's rows: the surrogate's closed-loop mean, plus each predictor's correction and these cones."""
        backoff, item, model = self._backoff, self.limits[place], self._surrogate
        steps, stationary = self.structure.ends + self.structure.dead_steps[place], backoff.of_limit(place)
        means = item.normal @ self._y[steps - 1]
        if backoff.unclear.any():
            means -= self._unclear_part(item.normal, steps)
        seen = item.normal @ observability(model.A, model.C, self._horizon)
        of_state, of_drives, attenuation = seen @ advance_matrix(model), seen @ model.B, backoff.attenuation(place)
        noise, relied = backoff.limit_noise[place], np.abs(item.normal) @ ~backoff.unclear > 0
        deviation = np.sqrt(noise.with_model + noise.disturbance)
        cone_allowance = np.zeros(len(steps))
        for at, step in enumerate(steps[steps <= self._horizon].tolist()):
            row, share = item.rows[step - 1], attenuation[step - 1]
            z = self._z[: len(row.slope)]
            beyond = row.slope - np.r_[0, of_state[step - 1], of_drives[step - 1 :: -1].ravel()]
            beyond[-step * len(relied) :] *= np.tile(relied, step)
            means[at] += share * beyond @ z
            if (root := roots[at]) is not None:
                usual = _variances(root[:, : self._states], stationary.state).sum()
                floor = row.factors.pooled * row.cone * deviation
                cone_allowance[at] = np.sqrt(floor**2 + constants.CONE_ALLOWANCE**2 * usual) - floor
        error_rows = item.normal @ stationary.regulator.responses(steps[-1])[steps - 1]
        error_allowance = constants.ORDINARY * np.sqrt(_variances(error_rows, stationary.state))
        leeway = np.full(len(steps), 0.0 if backoff.indirect[place] else constants.LEEWAY * deviation)
        means += item.normal @ self._steady_outputs
        return _LimitRows(steps, means, roots, cone_allowance, leeway, error_rows, error_allowance)

    def _rows(self, limits: list[_LimitRows], means: Matrix) -> ChanceRows:
        backoff, sides, blocks = self._backoff, one_sided_limits(self.limits), len(self.structure.ends)
        parts = [limits[side.limit] for side in sides]
        last = np.array([part.steps for part in parts], dtype=np.int64).reshape(-1, blocks)
        first = np.hstack([last[:, :1], last[:, :-1] + 1])
        # Each regulator that keeps some limit has an error of its own, and they stand one after the other.
        kinds = sorted(set(backoff.indirect))
        regulators = [backoff.of_limit(backoff.indirect.index(kind)).regulator for kind in kinds]
        unit = np.eye(len(kinds))
        error_rows = [
            np.kron(unit[kinds.index(backoff.indirect[side.limit])], side.sign * part.error_rows)
            for side, part in zip(sides, parts, strict=True)
        ]
        errors, news = len(kinds) * self._states, sum(self._identified.delays.shape) - self._count
        advance = [np.kron(row, regulator.closed) for row, regulator in zip(unit, regulators, strict=True)]
        free = self.observer.advance[:, : self.observer.carried]
        return ChanceRows(
            means=means,
            side=np.repeat(np.arange(len(sides)), blocks),
            group=np.repeat(np.array([side.limit for side in sides], dtype=np.int64), blocks),
            steps=np.minimum([first.ravel(), last.ravel()], self._horizon + constants.LONGEST_PREVIEW),
            cone_allowance=np.ravel([part.cone_allowance for part in parts]),
            leeway=np.ravel([part.leeway for part in parts]),
            error_allowance=np.ravel([part.error_allowance for part in parts]),
            error_from=np.array([kinds.index(backoff.indirect[side.limit]) for side in sides], np.int64) * self._states,
            error_rows=np.reshape(error_rows, (len(means), errors)),
            error_advance=np.reshape(advance, (errors, errors)),
            error_drive=np.reshape([np.hstack(one.drives(self.observer)) for one in regulators], (errors, news)),
            error_jump=np.reshape([one.by_correction(free) for one in regulators], (errors, len(free))),
        )

    def _theta_maps(self) -> ThetaMaps:
        model, count, order = self._identified.model, self._count, len(self._identified.model.A)
        pending, previous = np.hsplit(self._state[:, : self._n_theta].T, [order])
        steady = np.vstack([self._steady_inputs, self._steady_outputs])[:, : self._n_theta].T
        return ThetaMaps(
            constant=pending @ model.drift,
            by_estimate=pending @ self.observer.advance[:order],
            by_trend=pending[:, :0],
            by_disturbance=pending @ model.B[:, count:],
            by_previous=previous,
            by_target=np.hstack([steady - np.pad(previous, ((0, 0), (0, len(model.C)))), -pending]),
        )

    def _target(self, facets: Matrix) -> Target:
        model, steady, count, observer = self._identified.model, self._regulator.steady, self._count, self.observer
        inputs, outputs = np.vsplit(steady.by_variable[: count + len(model.C)], [count])
        sides = one_sided_limits(self.limits)
        penalties = constants.TARGET_PENALTY * np.array([self.limits[side.limit].weight for side in sides])
        program = Program(
            slopes=np.reshape([side.normal @ outputs for side in sides], (-1, count)),
            roots=(None,) * len(sides),
            penalties=penalties,
            linear_rows=np.vstack([inputs, facets @ inputs]),
            linear_penalties=np.full(count + len(facets), 100 * penalties.max(initial=constants.TARGET_PENALTY)),
            boxes=count,
        )
        bias = steady.by_bias[:, : len(observer.next_bias)] @ observer.next_bias
        economy = self._backoff.feedbacks.economy
        unstable = spectral_radius(self._regulator.A) > 1 / constants.SLOW_POLE
        activity = np.sqrt(_variances(self._regulator.inputs, self._backoff.stationary.state))
        transfer_steps = min(constants.TRANSFER_SHARE * self._regulator.settling_steps, constants.LONGEST_TRANSFER)
        return Target(
            constant=steady.constant + steady.by_state @ model.drift,
            by_estimate=steady.by_state @ observer.advance[: len(model.A)] + bias,
            by_disturbance=steady.by_disturbance + steady.by_state @ model.B[:, count:],
            by_reference=steady.by_reference * np.r_[np.ones(count + len(model.C)), [economy / self._scale] * count],
            by_last=steady.by_last,
            by_variable=steady.by_variable,
            reserve=(constants.INPUT_RESERVE * activity + constants.FACET_INSET) * unstable,
            price_scale=np.array([self._scale / economy]),
            transfer_decay=np.array([1 - 1 / (1 + transfer_steps)]),
            program=program,
            steady=True,
        )

    def _backoff_groups(self) -> Backoff:
        backoff, observer, model = self._backoff, self.observer, self._identified.model
        noises, normals, indirect = backoff.limit_noise, backoff.normals, np.array(backoff.indirect, dtype=bool)
        dead, estimates = self.structure.dead_steps, observer.state.shape[1]
        seen = observability(model.A, model.C, dead.max(initial=0) + 1)[dead]
        forecasts = np.zeros((len(noises), len(self._problem.disturbances), self._horizon))
        for loop, which in ((backoff.stationary, ~indirect), (backoff.indirect_stationary, indirect)):
            if which.any() and forecasts.size:
                forecasts[which] = loop.regulator.forecast_gains(normals[which], self._horizon)
        return Backoff(
            limit=np.arange(len(noises)),
            noise=np.array([noise.with_model for noise in noises]),
            disturbance=np.array([noise.disturbance for noise in noises]),
            factors=np.reshape([noise.row.factors for noise in noises], (-1, 4)),
            # An error of the estimate stands until the first step that an input can change.
            state_slopes=np.einsum("li,lis->ls", normals, seen) @ observer.advance[: len(model.A)],
            state_traces=np.zeros((0, estimates, estimates)),
            forecast_weight=forecasts,
            dither_gain=backoff.regulator.dither_peaks(normals),
        )

    def _band(self) -> Matrix:
        """Return the predictions' standard deviations: the stationary variance, less the part already foreseen."""
        loop, innovations = self._backoff.indirect_stationary, self._backoff.noise.innovations
        foreseen = _variances(loop.regulator.responses(self._horizon), loop.state)
        return np.sqrt(np.maximum(np.diag(loop.noise + loop.disturbance) - foreseen, innovations.diagonal()))

    def _persistence(self, place: int) -> float:
        """Estimate how long a violation lasts, by the sum of the squared autocorrelations of the limit's sum."""
        backoff, normal = self._backoff, self.limits[place].normal
        noise, innovations = backoff.limit_noise[place], backoff.noise.innovations
        joint, entry, view = backoff.of_limit(place).regulator.with_filter(backoff.noise.filter)
        cross = joint @ stationary(joint, entry @ innovations @ entry.T) @ view.T + entry @ innovations
        lagged = normal @ observability(joint, view, self.structure.ends[-1]) @ cross @ normal
        return 1 + float(np.sum((lagged / (noise.noise + noise.disturbance)).clip(0, 1) ** 2))


def _variances(rows: Matrix, covariance: Matrix) -> Vector:
    return np.maximum(np.sum(rows @ covariance * rows, axis=-1), 0.0)
