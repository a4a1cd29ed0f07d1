"""A seeded search for the step that takes the most instructions on the emulated processor."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Vector
from msmpc.exporting.build import Export
from msmpc.exporting.parameters import ParameterRule
from scripts.studies.exported.board import Board

CALLS = ("set", "preview", "unset", "reset", "init", "set_mode", "set_manual", "set_auto", "set_age")
_EPISODE = 12  # steps
_CLIMBS = 0.3  # the share of the search that goes to variations of the worst step


@dataclass(frozen=True)
class Worst:
    """The most instructions of a step."""

    plain: int  # with wild and missing readings and jumping set-points alone
    any: int  # with every other call too


class Search:
    """Drives a board that was built with ``CALLS``, in short episodes that each have a size of their own."""

    def __init__(self, export: Export, board: Board, seed: int = 0) -> None:
        self._export, self._board, self._rng = export, board, np.random.default_rng(seed)
        found, problem = export.design.identified, export.design.problem
        count = len(problem.inputs)
        self._centre = np.r_[found.outputs.centre, found.drives.centre[count:]]
        self._spread = np.r_[found.outputs.std, found.drives.std[count:]]
        self._low, self._high = export.tuning.tables["inputs"]["bounds"].astype(float)
        self._outputs, self._size, self._level = len(problem.outputs), 1.0, self._centre

    def run(self, steps: int) -> Worst:
        """Take about so many steps: first plain ones, then any, and then variations of the worst."""
        board, episodes = self._board, max(round(steps * (1 - _CLIMBS) / 2 / _EPISODE), 1)
        most, plain, before = 0, 0, board.memory
        for episode in range(2 * episodes):
            board.call(self._rng.choice(["init", "reset"]) if episode >= episodes else "init")
            self._begin_episode()
            for _ in range(_EPISODE):
                memory = board.memory
                if (count := self._step(episode >= episodes)) > most:
                    most, before = count, memory
            plain = most if episode < episodes else plain
        for _ in range(round(steps * _CLIMBS / 2)):
            board.memory = before
            self._begin_episode()
            for _ in range(2):
                memory = board.memory
                if (count := self._step(True)) > most:
                    most, before = count, memory
        return Worst(plain, most)

    def _begin_episode(self) -> None:
        self._size = 10 ** self._rng.uniform(-0.7, 1)  # in standard deviations of the log
        self._noise, self._level = 10 ** self._rng.uniform(-2, 0), self._signals()
        self._busy = self._rng.choice([0.1, 0.5, 1.0])  # the share of the parameters that change at a step

    def _signals(self, size: float = 1.0) -> Vector:
        return self._centre + self._spread * size * self._size * self._rng.uniform(-1, 1, len(self._centre))

    def _step(self, with_calls: bool) -> int:
        rng, board = self._rng, self._board
        if rng.random() < 0.15:
            self._level = self._signals()
        measured = self._level + self._signals(self._noise) - self._centre
        measured[rng.random(len(measured)) < 0.15] = np.nan
        if not with_calls:
            board.step(measured, self._signals()[: self._outputs] if rng.random() < 0.4 else None)
            return board.instructions[-1]
        self._change_settings()
        applied = rng.uniform(self._low, self._high) if rng.random() < 0.3 else 0
        board.status = board.call("step", measured, applied, 0, self._low)
        return board.instructions[-1]

    def _change_settings(self) -> None:
        rng, call = self._rng, self._board.call
        for number, rule in enumerate(self._export.rules):
            if rng.random() < self._busy and rule.slot >= 0:
                call("preview", number, self._values(rule, self._export.preview), self._export.preview)
            elif rng.random() < self._busy / 2:
                call("set", number, float(self._values(rule, 1)[0]))
        place = int(rng.integers(len(self._low)))
        if rng.random() < 0.1:
            call("set_manual", place, float(rng.choice([self._low[place], self._high[place]])))
        elif rng.random() < 0.3:
            call("set_auto", place)
        call("set_mode", int(rng.random() < 0.05))
        sampling, period = self._export.tuning.tables["sampling"], self._export.design.period
        for output in range(self._outputs * (rng.random() < 0.4)):
            usual = sampling["age"][output] + sampling["interval"][output] + 1
            call("set_age", output, float(period * rng.choice([usual, rng.integers(2 * usual + 10)])))

    def _values(self, rule: ParameterRule, count: int) -> Vector:
        """Draw a parameter's values: all over its range, or near one value."""
        rng, tables, at = self._rng, self._export.tuning.tables, rule.index
        shares = (rng.uniform(-1, 1) + rng.choice([0.05, 1.0]) * rng.uniform(-1, 1, count)).clip(-1, 1)
        if rule.kind in ("SETPOINT", "FORECAST"):
            at += self._outputs * (rule.kind == "FORECAST")
            values = self._centre[at] + self._spread[at] * self._size * shares
        elif rule.kind == "LIMIT":
            designed, unit = tables["parameters"][self._outputs + at], tables["limits"]["unit"]
            values = designed + unit[tables["limits"]["limit"][at]] * self._size * shares / 2
        elif rule.kind == "PRICE":
            values = shares * self._size
        else:
            start, share = {"MIN": (0, 0.4), "MAX": (1, -0.4), "TARGET": (0, 1)}.get(rule.kind, (None, 0.2))
            way = (self._high - self._low)[at] * share * np.abs(shares)
            values = way if start is None else (self._low, self._high)[start][at] + way
        return values.clip(rule.low, rule.high)
