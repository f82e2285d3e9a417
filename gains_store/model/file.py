"""Reading a model from a file of any supported kind, and writing one as TOML or JSON."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, located
from ..files import FilePath, atomic_writer, marked_encoding, read_bytes
from .keys import make_model, model_keys
from .record import SHIFTS, Model

MAX_MODEL_BYTES = 8 * 2**20


def load_model(path: FilePath, *, dt: float | None = None) -> Model:
    """Read and check a TOML, JSON, .mat or .npz model. Raises InputError, naming the cause.

    dt: the seconds from step to step, in place of a continuous model's own.
    """
    with located(path):
        return parse_model(read_bytes(path, MAX_MODEL_BYTES), path, dt)


def parse_model(data: bytes, path: FilePath, dt: float | None = None) -> Model:
    is_mat = Path(path).suffix.lower() == ".mat" or re.match(
        rb"MATLAB \d|# Created by Octave", data
    )
    if is_mat or data.startswith(b"PK\x03\x04"):
        from .array_files import mat_keys, npz_keys

        keys = mat_keys(data) if is_mat else npz_keys(data)
    else:
        keys = _text_keys(data)
    if dt is not None:
        if keys.get("continuous") is not True and keys.get("dt", dt) != dt:
            raise InputError("--dt needs a continuous model; this one's A and Q are for its own dt")
        keys["dt"] = dt
    stem = "".join(filter(str.isprintable, Path(path).stem[:200])).strip()
    return make_model(**{"name": stem or None, **keys})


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
    if re.search(r"[^\0-\x7f]{3}|\ufffd", re.sub(r"#.*", "", text)):
        raise InputError("it is not text in UTF-8 or a Western code page; save it as UTF-8")
    return _parse(text)


def _parse(text: str) -> dict[str, Any]:
    # Text pasted from a web page or a word processor brings no-break spaces with it.
    text = re.sub(r"\r+\n?", "\n", text).replace("\u00a0", " ").rstrip("\0\x1a")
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
    """Write JSON if the name ends in .json, and else TOML. It reads back exactly."""
    keys = _file_keys(model)
    if Path(path).suffix.lower() == ".json":
        text = json.dumps(keys, indent=2, ensure_ascii=False) + "\n"
    else:
        sections = [(kind, part) for kind in ("mode", "sensor") for part in keys.pop(kind, ())]
        text = _toml(keys) + "".join(f"\n[[{kind}]]\n{_toml(part)}" for kind, part in sections)
    with atomic_writer(path) as file:
        file.write(text.encode())


def _file_keys(model: Model) -> dict[str, Any]:
    """A matrix stands at the top if all the modes that need it agree, and else in each."""
    keys = model_keys(model)
    sections = keys.pop("mode")
    for letter in (*"ABCQRS", *(key for key in SHIFTS if key in keys)):
        stack = keys.pop(letter)
        needed = model.measured.any(axis=1) | (letter in ("A", "B", "Q", "state_offset"))
        if not (needed.any() and stack.size) or (letter == "S" and not stack.any()):
            continue
        if (stack[needed] == stack[needed][0]).all():
            keys[letter] = stack[needed][0]
        else:
            for j in np.flatnonzero(needed):
                sections[j][letter] = stack[j].tolist()
    for section, measured in zip(sections, model.measured, strict=True):
        if measured.all():
            del section["outputs"]
    plain = {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in keys.items()}
    return {key: value for key, value in plain.items() if value not in (None, ())} | {
        "mode": sections
    }


def _toml(keys: dict[str, Any]) -> str:
    """For finite numbers, printable text and lists of them, JSON's notation is TOML's."""
    lines = []
    for key, value in keys.items():
        text = json.dumps(value, ensure_ascii=False)
        if len(text) > 80 and text.startswith("[["):
            text = "[\n" + "".join(f"  {json.dumps(row)},\n" for row in value) + "]"
        lines.append(f"{key} = {text}\n")
    return "".join(lines)
