"""Running a twin on from its last step, in closed loop with its own model or with a plant that differs from it."""

from math import nan

import numpy as np

from controller.arrays import Matrix, Vector
from controller.assess.plants import sensor_timings
from controller.decision import Decision
from controller.explain.deviation import Deviation
from controller.explain.twin import Twin
from controller.runtime.dither import Dither

MOST_STEPS = 400  # of a run that goes on until the loop has settled
_SETTLED = 2e-3  # of each signal's whole way, or of a tenth of its scale: the most that it moves in the last horizon
_HOPELESS = 1e6  # scales from the log's mean. A plant that has run so far away is followed no further


def run_course(
    twin: Twin,
    decision: Decision,
    steps: int,
    until_settled: bool = False,
    track: bool = False,
    deviation: Deviation | None = None,
) -> Matrix:
    """Go on from a step that was decided but not prepared. Return a row of outputs and inputs for it and each next.

    Without a ``deviation`` the plant does just what the filter expects, so the estimated load stays as it is.
    """
    controller, view, problem = twin.controller, twin.view, twin.design.problem
    now = view.local.observer.measure @ view.estimate
    disturbances = _Disturbances(twin)
    controller.prepare()
    sensors, dither = _Sensors(twin), _dither(twin, deviation)
    rows = [np.concatenate([twin.outputs.raw(now), list(decision.inputs.values())])]
    scales, horizon = np.concatenate([twin.outputs.scale, twin.inputs.scale]), twin.design.horizon
    for step in range(1, min(steps, MOST_STEPS if until_settled else steps) + 1):
        scaled = view.expected_outputs(twin.inputs.scaled(rows[-1][len(now) :]))
        if deviation is not None:
            scaled += deviation.next_outputs()
        if not np.abs(scaled).max() < _HOPELESS:
            return np.array(rows + rows[-1:] * (steps + 1 - len(rows)) * (not until_settled))
        outputs = twin.outputs.raw(scaled)
        controller.advance()
        readings = sensors.read(outputs) | disturbances.read(deviation)
        decision = controller.decide(readings, decision.inputs, None, track)
        if deviation is not None:
            deviation.follow(decision.inputs)
        controller.prepare()
        if dither.advance():
            controller.stepper.dither(dither.offsets)
        rows.append(np.concatenate([outputs, [decision.inputs[name] for name in problem.inputs]]))
        if until_settled and step >= 2 * horizon and not step % horizon:
            lately, in_all = np.ptp(rows[-horizon - 1 :], axis=0), np.ptp(rows, axis=0)
            if np.all(lately <= _SETTLED * np.maximum(in_all, scales / 10)):
                break
    return np.array(rows)


def _dither(twin: Twin, deviation: Deviation | None) -> Dither:
    """Go on with the dither, which switches at other random times. The model's own course is its mean, and has none."""
    dither, offsets = Dither([], 0), twin.controller.stepper.offsets
    if deviation is not None and offsets:
        waves = [{name: offset} for name, offset in offsets.items()]
        dither = Dither(waves, twin.design.horizon, int(deviation.random.integers(2**31)))
    twin.view.set_dither([dither.offsets.get(name, 0.0) for name in twin.design.problem.inputs])
    return dither


class _Sensors:
    """The outputs' sensors, as slow and late as designed and in step with the real ones. A lost one stays lost."""

    def __init__(self, twin: Twin) -> None:
        assert twin.step is not None
        self._timings, self._lost = sensor_timings(twin.design), twin.step.lost
        self._slow = [
            (place, name, round(timing.interval), timing.age)
            for place, (name, timing) in enumerate(self._timings.items())
            if timing.interval > 1 or timing.age
        ]
        self._past = list(twin.outputs.raw(twin.view.past_outputs(max((age for *_, age in self._slow), default=0))))
        self._waited = twin.view.waited()

    def read(self, outputs: Vector) -> dict[str, float]:
        readings = dict(zip(self._timings, outputs.tolist(), strict=True))
        self._past.append(outputs)
        for place, name, interval, age in self._slow:
            self._waited[place] = 0 if self._waited[place] + 1 >= interval else self._waited[place] + 1
            readings[name] = nan if self._waited[place] else float(self._past[-1 - age][place])
        return readings | dict.fromkeys(self._lost, nan)


class _Disturbances:
    """The measured disturbances. Each follows its forecast while it has one, and otherwise stays where it was."""

    def __init__(self, twin: Twin) -> None:
        self._units, self._parameters = twin.disturbances, twin.controller.parameters
        self._forecasts = [self._parameters.names.by_key[name, "forecast"] for name in twin.design.problem.disturbances]
        self._values = self._units.raw(twin.view.drives[len(twin.ranges) :])

    def read(self, deviation: Deviation | None) -> dict[str, float]:
        if not self._forecasts:
            return {}
        for place, forecast in enumerate(self._forecasts):
            if (value := self._parameters.value(forecast)) is not None:
                self._values[place] = value
        values = self._values
        if deviation is not None:
            values = self._units.raw(self._units.scaled(values) + deviation.next_disturbances())
        return {forecast.signal: value for forecast, value in zip(self._forecasts, values.tolist(), strict=True)}
