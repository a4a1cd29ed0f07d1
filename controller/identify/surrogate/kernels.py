"""The recursions over rows, which NumPy cannot vectorise. Every array is C-contiguous.

The filter's matrices vary only after a start or a missing value. Row ``t`` finds its own at ``slot[t]``, and all rows
at which the filter has settled share slot 0.
"""

import numpy as np
from numba import njit

from controller.arrays import Indices, Mask, Matrix

_WORTH_BLAS = 100  # multiplications; fewer take less time than the call


@njit(cache=True)
def _inverse_root(F: Matrix, seen: Mask, root: Matrix) -> None:
    """Fill ``root`` with the inverse Cholesky factor of F's ``seen`` rows and columns, and zeros elsewhere."""
    size = len(F)
    for i in range(size):
        for j in range(size):
            root[i, j] = 0.0
        if not seen[i]:
            continue
        root[i, i] = 1.0
        pivot = F[i, i]
        for j in range(i):
            overlap = 0.0
            for k in range(j + 1):
                overlap += root[j, k] * F[k, i]
            pivot -= overlap * overlap
            for k in range(j + 1):
                root[i, k] -= overlap * root[j, k]
        scale = 1.0 / np.sqrt(max(pivot, 1e-15 * F[i, i], 1e-300))
        for k in range(i + 1):
            root[i, k] *= scale


@njit(cache=True)
def _add(target: Matrix, term: Matrix, factor: float) -> Matrix:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] += factor * term[i, j]
    return target


@njit(cache=True)
def _transpose(matrix: Matrix, result: Matrix) -> Matrix:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@njit(cache=True)
def _multiply(left: Matrix, right: Matrix, result: Matrix) -> Matrix:
    if left.size * right.shape[1] > _WORTH_BLAS:
        return np.dot(left, right, result)
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[k, j]
            result[i, j] = total
    return result


@njit(cache=True)
def riccati(
    A: Matrix, B: Matrix, C: Matrix, K: Matrix, S: Matrix, seen: Mask, hold_variance: Matrix, regular: Mask,
    settled: float, slot: Indices, excess: Matrix, gain: Matrix, root: Matrix,
) -> int:  # fmt: skip
    """Run the Riccati recursion from ``excess[1]``, fill the last four arrays, and return the number of slots used.

    ``excess[slots]`` is left holding the covariance for the row after the last.
    """
    used, (order, outputs) = 1, K.shape
    cross, PC, M = np.empty((order, outputs)), np.empty((order, outputs)), np.empty((order, outputs))
    L, Lt, work = np.empty((order, order)), np.empty((order, order)), np.empty((order, order))
    F, root_t, Mt = np.empty((outputs, outputs)), np.empty((outputs, outputs)), np.empty((outputs, order))
    Ct = _transpose(C, np.empty((order, outputs)))
    _multiply(K, S, cross)
    for t in range(len(slot)):
        P = excess[used]
        size = 0.0
        for i in range(len(P)):
            size += P[i, i]
        if t > 0 and regular[t] and size < settled:
            slot[t] = 0
            continue
        _multiply(P, Ct, PC)
        _inverse_root(_add(_multiply(C, PC, F), S, 1.0), seen[t], root[used])
        _multiply(_transpose(root[used], root_t), root[used], F)
        _multiply(_add(_multiply(A, PC, M), cross, 1.0), F, gain[used])
        # Joseph's form, a sum of squares, stays positive however precise the sensors are.
        _add(_multiply(gain[used], C, L), A, -1.0)
        following = _multiply(_multiply(L, P, work), _transpose(L, Lt), excess[used + 1])
        for i in range(order):
            for j in range(outputs):
                M[i, j] = gain[used, i, j] - K[i, j]
        _add(following, _multiply(_multiply(M, S, PC), _transpose(M, Mt), work), 1.0)
        for k in range(B.shape[1]):
            if hold_variance[t, k] > 0.0:
                for i in range(len(P)):
                    for j in range(len(P)):
                        following[i, j] += hold_variance[t, k] * B[i, k] * B[j, k]
        slot[t] = used
        used += 1
    return used


@njit(cache=True)
def propagate_states(transition: Matrix, slot: Indices, values: Matrix) -> None:
    """Run ``values[t + 1] += transition[slot[t]] @ values[t]`` in place, forwards in t."""
    size = values.shape[1]
    for t in range(len(slot)):
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += transition[slot[t], i, j] * values[t, j]
            values[t + 1, i] += total


@njit(cache=True)
def accumulate_information(transition: Matrix, linked: Mask, values: Matrix) -> None:
    """Run ``values[t] += transition[t].T @ values[t + 1] @ transition[t]`` in place, backwards in t."""
    for t in range(len(values) - 2, -1, -1):
        if linked[t]:
            _add(values[t], np.dot(np.dot(transition[t].T, values[t + 1]), transition[t]), 1.0)


@njit(cache=True)
def propagate_sensitivities(
    A: Matrix, C: Matrix, gain: Matrix, root: Matrix, slot: Indices, signals: Matrix, row: Indices, column: Indices,
    whitened: Matrix, states: Matrix,
) -> None:  # fmt: skip
    """Fill in the derivatives of the whitened one-step predictions, and of the states after ``states[0]``.

    Parameter j adds ``signals[t, column[j]]`` to entry ``row[j]`` of the next state stacked on the output.
    """
    order, count = len(A), len(row)
    fed, output = np.zeros((order, count)), np.zeros((len(C), count))
    for t in range(len(slot)):
        following = states[t + 1]
        np.dot(C, states[t], output)
        np.dot(A, states[t], following)
        for j in range(count):
            if row[j] < order:
                following[row[j], j] += signals[t, column[j]]
            else:
                output[row[j] - order, j] += signals[t, column[j]]
        np.dot(root[slot[t]], output, whitened[t])
        np.dot(gain[slot[t]], output, fed)
        _add(following, fed, -1.0)
