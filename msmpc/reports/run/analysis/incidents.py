"""What the logs show of trouble around the controller: in the link, the sensors and the actuators, and of modes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from controller.arrays import Indices
from msmpc.reports.run.analysis.actuators import at_bounds
from msmpc.reports.run.analysis.episodes import Episodes, whole_streaks
from msmpc.reports.run.analysis.obedience import obedience
from msmpc.reports.run.analysis.quality import plausible_readings
from msmpc.reports.run.data import Flags, RunData
from msmpc.reports.run.timing import SOURCES, PlantTiming
from protocol.wire.following import DEFAULT_PLAN_STEPS
from protocol.wire.messages import STATUSES

# In the order in which they are taken for the cause of a harm that came with several.
IncidentKind = Literal[
    "outage", "plant_safe", "plant_fallback", "stuck_actuator", "stuck_sensor", "rejected_readings", "no_readings",
    "controller_safe", "manual", "track", "injected", "no_fresh_plan", "late_commands", "lost_samples",
    "not_followed", "saturation", "late_arrival", "injected_change",
]  # fmt: skip
BRIDGED = DEFAULT_PLAN_STEPS  # steps; a plan carries the loop through a shorter lapse
_THICK = 0.25  # the share of recent steps from which short lapses add up to a long one
_PLANT_CHANGES = ("gain", "noise", "mass", "spring", "damping", "stiffening")  # injected faults that are drift


@dataclass(frozen=True)
class Incident:
    """One kind of trouble, with all its episodes."""

    kind: IncidentKind
    subject: str | None  # a signal, or an injected fault
    label: str  # such as "an outage"
    clause: str  # such as "the plant had no command"
    episodes: Episodes
    bridged: bool = False  # the loop rides out a few steps of it without harm

    @property
    def steps(self) -> int:
        return int(self.episodes.lengths.sum())

    def harmful(self, memory: int) -> Episodes:
        """Return the episodes that can explain a harm: all, or those that are long or come thick and fast."""
        episodes, before = self.episodes, np.cumsum(np.append(0, self.episodes.lengths))
        lately = before[1:] - before[np.searchsorted(episodes.stop, episodes.stop - memory)]
        return episodes.only(
            (not self.bridged) | (episodes.lengths > BRIDGED) | (lately > max(_THICK * memory, BRIDGED))
        )


def find_incidents(run: RunData, timing: PlantTiming | None) -> list[Incident]:
    """Return the incidents of a run, in the order of ``IncidentKind``."""
    if not run.steps:
        return []
    ticks = None if timing is None else _Ticks(run, timing)
    found = [*_of_link(run, ticks), *_of_actuators(run, ticks), *_of_sensors(run), *_of_controller(run)]
    found += [] if ticks is None else ticks.injected()
    return sorted((one for one in found if one.steps), key=lambda one: get_args(IncidentKind).index(one.kind))


class _Ticks:
    """The plant's own steps, in the run's ``periods``."""

    def __init__(self, run: RunData, timing: PlantTiming) -> None:
        ticks = timing.ticks
        rows = np.zeros(len(ticks.k), np.int64)  # of the step that answered each tick, or else the next step
        for place in timing.records:
            own, mine = np.flatnonzero(run.plant == place), ticks.plant == place
            rows[mine] = own[np.searchsorted(run.k[own], ticks.k[mine]).clip(max=len(own) - 1)]
        periods = run.periods[rows] - (run.k[rows] - ticks.k)
        order = np.argsort(periods, kind="stable")
        self.periods, self._k, self._source, rows = periods[order], ticks.k[order], ticks.source[order], rows[order]
        self._faults = [ticks.faults[place] for place in order.tolist()]
        commanded = ~run.track & ~run.shutdown & (not run.header.shadow)
        self.commanded: Flags = commanded[rows] & commanded[np.maximum(rows - 1, 0)]
        # A plant is on its own until the first command has had the time to reach it.
        waiting = np.cumsum(self.source_is("command", "plan")) == 0
        self.commanded &= ~waiting | (np.arange(len(rows)) > BRIDGED)

    def source_is(self, *sources: str) -> Flags:
        return np.isin(self._source, [SOURCES.index(source) for source in sources])

    def episodes(self, flags: Flags) -> Episodes:
        return Episodes.where(flags, self.periods, self._k)

    def injected(self) -> Iterator[Incident]:
        """Yield the plant's own faults. Those of the network show in their effects, whose causes are named there."""
        for name in sorted({name for names in set(self._faults) for name in names if " of " not in name}):
            episodes, words = self.episodes(np.array([name in names for names in self._faults])), name.replace("_", " ")
            kind: IncidentKind = "injected_change" if name in _PLANT_CHANGES else "injected"
            yield Incident(kind, name, f"an injected {words} fault", f"the plant injected a {words} fault", episodes)


