"""The steps from a black-box fit and what the engineer knows, to a fit that agrees with both and its warnings."""

from collections.abc import Callable, Sequence

from controller.arrays import Matrix
from controller.data.log import Log
from controller.identify.knowledge.contradictions import contradiction_findings, contradictions
from controller.identify.knowledge.fitting import Informed, informed, transfer_fits
from controller.identify.knowledge.statements import statements_of
from controller.identify.refusals import check_dead_time
from controller.identify.surrogate.fitting import Fitted
from controller.identify.surrogate.full_model import dead_times
from controller.identify.surrogate.regularised import regularised
from controller.problem.findings import Finding
from controller.problem.known import KnownPair


def with_knowledge(
    fitted: Fitted, pairs: Sequence[KnownPair], units: Matrix, log: Log, order: int | None, tick: Callable[[], None]
) -> tuple[Informed, list[Finding]]:
    """Return a fit that keeps to the known pairs, and a warning for each statement that the log contradicts.

    ``units`` holds the gain, for each output and drive, that is 1 in scaled signals.
    """
    known, surrogate = statements_of(pairs, units, log.period), fitted.surrogate()
    delays, box = dead_times(surrogate), (regularised(fitted, surrogate) or fitted).posterior()
    transfers = transfer_fits(fitted.record, known, delays)
    found = contradictions(box, delays, known, transfers)
    estimate = informed(fitted, delays, known, transfers, order, tick)
    check_dead_time(estimate.posterior())
    return estimate, [*contradiction_findings(found, pairs, units, log)]
