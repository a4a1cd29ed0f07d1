"""The result of the stress trials as text."""

from collections.abc import Iterator

from controller.problem.tables import Tolerance
from controller.synthesis.tolerance import in_words
from controller.wording import counted, listed, quoted
from msmpc.terminal.tables import aligned
from msmpc.verification.grades import Verdict
from msmpc.verification.stress.result import StressResult
from msmpc.verification.stress.trials import StressTrial

_KINDS = {
    "start": "starts",
    "setpoint": "set-point steps",
    "load": "load steps",
    "overload": "overloads",
    "rest": "left alone",
}
_OUTCOMES = {
    "sluggish": "the loop is very slow to remove the error",
    "ringing": "the loop rings for a long time",
    "oscillation": "the loop keeps swinging",
    "ran_away": "the plant runs away",
    "offset": "the loop stays off a set-point or beyond a limit",
    "wrong_way": "an input goes the wrong way",
    "no_recovery": "the loop does not recover",
}


def stress_table(stress: StressResult) -> list[str]:
    """Return the lines that say which plants were tried, and how each kind of trial ended."""
    heading = ["Stress trials on the model, with no tolerance"]
    if stress.plants > 1:
        corners = counted(stress.plants - 1, "corner")
        heading = [f"Stress trials on the model and {corners} of its tolerance:", _spelled(stress.tolerance, stress)]
    rows = [["trial", "tried", "passed", "undecided", "failed"]]
    for kind, name in _KINDS.items():
        if verdicts := [trial.verdict for trial in stress.trials if trial.kind == kind]:
            rows.append([name, str(len(verdicts)), *(str(verdicts.count(v)) for v in ("pass", "undecided", "fail"))])
    return [*heading, "", *aligned(rows).split("\n")]


def stress_reasons(stress: StressResult | None, verdict: Verdict) -> Iterator[str]:
    """Yield a sentence for each way in which trials came to this verdict, and then what to do."""
    if stress is None or not (found := [trial for trial in stress.trials if trial.verdict == verdict]):
        return
    for outcome in dict.fromkeys(trial.outcome for trial in found):
        first, *others = (trial for trial in found if trial.outcome == outcome)
        more = f", and in {counted(len(others), 'other stress trial')}" if others else ""
        yield f"{_plant(first)}, {_OUTCOMES[outcome]} {_upset(first)}{more}."
    outcomes = {trial.outcome for trial in found}
    if "sluggish" in outcomes:
        yield "For more feedback against loads, leave out any move_weight and keep the default [tolerance]."
    if "ringing" in outcomes:
        yield "A small error of the model could make a loop that rings unstable."
    if outcomes != {"sluggish"}:
        yield _remedy(stress, [trial for trial in found if trial.outcome != "sluggish"])


def stress_notes(stress: StressResult | None) -> Iterator[str]:
    """Yield a note on each thing that was not tried."""
    if stress is None:
        return
    tried, wanted = (_spelled(tolerance, stress) for tolerance in (stress.tolerance, stress.wanted))
    if tried != wanted:
        yield f"note: the loop could not be tuned for the default tolerance ({wanted}), so that was not tried."
    if stress.unstable_model:
        yield "note: no overload was tried, since the model is unstable and no controller could bring it back."


def _remedy(stress: StressResult, found: list[StressTrial]) -> str:
    if stress.tuned_for is None:
        return 'Design with promise = "loop", which is tuned for a tolerance, or raise move_weight.'
    if any(map(_is_model, found)):
        return "Check that the inputs' range and max_move can hold the plant, or raise move_weight."
    if stress.tuned_for != stress.tolerance:
        tuned = _spelled(stress.tuned_for, stress)
        return f"The loop is tuned only for {tuned}. Leave out any move_weight, sample faster, or narrow [tolerance]."
    return "Slow the loop with settling_time or move_weight, or narrow [tolerance] if the plant will change less."


def _spelled(tolerance: Tolerance, stress: StressResult) -> str:
    return in_words(tolerance, len(stress.trials[0].gains))


def _upset(trial: StressTrial) -> str:
    if trial.setpoint is not None:
        subject = f"the set-point of {quoted(trial.subject or '')}"
        value = f"{trial.setpoint:.4g}" + " (beyond the limit, which the output then rides)" * trial.beyond_limit
        if trial.kind == "start":
            return f"when the controller starts with {subject} at {value}"
        return f"after a step of {subject} to {value}"
    return {
        "start": "from the start",
        "load": f"after a load step that pushes {trial.subject}",
        "overload": f"in an overload that pushes {trial.subject}",
        "rest": "even when it is left alone",
    }[trial.kind]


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
