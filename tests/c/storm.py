"""Random designs, and all that a plant and an operator may do to a running step."""

from collections import Counter
from dataclasses import replace
from math import inf, nan

import msgspec
import numpy as np

from controller.core.stepper import Stepper
from controller.identify.model import Scaling
from controller.problem.checks import check_problem
from controller.problem.input_set import input_bounds, input_polytope
from controller.problem.tables import Problem
from controller.synthesis.design import assemble
from protocol.errors import InputError
from tests.designs import ModelPlant, identified_of, innovation_model
from tests.shared_designs import shared_design

EXTREMES = (0.0, 5e-324, 1e-40, 1e9, 1e19, 3e38, 1e39, 1e100)
WORSE = (*EXTREMES, 1e154, 1.7e308, inf, nan)  # only readings can be these


@shared_design
def random_design(seed, promise):
    """Stable, integrating or unstable, in units far from 1, with any mix of the problem file's keys."""
    rng = np.random.default_rng(seed)
    inputs, outputs, disturbances, order = rng.integers([1, 1, 0, 1], [5, 5, 3, 7]).tolist()
    A = rng.normal(size=(order, order))
    A *= rng.choice([0.5, 0.9, 0.98, 1.0, 1.03]) / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.normal(size=(order, inputs + disturbances)) / 2, rng.normal(size=(outputs, order)) / np.sqrt(order)
    model = innovation_model(A, B, C, *10 ** rng.uniform(-5, -2, 2))
    spread = 10 ** rng.uniform(-3, 3, inputs + disturbances + outputs)
    centre = spread * rng.choice([0, 3, -30], len(spread))
    names = [f"{kind}{i}" for kind, n in (("u", inputs), ("w", disturbances), ("y", outputs)) for i in range(n)]
    tables = {"inputs": {}, "outputs": {}, "disturbances": {}, "limits": [], "data": {"period": 1}}
    for name, middle, unit in zip(names, centre.tolist(), spread.tolist(), strict=True):
        group = {"u": "inputs", "w": "disturbances", "y": "outputs"}[name[0]]
        tables[group][name] = _signal(rng, name, middle, unit)
    for group, kind, count in (("inputs", "u", 3), ("outputs", "y", 2)):
        free = [names.index(name) for name, signal in tables[group].items() if "levels" not in signal]
        for _ in range(rng.integers(count) * (len(free) > 1)):
            normal = rng.normal(size=len(free)) / spread[free]
            coefficients = {names[place]: float(value) for place, value in zip(free, normal, strict=True)}
            most = float(normal @ centre[free] + rng.uniform(0.05, 1))
            tables["limits"].append(
                {"coefficients": coefficients, "max": most} | ({"priority": 2} if kind == "y" else {})
            )
    rule = str(rng.choice(["halfspace", "halfspace", "predictive", "ellipsoid", "nominal"]))
    horizon = int(rng.choice([1, 2, 3, 5, 8, 13, 21, 45 if promise == "loop" else 9]))
    tables["control"] = {"horizon": horizon, "tightening": rule, "promise": promise}
    tables["control"] |= {"offset_free": bool(rng.random() < 0.7), "adapt_margin": bool(rng.random() < 0.7)}
    check_problem(problem := msgspec.convert(tables, Problem))
    known = identified_of(model, horizon, seed, 10 ** rng.uniform(-3, -1.5), 20)
    drives, read = (
        Scaling(centre[part], spread[part], (centre - 2 * spread)[part], (centre + 2 * spread)[part])
        for part in (slice(-outputs), slice(-outputs, None))
    )
    return assemble(problem, replace(known, drives=drives, outputs=read))


def _signal(rng, name, middle, unit):
    low, high = middle - unit * rng.uniform(0.3, 2), middle + unit * rng.uniform(0.3, 2)
    optional = {"valid": [middle - 50 * unit, middle + 50 * unit], "max_rate": 5 * unit}
    always = {}
    if name[0] == "u":
        optional = {"weight": 0.1 / unit**2, "target": middle, "price": rng.normal() / unit}
        optional["move_weight"] = 10 ** rng.uniform(-3, 1) / unit**2
        always = {"min": low, "max": high, "safe": middle}
        if rng.random() < 0.2:
            always["levels"] = [low, middle, high]
            always["max_move"] = max(high - middle, middle - low) * (1 + rng.random() * (rng.random() < 0.5))
        else:
            optional["max_move"] = unit * rng.uniform(0.02, 0.8)
    elif name[0] == "y":
        optional |= {"priority": 3, "shutdown": [middle - 1e3 * unit, middle + 1e3 * unit]}
        always = [{}, {"max": high}, {"min": low, "max": high, "two_sided": bool(rng.random() < 0.5)}][rng.integers(3)]
        always |= {"setpoint": middle + unit * rng.normal()} if rng.random() < 0.7 else {}
    return always | {key: value for key, value in optional.items() if rng.random() < 0.35}


