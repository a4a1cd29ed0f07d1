"""The history of changes that the status shows: the operator's requests, and values from the plant and the schedule."""

from collections import deque
from time import time

from controller.daemon.operator.messages import PastChange, Request
from controller.parameters.layers import Updates
from controller.parameters.names import assignments
from controller.runlog import Step
from controller.wording import printable

# They are kept apart, so that a plant which ramps a set-point does not push the operator's changes out.
KEPT_REQUESTS, KEPT_UPDATES = 40, 10
_LONGEST_TEXT = 300


class ChangeHistory:
    """Remembers the latest changes since the daemon started."""

    def __init__(self) -> None:
        self._requests: deque[PastChange] = deque(maxlen=KEPT_REQUESTS)
        self._updates: deque[tuple[float, Step, str, dict[str, float]]] = deque(maxlen=KEPT_UPDATES)

    def note_request(self, request: Request, last: Step | None, refusal: str | None) -> None:
        """Note a request that was carried out or refused after the step ``last``."""
        n, t = (last.n + 1, last.t) if last else (0, None)
        refused = refusal and _shortened(refusal)
        self._requests.append(PastChange(time(), n, t, "operator", _shortened(described(request)), refused))

    def note_updates(self, step: Step, updates: Updates) -> None:
        """Note the numbers from the plant and the schedule that took effect at a step. Previews are left out."""
        for source in ("plant", "schedule"):
            values = {name: value for name, (value, by) in updates.items() if by == source and type(value) is float}
            if values:
                self._updates.append((time(), step, source, values))

    def changes(self) -> list[PastChange]:
        """Return the changes, oldest first."""
        others = [
            PastChange(when, step.n, step.t, source, _shortened(f"set {assignments(values)}"))
            for when, step, source, values in self._updates
        ]
        return sorted([*self._requests, *others], key=lambda change: (change.n, change.time))


def described(request: Request) -> str:
    """Spell what a request asks for, as in ``set T=50 and the mode to auto``."""
    parts = [
        assignments({**request.setpoints, **request.parameters}),
        f"the mode to {request.mode}" * bool(request.mode),
        f"the dither to {assignments(request.dither)}" * bool(request.dither),
    ]
    settings = f"set {' and '.join(filter(None, parts))}" if any(parts) else ""
    if request.type == "set":
        return settings or "set nothing"
    kinds = {
        "reset": "reset to the design's parameters",
        "reload": "reload the design",
        "reject": "reject the proposal",
    }
    what = kinds.get(request.type, request.type)
    return f"{what}, and {settings}" if settings else what


def _shortened(text: str) -> str:
    return printable(text[:_LONGEST_TEXT]) + "..." * (len(text) > _LONGEST_TEXT)
