"""What a model's uncertainty costs its closed loop, and the excitation that lowers that cost most.

The excitation is a series of square waves on the set-points or on the dither. Each is as large as a given room
allows, and is chosen greedily by its Fisher information about the parameters on which the loop depends.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from msgspec import structs

from controller.arrays import Indices, Matrix, Vector
from controller.identify.nonlinear.tangent import tangent
from controller.synthesis.design import Design, tuned_design
from controller.synthesis.frequency import Response, Spectrum
from controller.synthesis.scoring import Loops
from msmpc.learning.waves import Burst

_LASTING = 1 - 5e-4  # a step fades this slowly, so that its cost is finite even with an offset
_BAND = 8.0  # times the loop's response time: the slowest variation about which the loop needs to know
_SLOW_FADING = 1 / 3  # the power of the frequency by which a slower error counts less, since feedback removes it
_SLOWEST = 300.0  # steps; a response that takes longer is one that the loop does not give at all
_ASIDE = 0.1  # the weight of an output without a set-point, whose model serves only its limits
_HARMONICS, _PHASES = 8, 48  # odd harmonics of a square wave, and the points at which their sum is looked at
_INFORMING = 3  # of those harmonics carry nearly all the power
_HOLD_RATIO = 1.5  # between two holds that are tried. A wave's own holds vary by less
_CAUTION = 2.5  # standard deviations of the model's error that a wave leaves room for
_RAMPED = 0.6  # of a square wave's information, which one with ramps has
_SURVEY_PACES, _FAR = 2, 0.8  # the least hold of a survey, and the share of the largest swing that will do
_FEWEST_STEPS, _MOST_BURSTS = 16, 6


@dataclass(frozen=True)
class Room:
    """How far an excitation may move the signals either way, in the user's units. An entry may be infinite."""

    inputs: Vector
    sums: Matrix  # each row has the coefficients of a sum of outputs, such as one output alone
    outputs: Vector  # for each of those sums


@dataclass(frozen=True)
class Enough:
    """When an excitation may end early: after so many steps, if it leaves only this share of the uncertainty's cost."""

    steps: int
    share: float


@dataclass(frozen=True)
class _Wave:
    drive: Vector  # the amplitudes of the set-points and then of the dither, in scaled signals
    hold: int
    information: Matrix  # a root of the information that one step gives about the parameters
    inputs: Vector  # the peaks, in the user's units
    outputs: Vector  # of each output, with the model's uncertainty


