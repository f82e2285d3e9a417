"""Model keys from the variables of a MATLAB .mat or a numpy .npz file.

Such a file holds only arrays, and has no sections. So each value is brought to the form that its
key has in a model file, and what differs between the modes is dealt out to `[[mode]]` sections.
"""

import io
import warnings
import zipfile
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np

from ..errors import InputError, shown, unknown
from .keys import ARRAY_KEYS, NAME_LISTS, SINGLE_VALUES, VECTORS
from .matlab import MatlabObject, as_plain, check_unpacked_size, mat_variables
from .modes import LETTERS, OFFSETS

MAX_UNPACKED_BYTES = 64 * 2**20

_ALIASES = {
    "x0": "initial_state",
    "P0": "initial_covariance",
    "P_0": "initial_covariance",
    "Ts": "dt",
}
_KNOWN = (*ARRAY_KEYS, "modes", "measured")
_MEASUREMENT_LETTERS = ("C", "L")

# Another variable counts as a misspelt key if its name is this long, and this alike for difflib.
_MISSPELT_LENGTH = 4
_MISSPELT_LIKENESS = 0.8
_MOST_NAMES_LISTED = 50


def npz_keys(data: bytes) -> dict[str, Any]:
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        check_unpacked_size(sum(member.file_size for member in members), MAX_UNPACKED_BYTES)
        arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
    except InputError:
        raise
    except Exception as error:  # numpy, zipfile and zlib each have their own kinds
        hint = "; stack the matrices, as np.stack does" if "pickle" in str(error) else ""
        raise InputError(f"not a readable .npz file: {error}{hint}") from None
    return _keys({name: as_plain(array, MAX_UNPACKED_BYTES) for name, array in arrays.items()})


def mat_keys(data: bytes) -> dict[str, Any]:
    variables, objects = mat_variables(data, MAX_UNPACKED_BYTES)
    variables |= dict.fromkeys(objects, MatlabObject())
    structs = [value for value in variables.values() if isinstance(value, dict)]
    if "A" not in variables and len(structs) == 1:  # one struct may hold all the variables
        variables = structs[0]
    if objects and "A" not in variables:
        raise InputError(
            f"{shown(objects[0])} is a MATLAB object, which cannot be read; save plain matrices, "
            "with ssdata for an ss object"
        )
    return _keys({name: _modes_first(name, value) for name, value in variables.items()})


def _modes_first(name: str, value: Any) -> Any:
    """MATLAB stacks the modes along the last axis, and a model along the first."""
    if not isinstance(value, np.ndarray):
        return value
    if name in LETTERS and value.ndim == 3:
        return np.moveaxis(value, 2, 0)
    if name in OFFSETS and value.ndim == 2:
        is_one_vector = 1 in value.shape
        return value.ravel() if is_one_vector else value.T
    return value


def _keys(variables: dict[str, Any]) -> dict[str, Any]:
    keys = {key: _in_form(key, value) for key, value in _known_variables(variables).items()}
    has_D = any(np.any(D != 0) for D in _listed(keys.get("D", 0)))
    if not has_D:
        keys.pop("D", None)
    keys = {key: value for key, value in keys.items() if not _is_empty(value)}

    sections = _sections(_take_cells(keys))
    if "outputs" not in keys:
        heights = [len(np.atleast_2d(C)) for C in _measurement_matrices(sections)]
        if heights:
            keys["outputs"] = _numbered_outputs(max(heights))
    if sections:
        keys["mode"] = sections
    return keys


def _known_variables(variables: dict[str, Any]) -> dict[str, Any]:
    """The variables that are keys, by key. A saved workspace holds much else, which gets a note."""
    keys = {}
    ignored = []
    for name, value in variables.items():
        key = _ALIASES.get(name, name)
        if key in keys:
            raise InputError(f"two variables give {key}")
        if key in _KNOWN:
            _check_readable(name, value)
            keys[key] = value
        elif _looks_misspelt(name, variables):
            raise unknown("variable", name, _KNOWN)
        else:
            ignored.append(name)
    if ignored:
        names = ", ".join(map(shown, ignored[:_MOST_NAMES_LISTED]))
        warnings.warn(f"these variables are no part of a model: {names}", stacklevel=1)
    return keys


