"""The banner: what needs attention in a loop, and what to do about it."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from controller.daemon.operator.messages import DaemonStatus, LimitStatus
from controller.runlog import Step
from controller.wording import listed
from msmpc.console.view.devices import astray, tripped, unread
from msmpc.operating.lines import silence

Level = Literal["alarm", "warning", "note"]
LEVELS: tuple[Level, ...] = ("alarm", "warning", "note")

_CHANCE = 3.0  # standard errors by which a share of violations must exceed its promise
_RECENT_ROWS, _OFTEN = 10, 3  # of the status's trend: a late solve now and then needs no attention


class Notice(NamedTuple):
    level: Level
    title: str
    advice: str
    action: Literal["clear", "trust", "proposal"] | None = None  # a button that the page adds


def silent_controller(address: str, ever_heard: bool) -> Notice:
    if not ever_heard:
        return Notice(
            "alarm",
            "No controller answers",
            f"Start `msmpc run` with --operator {address}, or give the console the controller's own --operator.",
        )
    return Notice(
        "alarm",
        "The controller is silent",
        "All values are stale. Without it the plant goes to its fallback or safe input. Check the plant, and "
        "start `msmpc run` again: this page then recovers by itself.",
    )


def notices(status: DaemonStatus) -> list[Notice]:
    """Return all that is amiss in a loop whose controller answers, the gravest first."""
    found = list(_of_loop(status))
    if status.last is not None:
        found += [*_of_sensors(status.last, status), *_of_control(status.last, status)]
    return sorted(found, key=lambda notice: LEVELS.index(notice.level))


def is_broken(limit: LimitStatus) -> bool:
    """Return whether a limit has lately been violated more often than chance explains."""
    allowed, count = 1 - limit.probability, limit.read_lately
    return limit.violated_lately > count * allowed + _CHANCE * (count * allowed * limit.probability) ** 0.5 + 1


def _of_loop(status: DaemonStatus) -> Iterator[Notice]:
    if status.shutdown:
        now, earlier = "is beyond its shutdown limit", "has passed its shutdown limit, and is back inside"
        causes = [f"{name} {now if still else earlier}." for name, still in tripped(status).items()]
        advice = "The safe input is sent. Find the cause, and clear the shutdown once the readings are inside."
        yield Notice("alarm", "Shutdown", " ".join([*causes, advice]), "clear")
    if status.last is None:
        yield Notice("warning", "No samples yet", f"{_sentence(silence(status))} Check that the plant is running.")
    elif silence(status):
        advice = "All values are stale, since no samples arrive. Check the plant's program and the network."
        yield Notice("alarm", "The plant is silent", advice)
    if status.ignored:
        yield Notice("alarm", "The plant ignores this controller", _sentence(status.ignored))
    if status.shadow:
        yield Notice("note", "Shadow", "The controller computes and logs, but sends nothing.")
    if status.mode == "track":
        advice = f"Something else drives the inputs, as the {status.mode_source} asks."
        yield Notice("note", "Track", advice + " Set the mode to auto to take over." * (status.mode_source != "plant"))


def _of_sensors(step: Step, status: DaemonStatus) -> Iterator[Notice]:
    if step.distrusted:
        advice = "Its reading does not answer the inputs. Check the sensor and the actuators, and then trust it again."
        yield Notice("alarm", f"Sensor not trusted: {listed(step.distrusted)}", advice, "trust")
    if lost := [name for name in step.lost if name not in step.distrusted]:
        advice = "With no usable reading, its limits are kept only by prediction. Check the sensor and its wiring."
        yield Notice("alarm", f"Sensor lost: {listed(lost)}", advice)
    if missing := [name for name in unread(status) if name not in (*lost, *step.distrusted)]:
        yield Notice("warning", f"Sensor gives no reading: {listed(missing)}", "Check the sensor and its wiring.")
    if stray := astray(status):
        advice = "The plant does not apply what is sent. Check the actuator, and the network for delay or loss."
        yield Notice("warning", f"Actuator does not follow: {listed(stray)}", advice)
    if step.frozen:
        advice = "The reading stands still while its prediction moves. Check the sensor."
        yield Notice("warning", f"Sensor frozen: {listed(step.frozen)}", advice)
    if step.readbacks:
        advice = "The plant follows the commands, so they are used in its place. Check the read-back."
        yield Notice("warning", f"Read-back stuck: {listed(step.readbacks)}", advice)
    if step.probed:
        advice = "Its reading has not followed the inputs, so they are held back until it does."
        yield Notice("note", f"Testing the sensor of {step.probed}", advice)


def _of_control(step: Step, status: DaemonStatus) -> Iterator[Notice]:
    cause = _sentence(status.health_cause)
    if step.cause == "blind":
        advice = "Control cannot go on without readings. It resumes when they do. Check the sensors."
        yield Notice("alarm", "Blind: the safe input is sent", advice)
    elif step.status == "safe" and step.cause != "shutdown":
        advice = "Neither the solver nor the regulator finds an input. Look for an absurd reading or setting."
        yield Notice("alarm", "No plan: the safe input is sent", advice)
    elif status.trend_status[-_RECENT_ROWS:].count("fallback") >= _OFTEN:
        advice = "The regulator stands in, and may overshoot a limit. Give a larger --budget or a quieter computer."
        yield Notice("warning", "Solves do not finish", advice)
    if step.suffering:
        yield Notice("warning", "Control is poor", f"{cause} Check the actuators and sensors.".strip())
    if step.health != "ok":
        remedy = "Log a new experiment and design again, or run with --adapt."
        advice = f"{cause} {'See what Adaptation is doing about it.' if status.adaptation else remedy}".strip()
        yield Notice("warning", "The plant has drifted from its model", advice)
    if broken := [limit.name for limit in status.limits if is_broken(limit)]:
        advice = "Look for a load that is too large, or an input at its bound or in manual."
        yield Notice("warning", f"Violated too often lately: {listed(broken)}", advice)


def _sentence(text: str) -> str:
    return text and f"{text[0].upper()}{text[1:].removesuffix('.')}."
