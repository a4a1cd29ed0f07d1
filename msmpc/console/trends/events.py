"""The events that are marked on the trends: changes of the loop's condition, and the operator's changes."""

from collections import deque
from collections.abc import Container, Mapping, Sequence
from itertools import compress, count
from operator import attrgetter, ne
from typing import NamedTuple

from controller.runlog import Step

MOST_EVENTS = 2000

_DRIFTED = "The plant has drifted"  # which is only a warning
_condition = attrgetter("cause", "shutdown", "mode", "health", "run", "lost", "distrusted")


class Event(NamedTuple):
    tick: int
    text: str
    alarm: bool = False


class Events:
    """Keeps the latest events of a loop. Give ``follow`` its ``turning_points`` in order."""

    def __init__(self) -> None:
        self.latest: deque[Event] = deque(maxlen=MOST_EVENTS)
        self._faults: dict[str, str] = {}
        self._last: Step | None = None
        self._settings: dict[str, object] | None = None

    def note(self, tick: int, text: str) -> None:
        self.latest.append(Event(int(tick), text))

    def follow_settings(self, tick: int, settings: Mapping[str, object], inputs: Container[str]) -> None:
        """Note how the operator's values in force have changed. The first that are given are no change."""
        before, self._settings = settings if self._settings is None else self._settings, dict(settings)
        for name, value in settings.items():
            if before.get(name) != value:
                self.note(tick, f"{name} in manual at {value}" if name in inputs else f"{name} = {value}")
        for name in before.keys() - settings.keys():
            self.note(tick, f"{name} in auto" if name in inputs else f"{name} back to its default")

    def follow(self, tick: int, step: Step) -> None:
        """Note how the loop's condition has changed since the last step that was given."""
        faults, last = _faults(step), self._last
        if last is not None and step.run != last.run:
            self.note(tick, "The plant restarted")
        if step.mode != (last.mode if last else "auto"):
            self.note(tick, f"Mode {step.mode}")
        self.latest.extend(Event(tick, text, alarm=text != _DRIFTED) for text in faults if text not in self._faults)
        self.latest.extend(Event(tick, end) for text, end in self._faults.items() if text not in faults)
        self._faults, self._last = faults, step


def turning_points(steps: Sequence[Step]) -> list[int]:
    """Return the place of the first step, and of each at which the loop's condition may have changed."""
    conditions = [*map(_condition, steps)]
    places = compress(count(1), map(ne, conditions, conditions[1:]))  # in C, since a log has millions of steps
    return [0, *(place for place in places if _has_turned(steps[place - 1], steps[place]))]


def _has_turned(before: Step, step: Step) -> bool:
    """Return whether two conditions differ by more than a solve that was late or failed."""
    return _condition(before)[1:] != _condition(step)[1:] or (before.cause == "blind") != (step.cause == "blind")


def _faults(step: Step) -> dict[str, str]:
    """Return what is wrong at a step, each with the words for its end."""
    faults = {f"{name} lost": f"{name} is read again" for name in (*step.lost, *step.distrusted)}
    if step.shutdown:
        faults["Shutdown"] = "Shutdown cleared"
    if step.cause == "blind":
        faults["No readings: safe input"] = "Control resumed"
    if step.health != "ok":
        faults[_DRIFTED] = "The model fits again"
    return faults