class Storm:
    """Drives a ``Stepper`` with values that its callers let through, and keeps its own account of the limits."""

    def __init__(self, design, precision, seed):
        self.problem, self.identified, self.rng = design.problem, design.identified, np.random.default_rng(seed)
        self.stepper, self.plant = Stepper(design, precision=precision), ModelPlant(design.identified.model, seed)
        self.real = np.float32 if precision == "single" else np.float64
        self.inputs, self.seen = list(self.problem.inputs), Counter()
        self.safe = np.array([signal.safe for signal in self.problem.inputs.values()])
        self.standing, self.k, self.given, self.story = self.safe, 0, {}, []
        scalings = design.identified.drives, design.identified.outputs
        names = [*self.inputs, *self.problem.disturbances, *self.problem.outputs]
        self.centre, self.std = (
            dict(zip(names, np.concatenate([getattr(s, part) for s in scalings]).tolist(), strict=True))
            for part in ("centre", "std")
        )

    def step(self, wildness):
        rng, options = self.rng, {}
        if rng.random() < wildness:
            rng.choice([self._parameter] * 12 + [self._manual, self._manual, self._dither, self._operate])()
        if not np.abs(self.plant.state).max() < 100:
            self.plant.state *= 0
        measured = dict(zip(self.problem.outputs, self.identified.outputs.physical(self.plant.read()), strict=True))
        measured |= {name: self.centre[name] for name in self.problem.disturbances}
        measured = {name: self._spoilt(name, value, wildness) for name, value in measured.items()}
        applied = dict(zip(self.inputs, self.standing.tolist(), strict=True))
        if rng.random() < wildness:
            options["held"] = applied
            applied = {name: self._spoilt(name, value, 0.5) for name, value in applied.items() if rng.random() < 0.8}
        for key, values in (
            ("steps", [2, 3, 20, 21, 46, 1000]),
            ("deadline", [0.0]),
            ("discard", ["late", "failed"]),
            ("track", [True]),
        ):
            if rng.random() < wildness / 4:
                options[key] = values[rng.integers(len(values))]
        self.k += options.get("steps", 1)
        self.given = {key: (self.k if k is None else k, value) for key, (k, value) in self.given.items()}
        self.story.append((self.k, measured, applied, options))
        decision = self.stepper.feedback(measured, applied, **options)
        self.stepper.prepare()
        self.seen[decision.status if decision.mode == "auto" else "track"] += 1
        self.story.append(decision)
        self.check(decision)
        self.standing = np.array(list(decision.inputs.values()))
        drives = np.r_[self.standing, [self.centre[name] for name in self.problem.disturbances]]
        self.plant.drive(self.identified.drives.scaled(drives))
        return decision

    def calm(self):
        """Take back all that was set."""
        for name, key in list(self.given):
            self._set(name, key, None)
        for name in self.inputs:
            self.stepper.set_manual(name, None)
        self.stepper.dither({})

    def check(self, decision):
        """Bounds hold exactly, once they are rounded to the core's precision. Sums hold to their rounding."""
        plan = np.array([[decision.inputs[name], *decision.plan[name]] for name in self.inputs])
        low, high = (self.real(bound)[:, None] for bound in input_bounds(self.problem))
        assert np.all((plan >= low) & (plan <= high)), "outside the designed bounds, or not finite"
        normals, offsets = input_polytope(self.problem)
        rounding = 32 * np.finfo(self.real).eps * np.maximum(abs(low), abs(high))
        assert np.all(normals @ plan <= offsets[:, None] + abs(normals) @ rounding), "outside the polytope"
        for values, signal in zip(plan, self.problem.inputs.values(), strict=True):
            assert signal.levels is None or np.isin(values, self.real(signal.levels)).all(), "not a level"
        assert decision.status == "safe" or not self.stepper.shutdown, "it goes on through a shutdown"
        if decision.status == "safe":
            assert np.all(self.real(self.safe) == plan.T), "not the safe input"
        elif decision.mode == "auto":
            low, high, reach = (self._in_force(key, plan.shape[1]) for key in ("min", "max", "max_move"))
            assert np.all((plan >= self.real(low)) & (plan <= self.real(high))), "outside the bounds in force"
            before = np.c_[self.standing, plan[:, :-1]]
            narrowed = np.any((before < self.real(low)) | (before > self.real(high)), axis=1)  # a bound comes first
            assert np.all((abs(plan - before) <= reach + rounding / 8)[~narrowed]), "further than max_move"

    def _in_force(self, key, steps):
        rows = []
        for name, signal in self.problem.inputs.items():
            designed = getattr(signal, key)
            start, values = self.given.get((name, key), (0, inf if designed is None else designed))
            rows.append(np.take(np.atleast_1d(values), self.k - start + np.arange(steps), mode="clip"))
        return np.array(rows)

    def _spoilt(self, name, value, chance):
        if self.rng.random() >= chance:
            return float(value)
        value = nan if self.rng.random() < 0.4 else self._wild(name, WORSE)
        with np.errstate(over="ignore"):
            return float(self.real(value))

    def _wild(self, name, extremes=EXTREMES):
        if self.rng.random() < 0.3:
            return float(self.rng.choice(extremes) * self.rng.choice([-1, 1]))
        return self.centre[name] + self.std[name] * self.rng.normal() * 10 ** self.rng.uniform(-1, 3)

    def _set(self, name, key, value):
        self.story.append((name, key, value if not isinstance(value, tuple) else (len(value), value[:4])))
        self.stepper.set_parameter(name, key, value)
        self.given[name, key] = None, value  # it starts with the next step, however many are lost
        if value is None:
            del self.given[name, key]

    def _parameter(self):
        rng, problem = self.rng, self.problem
        choices = [(name, "forecast") for name in problem.disturbances]
        choices += [(name, key) for name in self.inputs for key in ("min", "max", "max_move", "target")]
        for signals, keys in ((problem.inputs, ["price"]), (problem.outputs, ["setpoint", "min", "max"])):
            choices += [(name, k) for name, signal in signals.items() for k in keys if getattr(signal, k) is not None]
        name, key = choices[rng.integers(len(choices))]
        length, signal = (
            rng.choice([1, 1, 2, 7, 60, 10_000], p=[0.3, 0.3, 0.1, 0.15, 0.14, 0.01]),
            problem.inputs.get(name),
        )
        if rng.random() < 0.3:
            return self._set(name, key, None)
        if key == "max_move":
            share = 10 ** rng.uniform(-6, 0) if signal.levels is None or rng.random() < 0.3 else 1.0
            return self._set(name, key, share * (signal.max_move or self.std[name]))
        if signal and key in ("min", "max"):  # the safe input stays inside, so that some input is always allowed
            share = np.clip(rng.uniform(-0.2, 1.2, length), 0, 1)
            values = np.clip(
                signal.safe + share * (getattr(signal, key) - signal.safe), signal.min, signal.max
            ).tolist()
        else:
            values = np.resize([self._wild(name) for _ in range(min(length, 9))], length).tolist()
        return self._set(name, key, values[0] if length == 1 and rng.random() < 0.7 else tuple(values))

    def _manual(self):
        name = self.inputs[self.rng.integers(len(self.inputs))]
        signal = self.problem.inputs[name]
        value = float(self.rng.choice(signal.levels or [signal.min, signal.safe, signal.max]))
        self.story.append((name, "manual", value := None if self.rng.random() < 0.6 else value))
        self.stepper.set_manual(name, value)

    def _dither(self):
        offsets = {name: self.std[name] * self.rng.normal() for name in self.inputs if self.rng.random() < 0.4}
        self.story.append(("dither", offsets))
        self.stepper.dither(offsets)

    def _operate(self):
        stepper, action = self.stepper, self.rng.choice(["rearm"] * 4 + ["latch", "reset", "restore", "retune"])
        self.story.append(action)
        if action == "restore":
            stepper.restore(stepper.snapshot())
        elif action == "retune" and not self.seen["retuned"]:  # once, since it takes as long as a hundred steps
            self.seen["retuned"] += 1
            weight = 10 ** self.rng.uniform(-8, 8) / self.std[self.inputs[0]] ** 2
            try:
                stepper.adopt(stepper.retune({(self.inputs[0], "move_weight"): weight}))
            except InputError:
                self.seen["refused"] += 1
        elif action != "retune":
            getattr(stepper, action)()
