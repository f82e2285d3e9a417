"""Model keys from the variables of a MATLAB .mat or a numpy .npz file."""

import io
import warnings
import zipfile
from difflib import get_close_matches
from typing import Any

import numpy as np

from ..errors import InputError, shown, size_text, unknown
from .keys import LETTERS, OFFSETS, TOP_KEYS
from .matlab import MatlabObject, as_plain, mat_variables

MAX_UNPACKED_BYTES = 64 * 2**20

_ALIASES = {
    "x0": "initial_state",
    "P0": "initial_covariance",
    "P_0": "initial_covariance",
    "Ts": "dt",
}
_KNOWN = (*TOP_KEYS, "modes", "measured")
_TOO_LARGE = f"its arrays are larger than the limit of {size_text(MAX_UNPACKED_BYTES)}"


def npz_keys(data: bytes) -> dict[str, Any]:
    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > MAX_UNPACKED_BYTES
        ):
            raise InputError(_TOO_LARGE)
        variables = dict(np.load(io.BytesIO(data), allow_pickle=False))
    except InputError:
        raise
    except Exception as error:  # numpy, zipfile and zlib each have their own kinds
        hint = "; stack the matrices, as np.stack does" if "pickle" in str(error) else ""
        raise InputError(f"not a readable .npz file: {error}{hint}") from None
    return _keys({name: as_plain(v, MAX_UNPACKED_BYTES) for name, v in variables.items()})


def mat_keys(data: bytes) -> dict[str, Any]:
    variables, objects = mat_variables(data, MAX_UNPACKED_BYTES)
    variables |= dict.fromkeys(objects, MatlabObject())
    structs = [value for value in variables.values() if isinstance(value, dict)]
    if "A" not in variables and len(structs) == 1:
        variables = structs[0]
    if objects and "A" not in variables:
        raise InputError(
            f"{shown(objects[0])} is a MATLAB object, which cannot be read; save plain matrices, "
            "with ssdata for an ss object"
        )
    for name in LETTERS:
        if isinstance(value := variables.get(name), np.ndarray) and value.ndim == 3:
            variables[name] = np.moveaxis(value, 2, 0)  # MATLAB stacks along the last axis
    for name in OFFSETS:
        if isinstance(value := variables.get(name), np.ndarray) and value.ndim == 2:
            variables[name] = value.ravel() if 1 in value.shape else value.T
    return _keys(variables)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _names(value: Any) -> Any:
    """One name, a list of them, or whole numbers, as a list."""
    items = value.ravel().tolist() if isinstance(value, np.ndarray) else value
    items = [i.item() if isinstance(i, np.ndarray) and i.size == 1 else i for i in _listed(items)]
    return [int(i) if isinstance(i, float) and i.is_integer() else i for i in items]


def _keys(variables: dict[str, Any]) -> dict[str, Any]:
    keys, ignored = {}, []
    for name, value in variables.items():
        key = _ALIASES.get(name, name)
        if key in keys:
            raise InputError(f"two variables give {key}")
        if key in _KNOWN and any(isinstance(item, MatlabObject) for item in _listed(value)):
            raise InputError(
                f"{name} is a MATLAB object, such as a string, which cannot be read; save text as "
                "char or cellstr, in single quotes"
            )
        if key in _KNOWN:
            keys[key] = value
        # A workspace may well hold an input_offset or a rate_offset, which are no misspellings.
        elif len(name) > 3 and get_close_matches(
            name.lower(), set(_KNOWN) - {*variables, *OFFSETS}, 1, 0.8
        ):
            raise unknown("variable", name, _KNOWN)
        else:
            ignored.append(name)  # a saved workspace holds much else
    if ignored:
        names = ", ".join(map(shown, ignored[:50]))
        warnings.warn(f"these variables are no part of a model: {names}", stacklevel=1)
    for key, value in keys.items():
        if key in ("states", "outputs", "inputs", "angles", "modes"):
            keys[key] = _names(value)
        elif key in ("name", "missing", "dt", "continuous") and len(single := _names(value)) == 1:
            keys[key] = (
                bool(single[0]) if key == "continuous" and single[0] in (0, 1) else single[0]
            )
        elif key in ("initial_state", "initial_mode") and isinstance(value, np.ndarray):
            keys[key] = value.squeeze()
        elif key in OFFSETS and isinstance(value, np.ndarray) and value.ndim == 3:
            keys[key] = value.reshape(len(value), -1)
    if not any(np.any(D != 0) for D in _listed(keys.get("D", 0))):
        keys.pop("D", None)
    keys = {k: v for k, v in keys.items() if not (isinstance(v, np.ndarray) and not v.size)}
    return _with_modes(keys)


def _with_modes(keys: dict[str, Any]) -> dict[str, Any]:
    """Turn cell arrays, `modes` and `measured` into the sections of a model file."""
    cells = {key: keys.pop(key) for key in LETTERS if isinstance(keys.get(key), list)}
    if "modes" in keys:
        cells["name"] = keys.pop("modes")
    if "measured" in keys:
        mask = keys.pop("measured")
        if not (isinstance(mask, np.ndarray) and mask.ndim == 2 and np.isin(mask, (0, 1)).all()):
            raise InputError("measured must be a matrix of 0 and 1, with a row for each mode")
        outputs = keys.setdefault("outputs", [f"y{i + 1}" for i in range(mask.shape[1])])
        if len(outputs) != mask.shape[1]:
            raise InputError(f"measured must have a column for each of the {len(outputs)} outputs")
        cells["outputs"] = [[outputs[i] for i in np.flatnonzero(row)] for row in mask]
    if "mode" in keys:
        raise InputError("give the modes' names as `modes`, and their matrices as cells or stacks")
    if len({len(cell) for cell in cells.values()}) > 1:
        counts = ", ".join(f"{key} has {len(cell)}" for key, cell in cells.items())
        raise InputError(f"the number of modes differs between variables: {counts}")
    sections = [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)]
    for section in sections:
        for key in [k for k, v in section.items() if isinstance(v, np.ndarray) and not v.size]:
            del section[key]
            if key in ("C", "L"):  # an empty C is a mode that measures nothing
                section["outputs"] = []
    if "outputs" not in keys and (rows := [s[k] for s in sections for k in "CL" if k in s]):
        keys["outputs"] = [f"y{i + 1}" for i in range(max(len(np.atleast_2d(C)) for C in rows))]
    return keys | ({"mode": sections} if sections else {})
