"""The chain of the modes for steps of another length, with the same rates of jumping."""

import warnings

import numpy as np

from ..riccati import Floats

_ROUNDING = 1e-9  # of a chance, or of an eigenvalue that is really 0


def retimed(transition: Floats, ratio: float) -> Floats | None:
    """Its power for steps that are `ratio` times as long, or None if that is no chain.

    An eigenvalue of 0 stays 0. So what is drawn afresh at each step still is.
    """
    if (transition == transition[0]).all():
        return transition
    power = _power(transition, ratio)
    is_real = np.abs(power.imag).max() <= _ROUNDING
    sums_to_one = np.abs(power.real.sum(axis=1) - 1).max() <= _ROUNDING
    if not (is_real and sums_to_one and power.real.min() >= -_ROUNDING * min(ratio, 1)):
        return None
    chances = np.maximum(power.real, 0)
    return np.asarray(chances / chances.sum(axis=1, keepdims=True))


def _power(matrix: Floats, ratio: float) -> Floats:
    if ratio >= 1 and abs(ratio - round(ratio)) <= _ROUNDING:
        return np.linalg.matrix_power(matrix, round(ratio))
    values, vectors = np.linalg.eig(matrix)
    is_zero = np.abs(values) <= _ROUNDING
    if is_zero.any():
        powers = np.where(is_zero, 0, values.astype(np.complex128) ** ratio)
        return np.asarray((vectors * powers) @ np.linalg.pinv(vectors))

    from scipy.linalg import fractional_matrix_power

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller checks the result
        return np.asarray(fractional_matrix_power(matrix, ratio))
