"""Reading a need, such as ``latency.p99<200us``."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from math import isfinite

from controller.wording import listed, nearest, quoted
from msmpc.reports.run.needs.figures import FIGURES, GRADES, LEVELS, Figure
from protocol.errors import InputError

COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "=": operator.eq,
}
_POWERS = {"": 0, "s": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9}
# The last comparison counts, since the name of a limit holds one too.
_NEED = re.compile(r"(?s)(?P<name>.*[^<>=!])(?P<comparison>[<>=!]=|[<>=])(?P<bound>[^<>=!]*)")
_NUMBER = re.compile(r"(?P<number>(\d+(\.\d*)?|\.\d+)([eE][-+]?\d{1,3})?)\s*(?P<unit>\S*)", re.ASCII)
_LONGEST = 500  # characters
_BOUNDS = {
    "time": "a time, such as 200us, 1.5ms or 2s",
    "count": "a whole number of steps, or a share such as 0.5%",
    "number": "a number from 0 on, in the output's own unit",
    "grade": listed(reversed(GRADES), "or"),
}


@dataclass(frozen=True)
class Need:
    text: str  # as it was written
    name: str  # in ``FIGURES``
    part: str  # a level, a limit or an output, if the name has one
    comparison: str
    bound: float  # in seconds, in steps, in the user's units, or as a place in ``GRADES``
    is_share: bool  # the bound of a count is a share of the steps

    @property
    def figure(self) -> Figure:
        return FIGURES[self.name]


def parse_need(text: str) -> Need:
    """Read a need, or refuse it with the list of names."""
    if len(text) > _LONGEST or not (match := _NEED.fullmatch(text.strip())):
        raise refusal(
            text, "this is not a name, a comparison and a bound. Put it in quotes, as in 'latency.p99<200us'."
        )
    name, dot, part = match["name"].strip().partition(".")
    if name not in FIGURES:
        guess = f" Did you mean {quoted(close)}?" if (close := nearest(name, FIGURES)) else ""
        raise refusal(text, f"there is no figure {quoted(name)}.{guess}")
    figure = FIGURES[name]
    if figure.part == "level" and part not in LEVELS:
        raise refusal(text, f"{name} needs a level after a dot, as in {name}.p99.")
    if dot and not (figure.part and part):
        raise refusal(text, f"nothing {'follows the dot' if figure.part else f'may follow {name}'}.")
    if (bound := _bound(figure, match["bound"].strip())) is None:
        raise refusal(text, f"{quoted(match['bound'].strip())} is not a bound for {name}. Give {_BOUNDS[figure.unit]}.")
    return Need(text.strip(), name, part, match["comparison"], *bound)


def refusal(text: str, cause: str) -> InputError:
    parts = {"": "", "level": ".LEVEL", "limit": "[.OUTPUT]", "output": "[.OUTPUT]"}
    names = ", ".join(name + parts[figure.part] for name, figure in FIGURES.items())
    return InputError(f"--require {quoted(text)}: {cause} The names are {names}; LEVEL is p50, p90, p99, p99.9 or max.")


def _bound(figure: Figure, text: str) -> tuple[float, bool] | None:
    """Return a bound, and whether it is a share. Decimal arithmetic makes 200us the very number 0.0002."""
    if figure.unit == "grade":
        return (GRADES.index(text), False) if text in GRADES else None
    if not (match := _NUMBER.fullmatch(text)):
        return None
    powers = {"time": _POWERS, "count": {"": 0, "%": -2}, "number": {"": 0}}[figure.unit]
    if match["unit"] not in powers:
        return None
    bound, is_share = float(Decimal(match["number"]).scaleb(powers[match["unit"]])), match["unit"] == "%"
    fits = isfinite(bound) and (figure.unit != "count" or (bound <= 1 if is_share else bound.is_integer()))
    return (bound, is_share) if fits else None
