"""The chance constraints of a problem, as one list in the user's units."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from controller.problem.input_set import is_input_limit
from controller.problem.tables import Limit, Output, Problem


@dataclass(frozen=True)
class ChanceLimit:
    """The limit ``low <= sum(coefficient * output) <= high``, with its probability. One end may be infinite."""

    name: str  # such as "x3 <= 0.05"; unique in its problem
    coefficients: dict[str, float]
    low: float
    high: float
    probability: float
    priority: int = 1

    @property
    def two_sided(self) -> bool:
        return math.isfinite(self.low) and math.isfinite(self.high)

    @property
    def sides(self) -> list[tuple[float, float]]:
        """Each finite end as a one-sided limit ``(sign, bound)``, meaning ``sign * sum <= bound``."""
        return [(sign, bound) for sign, bound in ((1.0, self.high), (-1.0, -self.low)) if math.isfinite(bound)]


def chance_limits(problem: Problem) -> tuple[ChanceLimit, ...]:
    """Return the outputs' own limits, then the ``[[limits]]`` over outputs."""
    tables: list[tuple[dict[str, float], Output | Limit]] = [({name: 1.0}, y) for name, y in problem.outputs.items()]
    tables += [(limit.coefficients, limit) for limit in problem.limits if not is_input_limit(problem, limit)]
    limits: dict[str, ChanceLimit] = {}
    for coefficients, table in tables:
        probability = problem.control.probability if table.probability is None else table.probability
        used = {name: value for name, value in coefficients.items() if value}
        for low, high in _ranges(table):
            name = spell_limit(used, low, high)
            if name in limits:
                name += f" (limit {len(limits) + 1})"
            limits[name] = ChanceLimit(name, used, low, high, probability, table.priority)
    return tuple(limits.values())


def width(limit: ChanceLimit, limits: tuple[ChanceLimit, ...]) -> float:
    """Return the distance between the tightest lower and upper limit on the same sum; infinite if either is absent."""
    alike = [other for other in limits if other.coefficients == limit.coefficients]
    return min(other.high for other in alike) - max(other.low for other in alike)


def _ranges(table: Output | Limit) -> Iterator[tuple[float, float]]:
    if table.two_sided and table.min is not None and table.max is not None:
        yield table.min, table.max
        return
    if table.min is not None:
        yield table.min, math.inf
    if table.max is not None:
        yield -math.inf, table.max


def spell_limit(coefficients: dict[str, float], low: float, high: float) -> str:
    """Spell a limit on a sum of signals, as in ``a - 2 b <= 5``."""
    terms = [
        f"{'-' if value < 0 else '+'} {'' if abs(value) == 1 else f'{abs(value):g} '}{name}"
        for name, value in coefficients.items()
    ]
    total = " ".join(terms).removeprefix("+ ")
    if high == math.inf:
        return f"{total} >= {low:.10g}"
    return f"{total} <= {high:.10g}" if low == -math.inf else f"{low:.10g} <= {total} <= {high:.10g}"
