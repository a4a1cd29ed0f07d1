"""The design and the parameters in force at each step of a run log."""

from controller.parameters.names import Names, Source
from controller.parameters.previews import Preview, Value, entries
from controller.problem.tables import Problem
from controller.runlog.lines import Change, RunHeader, Step
from protocol.errors import InputError


class InForce:
    """Tracks the design, the parameters and the limits along a run log. Call ``follow`` with each step in turn.

    ``values`` and ``limits`` are replaced on a change and never altered, so a caller may keep them.
    """

    def __init__(self, header: RunHeader) -> None:
        self.now = 0  # the step that previews are counted from
        self._k: int | None = None
        self._setpoints: dict[str, float] = {}
        self._begin(header.design, header.problem)

    def follow(self, step: Step) -> None:
        """Move on to the next step, and take its changes."""
        self.now += 1 if step.reset or self._k is None else max(step.k - self._k, 1)
        self._k = step.k
        if (checkpoint := step.checkpoint) is not None:
            self._begin(checkpoint.design, checkpoint.problem or self.problem)
        for name, change in step.parameters.items():
            try:
                self._change(name, change)
            except InputError as error:
                raise InputError(f"step {step.k} has a parameter that does not fit: {error}") from None
        if checkpoint or step.parameters or self._moving or step.setpoints != self._setpoints:
            self._setpoints = step.setpoints
            self._update()

    def _begin(self, design: str, problem: Problem) -> None:
        self.design, self.problem, self.names = design, problem, Names(problem)
        self.given: dict[str, Value] = {}  # all that is not the design's, with its previews
        self.sources: dict[str, Source] = {}
        self._moving = False
        self._designed = {name: p.designed for name, p in self.names.by_name.items() if p.designed is not None}
        self.values = self._designed  # each parameter at this step
        self.limits = self.names.limits(self.values)  # they keep their designed names

    def _change(self, name: str, change: Change) -> None:
        parameter = self.names.find(name, "operator")
        before, value = self.given.pop(parameter.name, None), change.value
        self.sources = {other: source for other, source in self.sources.items() if other != parameter.name}
        if isinstance(value, tuple) and isinstance(before, Preview):
            value = before.ahead(self.now, max(change.keep, 1))[: change.keep] + value
        if value not in (None, ()):
            self.given[parameter.name] = parameter.read(value, self.now)
            self.sources[parameter.name] = change.source

    def _update(self) -> None:
        ahead = {name: entries(value, self.now, 1) for name, value in self.given.items()}
        self._moving = any(isinstance(value, Preview) for value in self.given.values())
        values = self._designed | {name: now[0] for name, now in ahead.items() if now}
        for output, setpoint in self._setpoints.items():  # format 1 has only these
            if parameter := self.names.by_key.get((output, "setpoint")):
                values[parameter.name] = setpoint
        if values != self.values:
            self.values = values
            limits = self.names.limits(values)
            self.limits = self.limits if limits == self.limits else limits
