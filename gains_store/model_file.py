"""Reading a model from a TOML or JSON file."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

from .errors import InputError, located
from .files import FilePath, read_bytes
from .model import Model
from .model_keys import make_model

MAX_MODEL_BYTES = 8 * 2**20


def load_model(path: FilePath) -> Model:
    """Read and check a model file. Raises InputError, naming the file and the cause."""
    with located(path):
        keys = _parse(_decode(read_bytes(path, MAX_MODEL_BYTES)))
        return make_model(**{"name": Path(path).stem.strip() or None, **keys})


def _decode(data: bytes) -> str:
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text; is this a model file?") from None


def _parse(text: str) -> dict[str, Any]:
    is_json = text.lstrip().startswith("{")
    try:
        keys = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    return dict(keys)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for key, value in pairs:
        if key in keys:
            raise ValueError(f"the key {key!r} stands twice")
        keys[key] = value
    return keys
