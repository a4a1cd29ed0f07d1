"""The arguments of ``msmpc.research`` as checked arrays, with errors that name the argument."""

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Matrix, Vector
from controller.identify.given.known import LinearModel
from controller.problem import size_limits
from controller.problem.tables import Problem
from controller.wording import counted
from protocol.errors import InputError

_ROUNDING = 1e-8  # what a covariance may lack of symmetry or of being positive, as a correlation
_LARGEST = 1e100  # its square is still far from overflow


def real_array(name: str, value: ArrayLike, missing: bool = False) -> Matrix:
    """Return a copy as real numbers. With ``missing``, NaN may stand for a value that is not known."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name}: this is not an array of real numbers. Give one, with rows of one length.") from None
    if not np.all((np.abs(array) <= _LARGEST) | (missing & np.isnan(array))):
        raise InputError(f"{name}: a value is missing, infinite or beyond ±{_LARGEST:g}. Give finite numbers.")
    return array


def vector(name: str, value: ArrayLike, size: int, noun: str) -> Vector:
    """Return one number for each ``noun``. A single number stands for all."""
    array = real_array(name, value)
    if array.ndim == 0 and size:
        return np.full(size, array)
    if array.size != size or array.squeeze().ndim > 1:
        raise InputError(f"{name}: the shape is {array.shape}, for {counted(size, noun)}. Give one number for each.")
    return array.ravel()


def signals(name: str, value: ArrayLike, columns: int, noun: str, missing: bool = False) -> Matrix:
    """Return a row for each step and a column for each ``noun``. A single signal may be given as a vector."""
    array = real_array(name, value, missing)
    if array.ndim == 1 and columns == 1:
        return array[:, None]
    if array.ndim != 2 or array.shape[1] != columns:
        remedy = "Give a row for each step and a column for each signal."
        raise InputError(f"{name}: the shape is {array.shape}, for {counted(columns, noun)}. {remedy}")
    return array


def covariance_matrix(name: str, value: ArrayLike, size: int, noun: str, definite: bool = False) -> Matrix:
    """Return a covariance from a matrix, a variance for each ``noun``, or one variance for all."""
    array = real_array(name, value)
    if array.ndim < 2:
        array = np.diag(vector(name, array, size, noun))
    if array.shape != (size, size):
        raise InputError(f"{name}: the shape is {array.shape}, for {counted(size, noun)}. Give {(size, size)}.")
    variances = np.abs(np.diag(array))
    # A variance that is zero but for rounding has no scale of its own.
    scale = np.sqrt(np.maximum(variances, (not definite) * 1e-6 * variances.max()))
    scale[scale == 0] = 1.0
    correlation = array / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise InputError(f"{name}: the matrix is not symmetric. Give a covariance, such as E @ E.T for a factor E.")
    lowest = np.linalg.eigvalsh(correlation)[0]
    if lowest < -_ROUNDING:
        raise InputError(f"{name}: a variance is negative in some direction. Give a positive semidefinite matrix.")
    if definite and lowest < _ROUNDING:
        raise InputError(
            f"{name}: the variance is zero in some direction. Give every {noun} a little noise of its own."
        )
    return (array + array.T) / 2


def checked_model(name: str, model: object, problem: Problem) -> LinearModel:
    """Return the model with every part as a matrix that fits the problem's signals."""
    if not isinstance(model, LinearModel):
        raise InputError(f"{name}: this is of type {type(model).__name__}. Give an msmpc.research.LinearModel.")
    A = np.atleast_2d(real_array(f"{name}.A", model.A))
    states, outputs = len(A), len(problem.outputs)
    if A.shape != (states, states) or states > size_limits.MAX_ORDER:
        raise InputError(f"{name}.A: the shape is {A.shape}. Give a square of 1 to {size_limits.MAX_ORDER} states.")
    drives = len(problem.inputs) + len(problem.disturbances)
    return LinearModel(
        A,
        _matrix(f"{name}.B", model.B, (states, drives), "a column for each input, then for each disturbance"),
        _matrix(f"{name}.C", model.C, (outputs, states), "a row for each output"),
        covariance_matrix(f"{name}.process_noise", model.process_noise, states, "state"),
        covariance_matrix(f"{name}.sensor_noise", model.sensor_noise, outputs, "output", definite=True),
    )


def _matrix(name: str, value: ArrayLike, shape: tuple[int, int], layout: str) -> Matrix:
    array = real_array(name, value)
    if array.ndim < 2 and 1 in shape and array.size == max(shape):
        return array.reshape(shape)
    if array.shape != shape:
        raise InputError(f"{name}: the shape is {array.shape}. Give {shape}, with {layout} of the problem.")
    return array
