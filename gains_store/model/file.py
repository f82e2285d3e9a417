"""Reading a model from a file of any supported kind, and writing one as TOML or JSON."""

import json
import re
import tomllib
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, located
from ..files import FilePath, atomic_writer, marked_encoding, read_bytes
from . import named
from .checks import MAX_NAME_LENGTH
from .keys import make_model, model_keys, with_rates_of
from .record import MATRICES, SHIFTS, Model

MAX_MODEL_BYTES = 8 * 2**20

_MAT_START = rb"MATLAB \d|# Created by Octave"
_ZIP_START = b"PK\x03\x04"  # an .npz file is a zip file
_MOTION_KEYS = ("A", "B", "Q", "state_offset")  # a mode needs these even if it measures nothing
_LONGEST_INLINE = 80  # characters; a longer matrix or table gets a line for each row or entry
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")


def load_model(path: FilePath, *, dt: float | None = None) -> Model:
    """Read and check a TOML, JSON, .mat or .npz model. Raises InputError, naming the cause.

    dt: the seconds from step to step, in place of a continuous model's own.
    """
    with located(path):
        return parse_model(read_bytes(path, MAX_MODEL_BYTES), path, dt)


def parse_model(data: bytes, path: FilePath, dt: float | None = None) -> Model:
    """The model in a file's bytes. The path gives its default name, and hints at its kind."""
    keys = _read_keys(data, Path(path))
    own_dt = keys.get("dt")
    if dt is not None:
        has_another_dt = keys.get("dt", dt) != dt
        if keys.get("continuous") is not True and has_another_dt:
            raise InputError("--dt needs a continuous model; this one's A and Q are for its own dt")
        keys["dt"] = dt
    model = make_model(**{"name": _default_name(Path(path)), **keys})
    if dt is None or not isinstance(own_dt, int | float) or not 0 < own_dt < np.inf:
        return model
    return with_rates_of(model, own_dt)


def _default_name(path: Path) -> str | None:
    printable = "".join(filter(str.isprintable, path.stem[:MAX_NAME_LENGTH]))
    return printable.strip() or None


def _read_keys(data: bytes, path: Path) -> dict[str, Any]:
    is_mat = path.suffix.lower() == ".mat" or re.match(_MAT_START, data)
    if not (is_mat or data.startswith(_ZIP_START)):
        return _text_keys(data)
    from .array_files import mat_keys, npz_keys  # they need scipy

    return mat_keys(data) if is_mat else npz_keys(data)


def _text_keys(data: bytes) -> dict[str, Any]:
    if b"jumpfilter-table" in data[:32]:
        raise InputError("this is a gain table, where a model is needed")
    encoding = marked_encoding(data)
    try:
        return _parse(data.decode(encoding))
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError(f"the file is not valid {encoding.upper()} text") from None
    # A Windows code page. In comments any will do, and single accented letters in names are taken
    # as Western. Whole words of such bytes are another script, which cannot be guessed.
    text = data.decode("cp1252", "replace")
    without_comments = re.sub(r"#.*", "", text)
    if re.search(r"[^\0-\x7f]{3}|\ufffd", without_comments):
        raise InputError("it is not text in UTF-8 or a Western code page; save it as UTF-8")
    return _parse(text)


def _parse(text: str) -> dict[str, Any]:
    text = re.sub(r"\r+\n?", "\n", text)
    # Text pasted from a web page or a word processor brings no-break spaces with it.
    text = text.replace("\u00a0", " ")
    text = text.rstrip("\0\x1a")  # padding, and DOS's mark for the end of a file
    if not text.strip():
        raise InputError("the file is empty")
    is_json = text.lstrip().startswith(("{", "[{", "//"))
    try:
        keys = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(keys, dict):
        raise InputError("a JSON model is one object, not a list")
    return keys


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for key, value in pairs:
        if key in keys:
            raise ValueError(f"the key {key!r} stands twice")
        keys[key] = value
    return keys


def save_model(model: Model, path: FilePath) -> None:
    """Write JSON if the name ends in .json, and else TOML. It reads back exactly.

    A model that is continuous, or has equations or other keys by name, is written as it was given.
    """
    if model.written and (model.continuous_keys or named.has_tables(model.written)):
        keys = _plain({"name": model.name, **model.written})
    else:
        keys = _file_keys(model)
    if Path(path).suffix.lower() == ".json":
        text = json.dumps(keys, indent=2, ensure_ascii=False) + "\n"
    else:
        text = _toml(keys)
    with atomic_writer(path) as file:
        file.write(text.encode())


def _plain(value: Any) -> Any:
    """Keys that have passed their checks, in Python's own lists, numbers and text."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if getattr(value, "is_Symbol", False):
        return str(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return np.array(value, np.float64).tolist()


def _file_keys(model: Model) -> dict[str, Any]:
    """The model's keys as a person would write them, in plain lists, numbers and text."""
    keys = model_keys(model)
    sections = keys.pop("mode")
    for letter in (*MATRICES, *SHIFTS):
        if letter in keys:
            _unstack(model, letter, keys, sections)
    for section, measured in zip(sections, model.measured, strict=True):
        if measured.all():
            del section["outputs"]

    plain = {}
    for key, value in keys.items():
        if isinstance(value, np.ndarray):
            plain[key] = value.tolist()
        elif value not in (None, ()):
            plain[key] = value
    plain["mode"] = sections
    return plain


def _unstack(
    model: Model, letter: str, keys: dict[str, Any], sections: list[dict[str, Any]]
) -> None:
    """A matrix stands at the top if all the modes that need it agree, and else in each."""
    stack = keys.pop(letter)
    if letter in _MOTION_KEYS:
        needing = np.arange(len(stack))
    else:
        needing = np.flatnonzero(model.measured.any(axis=1))
    matrices = stack[needing]
    is_default = letter == "S" and not stack.any()
    if matrices.size == 0 or is_default:
        return
    if (matrices == matrices[0]).all():
        keys[letter] = matrices[0]
    else:
        for j in needing:
            sections[j][letter] = stack[j].tolist()


def _toml(keys: dict[str, Any]) -> str:
    kinds = ("mode", "sensor")
    text = _toml_lines({key: value for key, value in keys.items() if key not in kinds})
    for kind in kinds:
        for section in keys.get(kind, ()):
            text += f"\n[[{kind}]]\n{_toml_lines(section, f'{kind}.')}"
    return text


def _toml_lines(keys: dict[str, Any], section: str = "") -> str:
    """Tables with a heading come last, since all that follows a heading belongs to it."""
    lines = []
    headed = []
    for key, value in keys.items():
        text = _toml_value(value)
        is_long = len(text) > _LONGEST_INLINE
        if isinstance(value, dict) and (is_long or key in named.EQUATION_TABLES):
            entries = "".join(f"{_toml_entry(*entry)}\n" for entry in value.items())
            headed.append(f"\n[{section}{key}]\n{entries}")
        elif is_long and text.startswith("[["):
            rows = "".join(f"  {_toml_value(row)},\n" for row in value)
            lines.append(f"{key} = [\n{rows}]\n")
        else:
            lines.append(f"{key} = {text}\n")
    return "".join(lines + headed)


def _toml_entry(name: str, value: Any) -> str:
    return f"{name if _BARE_KEY.fullmatch(name) else _toml_value(name)} = {_toml_value(value)}"


def _toml_value(value: Any) -> str:
    """For finite numbers, printable text and lists of them, JSON's notation is TOML's."""
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    entries = ", ".join(_toml_entry(*entry) for entry in value.items())
    return f"{{ {entries} }}" if entries else "{}"