def _check_readable(name: str, value: Any) -> None:
    if any(isinstance(item, MatlabObject) for item in _listed(value)):
        raise InputError(
            f"{name} is a MATLAB object, such as a string, which cannot be read; save text as "
            "char or cellstr, in single quotes"
        )


def _looks_misspelt(name: str, present: Iterable[str]) -> bool:
    """Whether the name is close to a key that the file lacks."""
    if len(name) < _MISSPELT_LENGTH:
        return False
    # A workspace may well hold an input_offset or angle_rates, which are no misspellings.
    candidates = set(_KNOWN) - {*present, *OFFSETS, "angle_states"}
    return bool(get_close_matches(name.lower(), candidates, n=1, cutoff=_MISSPELT_LIKENESS))


def _in_form(key: str, value: Any) -> Any:
    """The value as a model file would have it. One that fits no form is left to `make_model`."""
    if key in NAME_LISTS or key == "modes":
        return _plain_items(value)
    if key in SINGLE_VALUES:
        return _single_value(key, value)
    if key in VECTORS and isinstance(value, np.ndarray):
        return value.squeeze()
    if key in OFFSETS and isinstance(value, np.ndarray) and value.ndim == 3:
        return value.reshape(len(value), -1)
    return value


def _single_value(key: str, value: Any) -> Any:
    items = _plain_items(value)
    if len(items) != 1:
        return value
    if key == "continuous" and items[0] in (0, 1):
        return bool(items[0])
    return items[0]


def _plain_items(value: Any) -> list[Any]:
    """One item, a cell of them or an array, as a list. Whole numbers become int, to be names."""
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    items = []
    for item in _listed(value):
        if isinstance(item, np.ndarray) and item.size == 1:
            item = item.item()
        if isinstance(item, float) and item.is_integer():
            item = int(item)
        items.append(item)
    return items


def _take_cells(keys: dict[str, Any]) -> dict[str, list[Any]]:
    """Take out of `keys` what has an item for each mode, and give it by its key in a section."""
    cells = {key: keys.pop(key) for key in LETTERS if isinstance(keys.get(key), list)}
    if "modes" in keys:
        cells["name"] = keys.pop("modes")
    if "measured" in keys:
        cells["outputs"] = _take_measured(keys)
    if "mode" in keys:
        raise InputError("give the modes' names as `modes`, and their matrices as cells or stacks")
    return cells


def _take_measured(keys: dict[str, Any]) -> list[list[Any]]:
    """The outputs of each mode. If the file does not name the outputs, `keys` gets their names."""
    mask = keys.pop("measured")
    is_matrix = isinstance(mask, np.ndarray) and mask.ndim == 2
    if not (is_matrix and np.isin(mask, (0, 1)).all()):
        raise InputError("measured must be a matrix of 0 and 1, with a row for each mode")
    outputs = keys.setdefault("outputs", _numbered_outputs(mask.shape[1]))
    if len(outputs) != mask.shape[1]:
        raise InputError(f"measured must have a column for each of the {len(outputs)} outputs")
    return [[outputs[i] for i in np.flatnonzero(row)] for row in mask]


def _sections(cells: dict[str, list[Any]]) -> list[dict[str, Any]]:
    lengths = {len(cell) for cell in cells.values()}
    if len(lengths) > 1:
        counts = ", ".join(f"{key} has {len(cell)}" for key, cell in cells.items())
        raise InputError(f"the number of modes differs between variables: {counts}")
    return [_section(cells, j) for j in range(max(lengths, default=0))]


def _section(cells: dict[str, list[Any]], j: int) -> dict[str, Any]:
    """An empty matrix counts as not given. An empty C also says that the mode measures nothing."""
    section = {key: cell[j] for key, cell in cells.items() if not _is_empty(cell[j])}
    for letter in _MEASUREMENT_LETTERS:
        if letter in cells and letter not in section:
            section["outputs"] = []
    return section


def _measurement_matrices(sections: list[dict[str, Any]]) -> list[Any]:
    return [section[key] for section in sections for key in _MEASUREMENT_LETTERS if key in section]


def _numbered_outputs(count: int) -> list[str]:
    return [f"y{i + 1}" for i in range(count)]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _is_empty(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 0
