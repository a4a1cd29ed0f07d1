"""Writing the text of a first problem file, with each setting explained and the optional ones offered in comments."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from controller.arrays import Vector
from controller.data.diagnosis.excitation import few_levels
from controller.problem import size_limits
from controller.wording import counted, toml_key, toml_string
from msmpc.formats.problemfile import UNCONFIRMED

Offer = tuple[Any, str]  # a key's value unless one is given, or None to leave it out; and its comment

_UNKNOWN_UNIT = 'the log does not say, so set this: "ns", "us", "ms", "s" or "d"'
_HEAD = """\
# Check which columns are inputs (what the controller sets), outputs and measured disturbances,
# then set the limits and set-points. All values are in the log's own units.
"""


@dataclass(frozen=True)
class SignalDraft:
    """One signal of a first problem, with its logged values and its settings."""

    name: str
    role: str
    reason: str
    values: Vector  # the finite ones
    settings: dict[str, Any]


@dataclass
class Draft:
    """All that a first problem file says."""

    data: dict[str, Any]
    signals: list[SignalDraft]
    unused: list[str]
    rows: int
    period: float | None = None  # the log's own
    time_label: str = ""  # names the time column in a message
    has_unit: bool = True  # whether the file says what its times are in
    unconfirmed: str | None = None  # the key of `data` whose value the log does not support
    question: str | None = None  # about that key, if `design` will insist on an answer
    limits: list[dict[str, Any]] = field(default_factory=list)
    control: dict[str, Any] = field(default_factory=dict)


def draft_text(draft: Draft) -> str:
    """Return a draft as the text of a TOML file."""
    inputs, outputs = ([signal for signal in draft.signals if signal.role == role] for role in ("input", "output"))
    parts = [_HEAD, _data_table(draft)]
    tracked = [] if any("setpoint" in y.settings for y in outputs) else [y.name for y in outputs[: len(inputs)]]
    parts += [_signal_table(signal, signal.name in tracked) for signal in draft.signals]
    parts += filter(None, ["".join(f"# Not used: {column}\n" for column in draft.unused)])
    parts += ["[[limits]]\n" + _settings(limit, {}) for limit in draft.limits]
    example = _line("# [[limits]]", "a weighted sum: over outputs a chance constraint, over inputs a hard one")
    parts.append(f"{example}# coefficients = {{ {toml_key(outputs[-1].name)} = 1.0 }}\n# max = 1.0\n")
    model = {
        "order": ("auto", "or a number of states"),
        "estimator": ("auto", 'or "gls", "ols", "propagated"'),
        "nonlinear": ("auto", "or false, for a linear model whatever the log shows"),
    }
    parts.append("[model]\n" + _settings({key: value for key, (value, _) in model.items()}, model))
    longest = size_limits.longest_horizon(len(draft.signals) - len(outputs), len(outputs))
    settling = float(f"{50 * (draft.period or 1):.3g}")
    control = {
        "horizon": (20, "steps to look ahead; the default follows the plant's speed"),
        "settling_time": (settling, "seconds: slower than the default, or as much faster as the tolerance allows"),
        "probability": (None, "with which each limit on an output holds"),
        "tightening": (None, 'or "predictive", "ellipsoid", "nominal"'),
        "budget": (0.005, "seconds from sample to answer; default: a tenth of the period"),
    }
    given = {"probability": 0.9, "tightening": "halfspace"} | ({"horizon": longest} if longest < 20 else {})
    tolerance: dict[str, Offer] = {
        "gain": (1.5, "the loop is tuned for every gain up or down by this factor; 1 for none"),
        "imbalance": (0.2, "and for each input's gain, apart from the others'"),
        "delay": (float(f"{draft.period or 1:.6g}"), "and for more dead time; default: half the model's, or a period"),
    }
    parts.append("[tolerance]\n" + _settings({}, tolerance))
    return "\n".join([*parts, "[control]\n" + _settings(given | draft.control, control)])


def _settings(given: dict[str, Any], offers: dict[str, Offer]) -> str:
    """Write the keys that are given, and as comments the others that are offered."""
    text = "".join(f"{key} = {_spelled(value)}\n" for key, value in given.items() if key not in offers)
    for key, (value, comment) in offers.items():
        if key in given or value is not None:
            text += _line(f"{'' if key in given else '# '}{key} = {_spelled(given.get(key, value))}", comment)
    return text


def _line(setting: str, comment: str) -> str:
    return f"{setting:<28} # {comment}\n" if comment else f"{setting}\n"


def _spelled(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_spelled, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{toml_key(key)} = {_spelled(item)}' for key, item in value.items())} }}"
    return toml_string(value) if isinstance(value, str) else str(value).lower()


def _data_table(draft: Draft) -> str:
    files, is_timed = draft.data["file"], "time" in draft.data
    period = "seconds; default: the log's own. A faster log is resampled" if is_timed else "the seconds between rows"
    offers: dict[str, Offer] = {
        "file": (None, "relative to this file; in a list, each log that has all signals is an experiment of its own"),
        "sheet": (None, ""),
        "tag": (None, "the column of the signals' names, and that of their values"),
        "value": (None, ""),
        "time": (None, ""),
        "time_unit": ("s" if is_timed else None, 'or "ms", "min", "h" and others; default: as the file says, else "s"'),
        "period": (float(f"{draft.period or 1:.6g}"), period),
        "on_change": (True, "a value holds until the next one, since only changes were logged"),
        "rows": ([0, draft.rows], f"use only some of the {counted(draft.rows, 'data row')}"),
    }
    if draft.unconfirmed:
        offers[draft.unconfirmed] = (
            ("ms", _UNKNOWN_UNIT) if draft.question else (None, UNCONFIRMED[draft.unconfirmed][1])
        )
    return "[data]\n" + _settings(draft.data | {"file": files if len(files) > 1 else files[0]}, offers)


def _signal_table(signal: SignalDraft, tracked: bool) -> str:
    values = signal.values if len(signal.values) else np.zeros(1)
    span = float(np.ptp(values)) or 1.0

    def rounded(level: float, digits: int = 3) -> float:
        """Round to so many digits of the signal's range."""
        return round(float(level), digits - int(np.floor(np.log10(span)))) + 0.0

    low, high = rounded(values.min()), rounded(values.min() + span)
    given = dict(signal.settings)
    offers: dict[str, Offer] = {
        "wrap": (None, "a full turn: the logged value wraps round"),
        "shift": (None, "the value in row k belongs to row k + shift"),
    }
    if signal.role == "input":
        levels = [rounded(level) for level in few_levels(values)]
        safe = min(levels, key=abs) if levels else min(max(0.0, low), high)
        bounds = "the actuator's own range" if "min" in given else "the range in the log; give the actuator's own"
        given = {"min": low, "max": high} | given
        offers |= {
            "min": (None, bounds),
            "max": (None, ""),
            "levels": (levels or None, "for an on/off or stepped actuator: the only values that it can take"),
            "max_move": (rounded(high - low if levels else span / 10), "the largest change in one step"),
            "safe": (safe, "applied when control fails; default: the value nearest 0, if that is harmless"),
            "price": (0.1, "the cost of one unit for one step"),
        }
    if signal.role == "output":
        given |= {"setpoint": rounded(values.mean())} if tracked and signal.reason.startswith("guessed") else {}
        offers |= {
            "setpoint": (rounded(values.mean()), "the value to track; without one, only the limits count"),
            "min": (low, "each limit holds with control.probability"),
            "max": (high, ""),
            "priority": (1, "when limits conflict, the higher one is kept"),
            "shutdown": (rounded(high + span / 2, 1), "above this, or outside [low, high], go safe and stay so"),
        }
    if signal.role != "input":
        fastest = float(np.abs(np.diff(values)).max(initial=0.0)) or span
        valid = [rounded(low - span, 1), rounded(high + span, 1)]
        offers |= {
            "valid": (valid, "a reading outside is a sensor's fault, and is not used"),
            "max_rate": (float(f"{3 * fastest:.2g}"), "nor is one this far from the last; here 3 times the log's most"),
        }
    return _line(f"[{toml_key(signal.role + 's', signal.name)}]", signal.reason) + _settings(given, offers)