class LoopDoubt:
    """The effect of a design's uncertainty on its closed loop, while no limit binds.

    Attributes:
        excess: The mean square change that the model's error makes to the responses to set-point steps and loads, as a
            share of their cost.
        loop_gain: The largest relative standard deviation of the loop's gain, over the frequencies that matter to it.
            At the slowest of them it counts half.
            With several inputs it is that of the determinant, which shows an error in the weakest direction.
        pace: The steps that the slowest set-point response takes, as its integrated squared error.

    Example:
        >>> bursts, left = LoopDoubt(design).aimed(room, steps=300, setpoints=False)
    """

    def __init__(self, design: Design) -> None:
        found = design.identified
        if found.nonlinear is not None:
            found = tangent(found, len(found.nonlinear.knots) // 2)
        if design.tuning is None:  # the plan law has no linear loop, so the loop law's stands in for it
            control = structs.replace(design.problem.control, promise="loop")
            design = tuned_design(structs.replace(design.problem, control=control), found)
        assert design.tuning is not None
        self._problem, self._found, count = design.problem, found, len(design.problem.inputs)
        loops = Loops(design.problem, found, design.tuning.reliance, [False] * count)
        commands = loops.commands((*np.log10(np.maximum(structs.astuple(design.tuning.noise), 1e-300)).tolist(), 0.0))
        spectrum, regulator, outputs = Spectrum(found.model, count), loops.regulator(0.0), len(found.model.C)
        unchanged = np.ones((1, len(commands), count))
        inputs, errors = (part[0] for part in loops.spectrum.closed(commands, unchanged))
        self._frequencies, self._tracked, z = spectrum.frequencies, regulator.tracked, spectrum.z
        self._plant = spectrum.closed(0 * commands, unchanged)[1][0, ..., outputs : outputs + count]
        self._whitening = np.linalg.inv(spectrum.noise)
        self._errors = np.zeros((len(z), 1, outputs, count), complex)
        if found.jacobian is not None:
            self._errors = spectrum.model_errors(found.jacobian)
        # An error of the model acts as a disturbance of the outputs.
        feedback, self._sensitivity = (part[..., -outputs:] @ self._whitening for part in (inputs, errors))
        by_state = loops.spectrum.of_regulator(regulator).by_state
        by_dither = np.eye(count) + by_state @ regulator.model.A @ regulator.B / z
        self._driven = np.concatenate([inputs[..., :outputs], by_dither], axis=2)

        steps = np.sqrt(spectrum.widths)[:, None, None] / np.abs(z - _LASTING)
        missed = (steps * errors)[:, self._tracked][..., self._tracked]
        times = np.linalg.eigvalsh(_gram(missed.reshape(-1, len(self._tracked))))[:count]
        self.pace = float(np.clip(times.max(initial=1.0), 1.0, _SLOWEST))
        band = self._frequencies > 1 / (_BAND * self.pace)

        weights = np.sqrt(regulator.weight.diagonal())[:, None]
        on_inputs = np.sqrt(weights[:count] ** 2 + np.abs(z - 1) ** 2 * regulator.on_moves[:, None])
        costed = steps * np.concatenate([on_inputs * inputs, weights[count:] * errors], axis=1)
        by_error = steps * np.concatenate([on_inputs * feedback, weights[count:] * self._sensitivity], axis=1)
        acting = inputs + np.eye(count, inputs.shape[2], outputs)
        self._cost = np.zeros((self._errors.shape[1],) * 2)
        for columns in (self._tracked, outputs + np.arange(count)):
            changes = by_error[:, None] @ self._errors @ acting[:, None][..., columns]
            self._cost += _by_parameter(changes) / (2 * np.sum(np.abs(costed[..., columns]) ** 2) + 1e-300)
        self.excess = float(np.trace(self._cost))

        shares = np.einsum("fji,fkij->fk", feedback[band], self._errors[band])
        shares *= np.minimum(self._frequencies[band, None] * self.pace, 1.0) ** _SLOW_FADING
        self.loop_gain = float(np.linalg.norm(shares, axis=1).max())
        self._cost += _gram(shares) / len(shares)
        for output in set(range(outputs)) - set(self._tracked.tolist()):
            size = np.maximum(np.linalg.norm(self._plant[band, output], axis=1), 1.0)
            self._cost += _ASIDE * _by_parameter(self._errors[band, :, output] / size[:, None, None]) / len(size)

    def aimed(
        self, room: Room, steps: int, setpoints: bool = True, after: Sequence[Burst] = (), enough: Enough | None = None
    ) -> tuple[list[Burst], float]:
        """Return the bursts that lower the uncertainty's cost most in about ``steps``, and the share of it they leave.

        Without ``setpoints`` they are dither alone. They follow the bursts ``after``, which count too.
        """
        holds = self._holds(steps)
        drives = [*self._dither_directions(room), *(self._setpoint_directions(room) if setpoints else ())]
        waves = [wave for hold in holds for wave in self._waves(np.array(drives), hold, room)]
        roots, covariance = np.array([wave.information for wave in waves]), np.eye(len(self._cost))
        least, bursts = max(steps // _MOST_BURSTS, _FEWEST_STEPS), list[Burst]()
        lengths = np.array([2 * wave.hold * max(round(least / (2 * wave.hold)), 1) for wave in waves])
        roots *= np.sqrt(lengths)[:, None, None]
        for burst in after:
            root = self._information(self._drive(burst)[None], burst.hold)[0]
            root *= np.sqrt(burst.steps * (_RAMPED if burst.ramp else 1.0))
            seen = root @ covariance
            covariance = covariance - seen.T @ np.linalg.solve(np.eye(len(root)) + seen @ root.T, seen)
        while True:
            taken = sum(burst.steps for burst in (*after, *bursts))
            left = float(np.sum(self._cost * covariance) / (np.trace(self._cost) + 1e-300))
            if taken >= steps - least / 2 or (enough and taken >= enough.steps and left <= enough.share):
                return bursts, left
            seen = roots @ covariance
            gains = np.linalg.solve(np.eye(roots.shape[1]) + seen @ roots.mT, seen)
            best = int(np.argmax(np.sum(seen @ self._cost * gains, axis=(1, 2)) / lengths))
            covariance = covariance - seen[best].T @ gains[best]
            bursts.append(self._burst(waves[best], int(lengths[best])))

    def survey(self, room: Room, name: str, longest: int) -> Burst:
        """Return one cycle that takes an output by its set-point, or an input by its dither, far into its room.

        The hold is no longer than that needs, nor than ``longest``. A set-point moves by ramps.
        """
        names, outputs = [*self._problem.outputs, *self._problem.inputs], self._plant.shape[1]
        unit, shortest = np.eye(len(names))[[names.index(name)]], min(round(_SURVEY_PACES * (self.pace + 2)), longest)
        holds = (
            np.geomspace(shortest, longest, 6).round().astype(int).tolist() if unit[0, :outputs].any() else [shortest]
        )
        bursts = [self._burst(self._waves(unit, hold, room, ramped=True)[0], 2 * hold) for hold in holds]
        burst = next(one for one in bursts if one.peaks[name] >= _FAR * max(one.peaks[name] for one in bursts))
        return structs.replace(burst, ramp=burst.hold // 2)

    def along(self, room: Room, moves: Vector, hold: int) -> Burst:
        """Return one cycle of dither in this direction of the inputs, as large as the room allows."""
        drive = np.pad(moves / self._found.drives.std[: len(moves)], (self._plant.shape[1], 0))
        return self._burst(self._waves(drive[None], hold, room)[0], 2 * hold)

    def _holds(self, steps: int) -> list[int]:
        problem, period = self._problem, self._problem.data.period or 1.0
        seconds = [min(y.interval or 0.0 for y in problem.outputs.values())]
        seconds += [least or 0.0 for u in problem.inputs.values() for least in (u.min_on, u.min_off)]
        shortest = max(max(seconds) / period, 1.0)
        longest = max(min(np.pi * _BAND * self.pace, steps / 3), shortest)
        count = 1 + int(np.log(longest / shortest) / np.log(_HOLD_RATIO))
        return sorted({round(hold) for hold in np.geomspace(longest, shortest, count)})

    def _dither_directions(self, room: Room) -> Iterator[Vector]:
        """Yield each input and each pair of them, and the plant's own directions, from the strongest to the weakest."""
        outputs, count = self._plant.shape[1:]
        sizes = np.minimum(room.inputs / self._found.drives.std[:count], 1e3)
        directions = list(_singles_and_pairs(np.diag(sizes)))
        for frequency in np.array([1 / _BAND, 0.5, 2.0]) / self.pace if count > 1 else ():
            plant = self._plant[np.abs(self._frequencies - frequency).argmin()] * sizes
            directions += list(np.linalg.eigh(_gram(plant))[1].T * sizes)
        return (np.pad(direction, (outputs, 0)) for direction in directions)

    def _setpoint_directions(self, room: Room) -> Iterator[Vector]:
        with np.errstate(divide="ignore"):
            own = np.min(room.outputs[:, None] / np.abs(room.sums), axis=0, initial=np.inf) / self._found.outputs.std
        units = np.eye(len(own), self._driven.shape[2]) * np.where(np.isfinite(own), own, 1.0)[:, None]
        return _singles_and_pairs(units[self._tracked])

    def _waves(self, drives: Matrix, hold: int, room: Room, ramped: bool = False) -> list[_Wave]:
        """Return a wave of this hold along each row of ``drives``, as large as the room allows."""
        found, count, outputs = self._found, self._plant.shape[2], self._plant.shape[1]
        sums = np.vstack([room.sums, np.eye(outputs)]) * found.outputs.std
        peaks = np.maximum(*(self._peaks(drives, one, sums, ramped) for one in (hold, round(hold * _HOLD_RATIO**0.5))))
        moves = np.array([u.max_move or np.inf for u in self._problem.inputs.values()]) * max(hold / 3, 0.5)
        allowed = np.r_[np.minimum(room.inputs, moves), room.outputs]
        sizes = np.min(allowed / np.maximum(peaks[:, : len(allowed)], 1e-300), axis=1)
        sizes *= sizes * np.abs(drives).max(axis=1) < 1e6  # a set-point that moves no input is no experiment
        roots = self._information(drives * sizes[:, None], hold)
        return [
            _Wave(size * drive, hold, root, size * peak[:count], size * peak[-outputs:])
            for size, drive, root, peak in zip(sizes, drives, roots, peaks, strict=True)
        ]

    def _information(self, drives: Matrix, hold: int) -> Matrix:
        """Return ``_Wave.information`` for a wave of this hold along each row of ``drives``."""
        at, amplitudes, _ = self._harmonics(hold, _INFORMING)
        period = self._problem.data.period or 1.0
        seldom = np.sqrt([max((y.interval or 0.0) / period, 1.0) for y in self._problem.outputs.values()])
        acting = amplitudes[:, None, None] * self._driven[at] @ drives.T
        roots = np.einsum("hip,hkpj,hjd->dhik", self._whitening[at] / seldom, self._errors[at], acting, optimize=True)
        roots = np.pad(roots, ((0, 0), (0, _INFORMING - len(at)), (0, 0), (0, 0))) / np.sqrt(2)
        return np.concatenate([roots.real, roots.imag], axis=1).reshape(len(drives), -1, len(self._cost))

    def _peaks(self, drives: Matrix, hold: int, sums: Matrix, ramped: bool) -> Matrix:
        """Return the peaks of the inputs and of these sums of outputs, under a unit wave along each drive."""
        at, amplitudes, orders = self._harmonics(hold, _HARMONICS)
        inputs = amplitudes[:, None, None] * self._driven[at] @ drives.T
        if ramped:  # the set-points take half of each hold to switch
            by_setpoint = drives[:, : self._plant.shape[1]].any(axis=1)
            inputs *= np.where(by_setpoint, np.sinc(orders / 4)[:, None, None], 1.0)
        turns = np.exp(1j * np.pi * np.outer(np.arange(_PHASES) / _PHASES, orders))
        units = self._found.drives.std[: inputs.shape[1], None]
        signals = np.concatenate([units * inputs, sums @ self._plant[at] @ inputs], axis=1)
        peaks = np.abs(np.tensordot(turns, signals, 1).imag).max(axis=0)
        doubt = np.linalg.norm(sums @ self._sensitivity[at[0]] @ self._errors[at[0]] @ inputs[0], axis=0)
        return peaks.T + np.pad(_CAUTION * doubt.T, ((0, 0), (len(units), 0)))

    def _harmonics(self, hold: int, most: int) -> tuple[Indices, Vector, Indices]:
        """Return a unit square wave's harmonics: their places among the frequencies, their amplitudes and orders."""
        orders = np.arange(1, min(hold, 2 * most) + 1, 2)
        at = np.abs(np.log(self._frequencies[:, None] * hold / (np.pi * orders))).argmin(axis=0)
        return at, np.where(orders == hold, 1, 2) / (hold * np.sin(np.pi * orders / (2 * hold))), orders

    def _drive(self, burst: Burst) -> Vector:
        found, problem = self._found, self._problem
        setpoints = np.array([burst.setpoints.get(name, 0.0) for name in problem.outputs]) / found.outputs.std
        dither = np.array([burst.dither.get(name, 0.0) for name in problem.inputs])
        return np.concatenate([setpoints, dither / found.drives.std[: len(dither)]])

    def _burst(self, wave: _Wave, steps: int) -> Burst:
        found, problem, outputs = self._found, self._problem, len(self._problem.outputs)
        setpoints = zip(problem.outputs, (wave.drive[:outputs] * found.outputs.std).tolist(), strict=True)
        dither = zip(
            problem.inputs, (wave.drive[outputs:] * found.drives.std[: len(wave.inputs)]).tolist(), strict=True
        )
        return Burst(
            setpoints={name: size for name, size in setpoints if size},
            dither={name: size for name, size in dither if size},
            hold=wave.hold,
            steps=steps,
            peaks=dict(
                zip([*problem.inputs, *problem.outputs], np.r_[wave.inputs, wave.outputs].tolist(), strict=True)
            ),
        )


def _singles_and_pairs(rows: Matrix) -> Iterator[Vector]:
    yield from rows
    for first, second in combinations(rows, 2):
        yield from (first + second, first - second)


def _gram(columns: Response) -> Matrix:
    return np.asarray((columns.conj().T @ columns).real)


def _by_parameter(changes: Response) -> Matrix:
    """Return the Gram matrix of changes whose second axis counts the parameters."""
    return _gram(np.moveaxis(changes, 1, -1).reshape(-1, changes.shape[1]))
