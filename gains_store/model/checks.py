"""Checks on the single values of a model: names, matrices, covariances, probabilities."""

from collections.abc import Collection, Iterable, Mapping, Sequence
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
_MIN_GATE_CHANCE = 1e-9
_ASYMMETRY = 1e-9  # that a covariance may have, relative to its standard deviations
_SUM_AS_TYPED = 2e-6  # probabilities that sum to 1 this closely are accepted, and rescaled
_SUM_TO_ROUNDING = 1e-13  # those that do so this closely are left as they are
_JOINERS = ("\u200c", "\u200d")  # they do not print, but are part of the spelling in some scripts


def known_keys(keys: Mapping[str, Any], allowed: Collection[str]) -> None:
    among("key", keys, allowed)


def sections(kind: str, value: object) -> Sequence[Mapping[str, Any]]:
    """The `[[mode]]` or `[[sensor]]` sections."""
    if not (isinstance(value, list | tuple) and all(isinstance(item, dict) for item in value)):
        raise InputError(f"{kind} must be a list of tables: write [[{kind}]], with two brackets")
    return value


def section_keys(
    kind: str, section: Mapping[str, Any], allowed: Collection[str], top_keys: Collection[str]
) -> None:
    """In TOML, a key of the whole model lands in a section if it is written below one."""
    for key in section:
        if key in top_keys and key not in allowed:
            raise InputError(f"{key} belongs to the whole model: put it above the first [[{kind}]]")
    known_keys(section, allowed)


def among(kind: str, chosen: Iterable[str], known: Collection[str]) -> None:
    for item in chosen:
        if item not in known:
            raise unknown(kind, item, known)


def name(key: str, value: object) -> str:
    """A name is printable text. An integer or SymPy's symbol stands for its own text."""
    is_symbol = getattr(value, "is_Symbol", False) is True
    if isinstance(value, bool) or not (is_symbol or isinstance(value, str | int | np.integer)):
        raise InputError(f"{key} must be a name in quotes, found {shown(value)}")
    text = str(value)
    printable = all(letter.isprintable() or letter in _JOINERS for letter in text)
    if not (0 < len(text) <= MAX_NAME_LENGTH and printable and text == text.strip()):
        raise InputError(
            f"{key} must be 1 to {MAX_NAME_LENGTH} printable characters with no space at "
            f"either end, found {shown(text)}"
        )
    return text


def names(key: str, value: object) -> tuple[str, ...]:
    if not isinstance(value, list | tuple):
        raise InputError(f'{key} must be a list of names such as ["a", "b"], found {shown(value)}')
    seen: dict[str, None] = {}  # a set that keeps its order
    for item in value:
        text = name(f"each of {key}", item)
        if text in seen:
            raise InputError(f"{key} has the name {text!r} twice")
        seen[text] = None
    return tuple(seen)


def count(option: str, value: object, most: int, least: int = 0) -> int:
    if not isinstance(value, bool) and isinstance(value, Integral) and least <= int(value) <= most:
        return int(value)
    raise InputError(
        f"{option} must be a whole number from {least} to {most:,}, not {shown(value)}"
    )


def chance(key: str, gate: object) -> float:
    """The share of healthy measurements that a gate such as "99.9%" passes."""
    if isinstance(gate, str) and gate.endswith("%"):
        with suppress(ValueError):
            share = float(gate.removesuffix("%")) / 100
            if _MIN_GATE_CHANCE < share < 1:
                return share
    raise InputError(
        f"{key} must be a positive distance such as 5, or a chance below 100% such as 99.9%, "
        f"found {shown(gate)}"
    )


def numbers(key: str, value: object) -> Floats:
    """An array of any shape whose items are all real, finite and of a plausible size."""
    is_numeric_array = isinstance(value, np.ndarray) and value.dtype.kind in "fiu"
    if not is_numeric_array:
        value = _real_items(key, value)
    try:
        array = np.array(value, dtype=np.float64, order="C")
    except OverflowError:
        array = np.array(np.inf)
    bad = array[~(np.abs(array) <= MAX_MAGNITUDE)]  # written so as to catch NaN too
    if bad.size:
        raise InputError(
            f"{key} holds {bad[0]:g}; numbers must be finite and at most {MAX_MAGNITUDE:g} "
            "in magnitude"
        )
    return array


def _real_items(key: str, value: object) -> Any:
    """An array of the items as they are, since numpy would turn text and booleans into numbers."""
    try:
        items = np.array(value, dtype=object)
    except ValueError:
        raise InputError(f"{key} has rows or matrices of different sizes") from None
    for item in items.reshape(-1):
        if isinstance(item, list | tuple | np.ndarray):
            raise InputError(f"{key} has rows of different lengths")
        if isinstance(item, bool) or not isinstance(item, Real):
            raise InputError(f"{key} must hold numbers, found {shown(item)}")
    return items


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
        expected = "x".join(map(str, shape))
        found = "x".join(map(str, array.shape))
        raise InputError(f"{key} must have shape {expected} ({meaning}), found {found}")
    return array


def vector(key: str, value: object, length: int, meaning: str) -> Floats:
    return shaped(key, np.atleast_1d(numbers(key, value)), (length,), meaning)


def covariance(key: str, X: Floats) -> Floats:
    """Symmetric and positive semidefinite. Singular is fine."""
    sd = np.sqrt(variances(np.abs(X)))
    scale = np.outer(sd, sd)
    lopsided = np.argwhere(np.abs(X - X.T) > _ASYMMETRY * scale)
    if len(lopsided):
        a, b = lopsided[0]
        raise InputError(
            f"{key} is not symmetric: row {a + 1}, column {b + 1} is {X[a, b]:.12g}, "
            f"but row {b + 1}, column {a + 1} is {X[b, a]:.12g}"
        )
    X = symmetric(X)
    # `at_most` divides by the diagonal, so what is far out of proportion to it is refused first.
    bounded = np.all(np.abs(X) <= 2 * scale) and np.all(X.diagonal() >= 0)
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
    wrong = np.flatnonzero(np.abs(sums - 1) > _SUM_AS_TYPED)
    if len(wrong) and p.ndim == 1:
        raise InputError(f"{key} must sum to 1, but sums to {sums[0]:.9g}")
    if len(wrong):
        message = f"rows of {key} must sum to 1, but row {wrong[0] + 1} sums to "
        message += f"{sums[wrong[0], 0]:.9g}"
        if np.allclose(p.sum(axis=0), 1):
            message += "; its columns do sum to 1, so transpose it (row = from, column = to)"
        raise InputError(message)
    # Leaving sums that are right to rounding alone makes a saved model read back bit for bit.
    return np.where(np.abs(sums - 1) > _SUM_TO_ROUNDING, p / sums, p)
