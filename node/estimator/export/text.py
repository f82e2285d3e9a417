"""Users' names and numpy's arrays, spelt as C."""

import re
from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LONGEST_PREFIX = 40  # so that whole identifiers stay near the 63 characters that C99 tells apart
_LINE = 100  # characters
_TYPES = {"int32": "int32_t", "uint16": "uint16_t", "uint8": "uint8_t"}


def prefix(text: str) -> str:
    """A name that is safe at the start of any identifier and file name."""
    word = _word(text).lower()[:_LONGEST_PREFIX].rstrip("_")
    is_the_kernels = word == "jf"
    if word[:1].isalpha() and not is_the_kernels:
        return word
    return f"model_{word}".rstrip("_")


def _word(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")


def comment(text: str) -> str:
    """Spell out whatever could end a comment, continue a line or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()+=%-]", lambda odd: f"<U+{ord(odd[0]):04X}>", text)


def constants(start: str, names: Sequence[str]) -> dict[str, str]:
    """A distinct identifier for each name."""
    identifiers: dict[str, str] = {}
    for i, name in enumerate(names):
        identifier = f"{start}_{_word(name).upper() or i}"
        while identifier in identifiers:
            identifier += f"_{i}"
        identifiers[identifier] = name
    return identifiers


def enum(names: Mapping[str, str]) -> str:
    lines = [
        f'    {key} = {i} /* "{comment(name)}" */' for i, (key, name) in enumerate(names.items())
    ]
    return "enum {\n" + ",\n".join(lines) + "\n};\n"


def literal(value: np.generic) -> str:
    """numpy prints the shortest digits that read back exactly."""
    return f"{value!s}f" if isinstance(value, np.float32) else str(value)


def arrays(start: str, named: Mapping[str, NDArray[Any]]) -> str:
    parts = []
    for name, array in named.items():
        values = array.astype(np.uint8) if array.dtype == np.bool_ else array
        kind = "jf_real" if values.dtype.kind == "f" else _TYPES[values.dtype.name]
        text = ", ".join(map(literal, values.flat)) or "0"
        body = fill(
            text, _LINE, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
        )
        declared = f"static const {kind} {start}_{name}[{max(array.size, 1)}]"
        parts.append(f"{declared} = {{\n{body}}};\n")
    return "\n".join(parts)
