"""The stress trials' result, for a person."""

from collections.abc import Iterator

from controller.problem.tables import Tolerance
from controller.synthesis.tolerance import in_words
from controller.wording import counted, listed, quoted
from msmpc.reports.tables import aligned
from msmpc.verify.stress.result import StressResult
from msmpc.verify.stress.trials import StressTrial

_NAMED = 3  # failures that get a sentence each
_KINDS = {"setpoint": "set-point steps", "load": "load steps", "overload": "overloads", "rest": "left alone"}
_UPSETS = {
    "start": "from the start",
    "setpoint": "after a step of the set-point of {}",
    "load": "after a load step that pushes {}",
    "overload": "in an overload that pushes {}",
    "rest": "even when it is left alone",
}
_OUTCOMES = {
    "oscillation": "the loop keeps swinging",
    "ran_away": "the plant runs away",
    "offset": "the loop stays off a set-point or beyond a limit",
    "wrong_way": "an input goes the wrong way",
    "no_recovery": "the loop does not recover",
}


def stress_table(stress: StressResult) -> list[str]:
    """Return the lines that say which plants were tried, and how each kind of trial ended."""
    plants = "the model, with no tolerance"
    if stress.plants > 1:
        corners = counted(stress.plants - 1, "corner")
        plants = f"the model and {corners} of its tolerance: {_spelled(stress.tolerance, stress)}"
    rows = [["trial", "tried", "settled", "approaching", "failed"]]
    for kind, name in _KINDS.items():
        # A loop that is left alone from the start is tried for the same thing.
        trials = [one for one in stress.trials if kind == ("rest" if one.kind == "start" else one.kind)]
        settled, approaching = (sum(one.outcome == outcome for one in trials) for outcome in ("settled", "approaching"))
        if trials:
            rows.append([name, *map(str, (len(trials), settled, approaching, len(trials) - settled - approaching))])
    return [f"Stress trials on {plants}", "", *aligned(rows).split("\n")]


def stress_failures(stress: StressResult | None) -> Iterator[str]:
    """Yield a sentence for each of the first failures, and then what to do."""
    if stress is None or not (failed := [trial for trial in stress.trials if trial.verdict == "fail"]):
        return
    for trial in failed[:_NAMED]:
        upset = _UPSETS[trial.kind].format(quoted(trial.subject or "") if trial.kind == "setpoint" else trial.subject)
        yield f"{_plant(trial)}, {_OUTCOMES[trial.outcome]} {upset}."
    if len(failed) > _NAMED:
        yield f"{counted(len(failed) - _NAMED, 'more stress trial')} failed, which --json lists."
    if not stress.tuned:
        yield 'The plan law is not tuned for a tolerance. Design with promise = "loop", or raise move_weight.'
    elif all(map(_is_model, failed)):
        yield "Check that the inputs' range and max_move can hold the plant, or raise move_weight."
    else:
        yield "Slow the loop with settling_time or move_weight, or state a [tolerance] that the plant will keep to."


def stress_notes(stress: StressResult | None) -> Iterator[str]:
    """Yield a note on each thing that was not tried."""
    if stress is None:
        return
    tried, wanted = (_spelled(tolerance, stress) for tolerance in (stress.tolerance, stress.wanted))
    if tried != wanted:
        yield f"note: the loop could not be tuned for the tolerance that was wanted ({wanted}), so that was not tried."
    if stress.unstable_model:
        yield "note: no overload was tried, since the model is unstable and no controller could bring it back."


def _spelled(tolerance: Tolerance, stress: StressResult) -> str:
    return in_words(tolerance, len(stress.trials[0].gains))


def _is_model(trial: StressTrial) -> bool:
    return not trial.delay and set(trial.gains.values()) == {1.0}


def _plant(trial: StressTrial) -> str:
    if _is_model(trial):
        return "On the model itself"
    factors, changes = set(trial.gains.values()), []
    if len(factors) > 1:
        changes = [f"{gain:.3g} times the gain of {quoted(name)}" for name, gain in trial.gains.items()]
    elif factors != {1.0}:
        changes = [f"{factors.pop():.3g} times the gain"]
    return f"With {listed(changes + [f'{trial.delay:.4g} s more delay'] * bool(trial.delay))}"
