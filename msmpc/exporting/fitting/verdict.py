"""Fitting an export to a board: the budget that its period allows, or else the settings that would make it fit."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

from controller.wording import listed
from msmpc.exporting.build import Export, Fit
from msmpc.exporting.cost import Footprint
from msmpc.exporting.fitting.comparison import LoopComparison, Yardstick
from msmpc.exporting.fitting.hardware import Hardware
from msmpc.exporting.fitting.savings import SAVINGS, Variant
from protocol.errors import MsmpcError

_CYCLES = 2  # that an instruction may take on a Cortex-M4F, as a load does
_SHARES = (1 / _CYCLES, 0.75, 1.0)  # of the period. The bound stays under the first that controls as well
_SPARE = 0.01  # of the memory, since a design with other settings is tuned afresh, and its tables may grow a little
_SHOWN = 3  # remedies
_TIGHT = (
    "the bound is over half the period's cycles, and an instruction can take two cycles or more, so the slowest steps "
    "may overrun. Time them on the board."
)


@dataclass(frozen=True)
class _Remedy:
    """A variant that fits the board with this budget, and how it controls."""

    variant: Variant
    budget: int
    cost: Footprint
    comparison: LoopComparison


def fitted(given: Variant, prefix: str, budget: int | None, hardware: Hardware) -> Export:
    """Return an export that fits the board, or raise MsmpcError with the settings that would give one.

    Without a ``budget``, it is lowered as far as the period needs, if the loop then controls about as well.
    """
    export, comparison = given.firmware.export(prefix, budget), None
    search = _Search(given, export.tuning.tables.c.budget, hardware)
    if budget is None and _CYCLES * export.cost.instructions > hardware.cycles:
        lower = search.lower_budget
        if lower is not None and lower.budget < search.most and lower.comparison.is_as_good:
            export, comparison = given.firmware.export(prefix, lower.budget), lower.comparison
    shares = hardware.shares(export.cost)
    if lacking := [text for text, share in shares if share > 1]:
        cause = f"the controller does not fit the board, so nothing is written. It needs {'; and '.join(lacking)}."
        raise MsmpcError("\n".join([cause, *search.advice()]))
    if budget is not None and export.trial.late:
        comparison = search.yardstick.compare(given.firmware.controller(budget))
    fit = Fit(
        uses=f"it fits, with {'; '.join(text for text, _ in shares)}" if shares else "",
        loop=f"beside an ample budget, {comparison}" if comparison else "",
        lowered=budget is None and comparison is not None,
        warning=_TIGHT if _CYCLES * export.cost.instructions > hardware.cycles else "",
    )
    return replace(export, fit=fit)


class _Search:
    """The search for variants that fit the board with a budget of at most ``most``."""

    def __init__(self, given: Variant, most: int, hardware: Hardware) -> None:
        self._given, self.most, self._hardware = given, most, hardware
        self._least: list[Footprint] = []  # of each variant that was tried, at the smallest budget

    @cached_property
    def yardstick(self) -> Yardstick:
        return Yardstick(self._given.design)

    @cached_property
    def lower_budget(self) -> _Remedy | None:
        """The remedy that changes nothing but the budget, if there is one."""
        return self._mildest([self._given])

    def advice(self) -> list[str]:
        """Return a line for each remedy, from the best on, or one that says how near any setting comes."""
        remedies = [remedy for remedy in self._remedies() if remedy.comparison.factor < inf]
        remedies.sort(key=lambda remedy: (not remedy.comparison.keeps_limits, round(remedy.comparison.factor, 2)))
        if remedies:
            return [
                "Each of these would make it fit:",
                *(f"  {self._in_words(remedy)}" for remedy in remedies[:_SHOWN]),
            ]
        least = [min(getattr(cost, name) for cost in self._least) for name in ("flash", "ram", "instructions")]
        needs = "{:,} bytes of flash, {:,} of RAM and {:,} instructions a step".format(*least)
        return [
            "No setting makes it fit and still control the plant. With the shortest control.horizon and --budget 1, "
            f"it needs at least {needs}. Take a larger board, or design with fewer signals, a lower model.order or a "
            "longer data.period."
        ]

    def _remedies(self) -> Iterator[_Remedy]:
        """Yield what a lower budget does, and each setting alone. If none of those fits, add them up until they do."""
        if self.lower_budget is not None:
            yield self.lower_budget
            if self.lower_budget.comparison.is_as_good:
                return
        alone = [remedy for saving in SAVINGS if (remedy := self._mildest([*saving(self._given)]))]
        yield from alone
        variant = self._given
        for saving in () if alone or self.lower_budget else SAVINGS:
            steps = [*saving(variant)]
            if variant is not self._given and (remedy := self._mildest(steps)):
                yield remedy
                return
            variant = steps[-1] if steps else variant

    def _mildest(self, steps: list[Variant]) -> _Remedy | None:
        """Return the remedy of the first variant that fits. The last is the leanest."""
        if not steps or not self._fits(steps[-1]):
            return None
        variant = next(filter(self._fits, steps))
        firmware, budgets, remedy = variant.firmware, range(1, self.most + 1), None
        for most in (share * self._hardware.cycles for share in _SHARES):
            budget = bisect_left(budgets, most, key=lambda work: firmware.footprint(work).instructions)
            if budget and (remedy is None or (budget > remedy.budget and not remedy.comparison.is_as_good)):
                comparison = self.yardstick.compare(firmware.controller(budget))
                remedy = _Remedy(variant, budget, firmware.footprint(budget), comparison)
        return remedy

    def _fits(self, variant: Variant) -> bool:
        least, room, share = variant.firmware.footprint(1), self._hardware, 1 - _SPARE * bool(variant.keys)
        self._least.append(least)
        return least.flash <= share * room.flash and least.ram <= share * room.ram and least.instructions < room.cycles

    def _in_words(self, remedy: _Remedy) -> str:
        options = [*remedy.variant.options, *[f"--budget {remedy.budget}"] * (remedy.budget < self.most)]
        steps = [f"design with {listed(remedy.variant.keys)}"] * bool(remedy.variant.keys)
        steps += [f"export with {' '.join(options)}"] * bool(options)
        uses = "; ".join(text for text, _ in self._hardware.shares(remedy.cost))
        return f"{', and '.join(steps)}: {remedy.comparison}. It then needs {uses}."
