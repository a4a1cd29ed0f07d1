"""The whole explanation of one step."""

from controller.explain.backoffs import explain_backoffs
from controller.explain.moves import explain_moves
from controller.explain.offsets import explain_offsets
from controller.explain.results import Why
from controller.explain.twin import Twin


def why(twin: Twin) -> Why:
    """Explain the last step that the twin has followed: its moves, its outputs' offsets and its back-offs."""
    step = twin.step
    assert step is not None
    return Why(step.n, step.k, step.t, explain_moves(twin), explain_offsets(twin), explain_backoffs(twin))