def _of_link(run: RunData, ticks: _Ticks | None) -> Iterator[Incident]:
    gaps = _gaps(run)
    yield Incident("lost_samples", None, "lost samples", "samples did not reach the controller", gaps, bridged=True)
    if ticks is None:
        long = gaps.only((gaps.lengths > BRIDGED) & (not run.header.shadow))
        yield Incident("outage", None, "an outage", "the controller answered no sample", long)
        return
    without = ticks.commanded & ~ticks.source_is("command")
    outage = whole_streaks(without, ticks.source_is("safe", "fallback"))
    yield Incident("outage", None, "an outage", "the plant had no command", ticks.episodes(outage))
    safe, own = (ticks.episodes(without & ticks.source_is(source)) for source in ("safe", "fallback"))
    yield Incident("plant_safe", None, "an outage", "the plant was on its safe input", safe)
    yield Incident("plant_fallback", None, "an outage", "the plant was on its own controller", own)
    clause, bridged = "the plant followed an old plan, as commands were lost or late", ticks.episodes(without & ~outage)
    yield Incident("late_commands", None, "lost or late commands", clause, bridged, bridged=True)


def _gaps(run: RunData) -> Episodes:
    """Return the periods whose samples were not answered. Lines that only the log lacks are not among them."""
    lengths: Indices = run.unanswered
    return Episodes(run.periods - lengths, run.periods, run.k - lengths).only(lengths > 0)


def _of_actuators(run: RunData, ticks: _Ticks | None) -> Iterator[Incident]:
    seen, free = obedience(run), np.ones(run.steps, bool)
    safe = seen.safe & (run.periods > BRIDGED)  # before that, the first command may still be on its way
    if ticks is None:
        clause = "the plant stood at its safe input against the commands, as it does when they are lost"
        yield Incident("plant_safe", None, "an apparent outage", clause, Episodes.of_steps(run, safe))
    else:  # the plant says itself which steps had no command, so on the others it is the actuator that differs
        free = ~ticks.episodes(~ticks.source_is("command")).covers(run.periods)
    astray = (seen.astray if ticks is None else seen.astray | safe) & free
    for name in run.inputs:
        stuck = Episodes.of_steps(run, (seen.stuck[name] | (safe & (ticks is not None))) & free)
        stuck = stuck.only(stuck.lengths > BRIDGED)
        astray &= ~stuck.covers(run.periods)
        clause = f"the actuator of {name} was stuck or saturated away from its commands"
        yield Incident("stuck_actuator", name, "a stuck or saturated actuator", clause, stuck)
        if run.problem.inputs[name].levels is None and not run.header.shadow:
            # Any large step of a set-point takes an input to its bound for a while.
            bound = Episodes.of_steps(run, at_bounds(run, name) & np.isnan(run.manual[name]) & ~_is(run, "safe"))
            bound = bound.only(bound.lengths >= run.horizon)
            yield Incident("saturation", name, "a saturated input", f"{name} was at its bound", bound)
    why = "" if ticks else ", as when commands are lost or late"
    clause, episodes = f"the plant applied other inputs than were commanded{why}", Episodes.of_steps(run, astray)
    yield Incident("not_followed", None, "inputs that were not the commands", clause, episodes, bridged=True)
    clause, episodes = "large moves acted only late in their period", Episodes.of_steps(run, seen.late & free)
    yield Incident("late_arrival", None, "late commands", clause, episodes, bridged=True)


def _of_sensors(run: RunData) -> Iterator[Incident]:
    for name, readings in run.measured.items():
        stuck = ~np.isnan(run.frozen[name]) | ~np.isnan(run.distrusted[name])
        wrong = ~np.isnan(readings) & (~np.isnan(run.rejected[name]) | ~plausible_readings(run, name)) & ~stuck
        missing = run.unread(name) & (run.in_force["expected", name] == 1)
        faults: list[tuple[IncidentKind, Flags, str]] = [
            ("stuck_sensor", stuck, f"the reading of {name} was stuck"),
            ("rejected_readings", wrong, f"readings of {name} were rejected or absurd"),
            ("no_readings", missing, f"{name} had no reading"),
        ]
        for kind, flags, clause in faults:
            yield Incident(kind, name, "a sensor fault", clause, Episodes.of_steps(run, flags), kind == "no_readings")


def _of_controller(run: RunData) -> Iterator[Incident]:
    safe, planless = (Episodes.of_steps(run, _is(run, status) & ~run.track) for status in ("safe", "fallback"))
    yield Incident("controller_safe", None, "steps on the safe input", "the controller gave the safe input", safe)
    yield Incident(
        "no_fresh_plan", None, "late or failed solves", "the controller had no fresh plan", planless, bridged=True
    )
    if not run.track.all():  # a whole run in track is there to test the model
        yield Incident(
            "track", None, "a time in track", "something else drove the inputs", Episodes.of_steps(run, run.track)
        )
    for name, values in run.manual.items():
        yield Incident(
            "manual", name, "a time in manual", f"{name} was in manual", Episodes.of_steps(run, ~np.isnan(values))
        )


def _is(run: RunData, status: str) -> Flags:
    return run.status == STATUSES.index(status)
