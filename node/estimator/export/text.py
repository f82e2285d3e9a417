"""Users' names and numpy's arrays, spelt as C."""

import re
from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import Any

import numpy as np
from numpy.typing import NDArray


def prefix(text: str) -> str:
    """A name that is safe at the start of any identifier and file name."""
    word = _word(text).lower()[:40].rstrip("_")
    return word if word[:1].isalpha() and word != "jf" else f"model_{word}".rstrip("_")


def _word(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")


def comment(text: str) -> str:
    """Spell out whatever could end a comment, continue a line or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()+=%-]", lambda found: f"<U+{ord(found[0]):04X}>", text)


def constants(start: str, names: Sequence[str]) -> dict[str, str]:
    """A distinct identifier for each name."""
    found: dict[str, str] = {}
    for i, name in enumerate(names):
        identifier = f"{start}_{_word(name).upper() or i}"
        while identifier in found:
            identifier += f"_{i}"
        found[identifier] = name
    return found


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
        kind = {"f": "jf_real", "i": "int32_t", "u": "uint8_t"}[values.dtype.kind]
        text = ", ".join(map(literal, values.flat)) or "0"
        body = fill(
            text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
        )
        declared = f"static const {kind} {start}_{name}[{max(array.size, 1)}]"
        parts.append(f"{declared} = {{\n{body}}};\n")
    return "\n".join(parts)
