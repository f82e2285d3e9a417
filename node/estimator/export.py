"""A table as C source, around the kernel that Python itself runs."""

import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from string import Template
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.errors import InputError, size_text
from ...gains_store.riccati import Bools, Floats, Indices, variances
from ...gains_store.table import Table
from ...gains_store.table.file import checksum
from .prepared import prepare
from .walker import HUGE

MAX_EXPORT_BYTES = 16 * 2**20  # of constant data
KERNEL_FILE = "jumpfilter_kernel.h"


class Precision(NamedTuple):
    name: str
    dtype: type[np.floating[Any]]
    huge: float  # the largest usable output
    overflow: float  # a state beyond this is reset
    absent: float


DOUBLE = Precision("double", np.float64, HUGE, 1e30 * HUGE, 1e300)
SINGLE = Precision("float", np.float32, 1e15, 1e30, 3e38)


class Vectors(NamedTuple):
    """Steps on which an exported filter is tested. Each field has the step as its first axis."""

    starts: Bools  # the filter is reset before this step
    modes: Indices
    y: Floats
    u_prev: Floats
    flags: NDArray[np.uint8]  # 1 for missing, 2 for rejected
    x: Floats
    sd: Floats


def constant_data(table: Table, precision: Precision) -> dict[str, NDArray[Any]]:
    """The arrays that go into flash."""
    _, m, n = table.model.C.shape
    size = table.gains * (m * (2 * n + m) + 2 * n) * precision.dtype().itemsize
    if size > MAX_EXPORT_BYTES:
        raise InputError(
            f"the table would take {size_text(size)} of flash, past the limit of "
            f"{size_text(MAX_EXPORT_BYTES)}; compile it with --max-size"
        )
    prepared = prepare(table)
    names = ("A", "B", "C", "gains", "next", "outage", "possible", "allowed", "measured", "angles")
    arrays = {name: getattr(prepared, name) for name in names} | {
        "initial_state": table.model.initial_state,
        "sd": np.sqrt(variances(prepared.covariances)),
        "prior_sd": np.sqrt(variances(table.Z)),
        "nothing": np.full(m, precision.absent),
    }
    return {name: _rounded(name, array, precision) for name, array in arrays.items()}


def _rounded(name: str, array: NDArray[Any], precision: Precision) -> NDArray[Any]:
    if array.dtype.kind != "f":
        return array
    if np.abs(array).max(initial=0) > float(np.finfo(precision.dtype).max):
        raise InputError(f"{name} holds numbers too large for --float32")
    return array.astype(precision.dtype)


def c_sources(
    table: Table, name: str, precision: Precision, vectors: Vectors, gate: float, tolerance: Floats
) -> dict[str, str]:
    """The text of each file, by its name. `name` is the prefix of every identifier."""
    model, upper = table.model, name.upper()
    lists = {"MODE": model.modes, "X": model.states, "Y": model.outputs, "U": model.inputs}
    constants = {kind: _constants(f"{upper}_{kind}", names) for kind, names in lists.items()}
    tested = vectors._replace(y=np.nan_to_num(vectors.y, nan=precision.absent))._asdict()
    tested = {key: _rounded(key, v, precision) for key, v in tested.items() if key != "sd"}
    sizes = prepare(table).sizes
    fields = {
        **sizes._asdict(),
        **{
            key: _literal(precision.dtype(getattr(precision, key))) for key in Precision._fields[2:]
        },
        "settled": int(sizes.settled),
        "q_slots": max(sizes.q, 1),  # C has no empty arrays
        "name": name,
        "NAME": upper,
        "title": _comment(model.name),
        "checksum": checksum(table),
        "real": precision.name,
        "enums": "\n".join(_enum(found) for found in constants.values() if found),
        "first_mode": list(constants["MODE"])[model.initial_mode.argmax()],
        "arrays": _arrays("table", constant_data(table, precision)),
        "vectors": _arrays("test", tested | {"tolerance": tolerance.astype(precision.dtype)}),
        "steps": len(vectors.modes),
        "gate": _literal(precision.dtype(gate)),
    }
    folder = files(__package__) / "kernel"
    templates = {f"{name}_{part}": part for part in ("filter.h", "filter.c", "vectors.c")}
    return {KERNEL_FILE: (folder / KERNEL_FILE).read_text()} | {
        file: Template((folder / "templates" / f"{part}.in").read_text()).substitute(fields)
        for file, part in (templates | {"example.c": "example.c"}).items()
    }


def prefix(text: str) -> str:
    """A name that is safe at the start of any identifier and file name."""
    word = _word(text).lower()[:40].rstrip("_")
    return word if word[:1].isalpha() and word != "jf" else f"model_{word}".rstrip("_")


def _word(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")


def _comment(text: str) -> str:
    """Spell out whatever could end a comment, continue a line or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()+=%-]", lambda found: f"<U+{ord(found[0]):04X}>", text)


def _constants(start: str, names: Sequence[str]) -> dict[str, str]:
    """A distinct identifier for each name."""
    found: dict[str, str] = {}
    for i, name in enumerate(names):
        identifier = f"{start}_{_word(name).upper() or i}"
        while identifier in found:
            identifier += f"_{i}"
        found[identifier] = name
    return found


def _enum(constants: Mapping[str, str]) -> str:
    lines = [
        f'    {key} = {i} /* "{_comment(name)}" */'
        for i, (key, name) in enumerate(constants.items())
    ]
    return "enum {\n" + ",\n".join(lines) + "\n};\n"


def _literal(value: np.generic) -> str:
    """numpy prints the shortest digits that read back exactly."""
    return f"{value!s}f" if isinstance(value, np.float32) else str(value)


def _arrays(start: str, arrays: Mapping[str, NDArray[Any]]) -> str:
    parts = []
    for name, array in arrays.items():
        values = array.astype(np.uint8) if array.dtype == np.bool_ else array
        kind = {"f": "jf_real", "i": "int32_t", "u": "uint8_t"}[values.dtype.kind]
        text = ", ".join(map(_literal, values.flat)) or "0"
        body = fill(
            text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
        )
        parts.append(f"static const {kind} {start}_{name}[{max(array.size, 1)}] = {{\n{body}}};\n")
    return "\n".join(parts)
