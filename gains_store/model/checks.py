"""Checks on the single values of a model: names, matrices, covariances, probabilities."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..errors import InputError, shown, unknown
from ..riccati import Floats, at_most, symmetric, variances

MAX_MAGNITUDE = 1e20
MAX_NAME_LENGTH = 200
MAX_PATIENCE = 2**31 - 1
_MIN_PROBABILITY = 1e-100  # smaller ones count as 0, so that no product of two underflows


def known_keys(keys: Mapping[str, Any], allowed: Iterable[str]) -> None:
    for key in keys:
        if key not in allowed:
            raise unknown("key", key, allowed)


def name(key: str, value: object) -> str:
    """A name is printable text. An integer stands for its digits."""
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
        raise InputError(f"{key} must be a name in quotes, found {shown(value)}")
    text = str(value)
    printable = (
        text.replace("\u200c", "").replace("\u200d", "").isprintable()
    )  # joiners are spelling
    if not (0 < len(text) <= MAX_NAME_LENGTH and printable and text == text.strip()):
        raise InputError(
            f"{key} must be 1 to {MAX_NAME_LENGTH} printable characters with no space at "
            f"either end, found {shown(text)}"
        )
    return text


def names(key: str, value: object) -> tuple[str, ...]:
    if not isinstance(value, list | tuple):
        raise InputError(f'{key} must be a list of names such as ["a", "b"], found {shown(value)}')
    found: dict[str, None] = {}
    for item in value:
        text = name(f"each of {key}", item)
        if text in found:
            raise InputError(f"{key} has the name {text!r} twice")
        found[text] = None
    return tuple(found)


def count(option: str, value: object, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) <= most:
        raise InputError(f"{option} must be a whole number from 0 to {most:,}, not {shown(value)}")
    return int(value)


def chance(key: str, gate: object) -> float:
    """The share of healthy measurements that a gate such as "99.9%" passes."""
    with suppress(ValueError):
        share = float(gate[:-1]) / 100 if isinstance(gate, str) and gate.endswith("%") else 0
        if 1e-9 < share < 1:
            return share
    raise InputError(
        f"{key} must be a positive distance such as 5, or a chance below 100% such as 99.9%, "
        f"found {shown(gate)}"
    )


def numbers(key: str, value: object) -> Floats:
    """An array of any shape whose items are all real, finite and of a plausible size."""
    if not (isinstance(value, np.ndarray) and value.dtype.kind in "fiu"):
        try:
            value = np.array(value, dtype=object)
        except ValueError:
            raise InputError(f"{key} has rows or matrices of different sizes") from None
        for item in value.reshape(-1):
            if isinstance(item, list | tuple | np.ndarray):
                raise InputError(f"{key} has rows of different lengths")
            if isinstance(item, bool) or not isinstance(item, Real):
                raise InputError(f"{key} must hold numbers, found {shown(item)}")
    try:
        array = np.array(value, dtype=np.float64, order="C")
    except OverflowError:
        array = np.array(np.inf)
    bad = array[~(np.abs(array) <= MAX_MAGNITUDE)]
    if bad.size:
        raise InputError(
            f"{key} holds {bad[0]:g}; numbers must be finite and at most {MAX_MAGNITUDE:g} "
            "in magnitude"
        )
    return array


def matrix(key: str, value: object) -> Floats:
    """A list of rows. A number stands for a 1x1 matrix, and nothing else is guessed."""
    array = numbers(key, value)
    if array.ndim == 0:
        return array.reshape(1, 1)
    if array.ndim != 2:
        raise InputError(
            f"{key} must be a matrix, written as a list of rows such as [[1, 0]], "
            f"found an array of shape {array.shape}"
        )
    return array


def shaped(key: str, array: Floats, shape: tuple[int, ...], meaning: str) -> Floats:
    if array.shape != shape:
        expected, found = ("x".join(map(str, sizes)) for sizes in (shape, array.shape))
        raise InputError(f"{key} must have shape {expected} ({meaning}), found {found}")
    return array


def vector(key: str, value: object, length: int, meaning: str) -> Floats:
    return shaped(key, np.atleast_1d(numbers(key, value)), (length,), meaning)


def covariance(key: str, X: Floats) -> Floats:
    """Symmetric and positive semidefinite. Singular is fine."""
    scale = np.sqrt(variances(np.abs(X)))
    lopsided = np.argwhere(np.abs(X - X.T) > 1e-9 * np.outer(scale, scale))
    if len(lopsided):
        a, b = lopsided[0]
        raise InputError(
            f"{key} is not symmetric: row {a + 1}, column {b + 1} is {X[a, b]:.12g}, "
            f"but row {b + 1}, column {a + 1} is {X[b, a]:.12g}"
        )
    X = symmetric(X)
    bounded = np.all(np.abs(X) <= 2 * np.outer(scale, scale)) and np.all(X.diagonal() >= 0)
    if not (bounded and at_most(np.zeros_like(X), X)):
        raise InputError(
            f"{key} is not positive semidefinite, so it is no covariance: its smallest "
            f"eigenvalue is {np.linalg.eigvalsh(X)[0]:.3g}"
        )
    return X


def state_covariance(key: str, value: object, n: int) -> Floats:
    return covariance(key, shaped(key, matrix(key, value), (n, n), "states x states"))


def probabilities(key: str, p: Floats) -> Floats:
    """A distribution, or a matrix with one in each row."""
    if np.any(p < 0):
        raise InputError(f"{key} holds a negative probability, {p.min():g}")
    p = np.where(p < _MIN_PROBABILITY, 0.0, p)
    sums = p.sum(axis=-1, keepdims=True)
    wrong = np.flatnonzero(np.abs(sums - 1) > 2e-6)
    if len(wrong) and p.ndim == 1:
        raise InputError(f"{key} must sum to 1, but sums to {sums[0]:.9g}")
    if len(wrong):
        message = f"rows of {key} must sum to 1, but row {wrong[0] + 1} sums to "
        message += f"{sums[wrong[0], 0]:.9g}"
        if np.allclose(p.sum(axis=0), 1):
            message += "; its columns do sum to 1, so transpose it (row = from, column = to)"
        raise InputError(message)
    # Leaving sums that are right to rounding alone makes a saved model read back bit for bit.
    return np.where(np.abs(sums - 1) > 1e-13, p / sums, p)
