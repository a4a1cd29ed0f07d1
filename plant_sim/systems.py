"""The discrete matrices of a SciPy or python-control system. Neither package is imported: attributes tell the kind."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy.linalg import block_diag, expm, matrix_balance

from plant_sim.motion import Array
from protocol.errors import InputError
from protocol.wire.fitting import PERIOD_TOLERANCE

_NEGLIGIBLE = (1e-7, 1e-10, 1e-13)  # relative sizes below which a direction is taken for rounding, tried in turn
_SAME = 1e-7  # the relative change of a frequency response that a reduction may cause

Realisation = tuple[Array, Array, Array, Array]  # A, B, C and D


def is_system(candidate: object) -> bool:
    """Return whether the object looks like a system of SciPy or python-control, even one that would be refused."""
    described = any(hasattr(candidate, name) for name in ("A", "num", "gain", "ninputs"))
    return described and hasattr(candidate, "dt") and not hasattr(candidate, "read")  # the user's own may have A too


def discrete_matrices(
    system: Any, period: float, drives: Collection[str], outputs: Collection[str], argument: str = "plant"
) -> tuple[Array, Array, Array]:
    """Return A, B and C of ``x[k+1] = A x[k] + B v[k]`` and ``y[k] = C x[k]``, with ``v`` held over each period.

    ``drives`` and ``outputs`` name the system's inputs and outputs in order, and ``argument`` names it in an error.
    A reading is taken before the input changes. So the direct term D of a continuous system acts on the input of the
    period before, which becomes a state, and a discrete system with a direct term is refused.
    """
    try:
        A, B, C, D = _realisation(system, period)
        _check_size(B.shape[1], drives, "input", "the problem's inputs and then its disturbances")
        _check_size(len(C), outputs, "output", "the problem's outputs")
        if not system.dt:
            A, B, C = _sampled(A, B, C, D)
        elif system.dt is not True and not abs(system.dt - period) <= PERIOD_TOLERANCE * period:
            raise InputError(
                f"its sampling time is {system.dt:g} s, but the period is {period:g} s. Give a continuous system, or "
                "one that is sampled at the period."
            )
        elif D.any():
            raise InputError(
                "it is discrete and D is not zero, so a reading would depend on the input that answers it. Give the "
                "continuous system, discretise it with a zero-order hold, or delay it by one step."
            )
        if not (B.any() and C.any()):
            raise InputError("no input has any effect on an output. Check its matrices or its numerators.")
        if not all(np.isfinite(matrix).all() for matrix in (A, B)):
            raise InputError(f"its numbers overflow within one period of {period:g} s. Check their signs and units.")
    except InputError as error:
        raise InputError(f"{argument}: {error}") from None
    return A, B, C


def _check_size(size: int, names: Collection[str], kind: str, order: str) -> None:
    if size != len(names):
        raise InputError(
            f"the system has {size} {kind}{'s' * (size != 1)}. Give it {len(names)}, for {order}: {', '.join(names)}."
        )


def _realisation(system: Any, period: float) -> Realisation:
    """Return the system's matrices. A continuous system's unit of time becomes the period."""
    if not is_system(system) or not any(hasattr(system, name) for name in ("A", "num", "gain")):
        raise InputError(
            f"{type(system).__name__} is not a linear system. Give a state-space model or a transfer function of "
            "scipy.signal or python-control."
        )
    unit = 1.0 if system.dt else period
    if hasattr(system, "A"):
        A, B, C, D = (np.atleast_2d(_real(getattr(system, name))) for name in "ABCD")
        order = len(A) if A.size else 0
        return unit * A.reshape(order, order), unit * B.reshape(order, D.shape[1]), C.reshape(len(D), order), D
    system = system if hasattr(system, "num") else system.to_tf()
    if hasattr(system, "ninputs"):
        pairs = [list(zip(*row, strict=True)) for row in zip(system.num, system.den, strict=True)]
    else:  # SciPy's has one input, and a numerator for each output
        pairs = [[(numerator, system.den)] for numerator in np.atleast_2d(system.num)]
    return _joined([[_companion(_real(num), _real(den), unit) for num, den in row] for row in pairs], bool(system.dt))


def _real(numbers: Any) -> Array:
    array = np.real_if_close(numbers)
    if np.iscomplexobj(array) or not np.isfinite(array).all():
        raise InputError("the system holds a number that is complex or not finite. Give real coefficients.")
    return np.array(array, dtype=float)


def _companion(numerator: Array, denominator: Array, unit: float) -> Realisation:
    """Realise one transfer function, with ``unit`` seconds as the unit of time."""
    numerator, denominator = np.trim_zeros(numerator, "f"), np.trim_zeros(denominator, "f")
    if not len(numerator):
        denominator = np.ones(1)
    if len(numerator) > len(denominator):
        raise InputError("a transfer function is improper: it has more zeros than poles. Add the lags that it lacks.")
    order = len(denominator) - 1
    scale = unit ** np.arange(order + 1) / denominator[0]
    numerator, denominator = scale * np.pad(numerator, (order + 1 - len(numerator), 0)), scale * denominator
    A = np.eye(order, k=-1)
    A[:1] = -denominator[1:]
    return A, np.eye(order, 1), (numerator - numerator[0] * denominator)[None, 1:], numerator[None, :1]


def _joined(entries: list[list[Realisation]], discrete: bool) -> Realisation:
    """Return a minimal realisation of a matrix of transfer functions.

    Otherwise an integrator or an unstable pole that two entries share would be there twice, and no feedback could
    hold both copies.
    """
    A = block_diag(*(entry[0] for row in entries for entry in row))
    B = np.vstack([block_diag(*(entry[1] for entry in row)) for row in entries])
    C = block_diag(*(np.hstack([entry[2] for entry in row]) for row in entries))
    D = np.block([[entry[3] for entry in row] for row in entries])
    if not len(A):
        return A, B, C, D
    A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    B, C = B / scale[:, None], C * scale
    if D.size == 1:
        return A, B, C, D
    A, B, C = _minimal(A - discrete * np.eye(len(A)), B, C)  # slow discrete poles differ only in their distance from 1
    return A + discrete * np.eye(len(A)), B, C, D


def _minimal(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Drop the states that cannot be reached or seen, as far as that leaves each frequency response the same."""
    points = np.exp(1j) * np.abs(np.linalg.eigvals(A)).clip(1e-4)

    def responses(A: Array, B: Array, C: Array) -> Array:
        return np.array([C @ np.linalg.solve(point * np.eye(len(A)) - A, B) for point in points])

    whole = responses(A, B, C)
    sizes = np.abs(whole).max(axis=0)
    sizes = np.where(sizes > 0, sizes, np.minimum.outer(sizes.max(axis=1), sizes.max(axis=0)))
    for negligible in _NEGLIGIBLE:
        reached = _reachable(A, B, negligible)
        basis = reached @ _reachable(reached.T @ A.T @ reached, (C @ reached).T, negligible)
        reduced = basis.T @ A @ basis, basis.T @ B, C @ basis
        if len(reduced[0]) < len(A) and (np.abs(responses(*reduced) - whole) <= _SAME * sizes).all():
            return reduced
    return A, B, C


def _reachable(A: Array, B: Array, negligible: float) -> Array:
    """Return an orthonormal basis of the states that the columns of B reach by more than a ``negligible`` share."""
    basis, pending = np.zeros((len(A), 0)), [(column, np.linalg.norm(column)) for column in B.T]
    while pending:
        direction, size = pending.pop(0)
        for _ in range(2):  # once more, for what rounding has left
            direction = direction - basis @ (basis.T @ direction)
        if (length := np.linalg.norm(direction)) > negligible * size:
            basis = np.column_stack([basis, direction / length])
            pending.append((A @ basis[:, -1], np.linalg.norm(A)))
    return basis


def _sampled(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array]:
    """Discretise with a zero-order hold over one unit of time. Each input with a direct term gets a state."""
    order, drives = B.shape
    with np.errstate(all="ignore"):
        flow = expm(np.block([[A, B], [np.zeros((drives, order + drives))]]))[:order]
    direct = D.any(axis=0)
    A = block_diag(flow[:, :order], np.zeros((direct.sum(), direct.sum())))
    return A, np.vstack([flow[:, order:], np.eye(drives)[direct]]), np.hstack([C, D[:, direct]])
