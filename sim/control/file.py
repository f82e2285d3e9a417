"""The file of gains that `loop -o` writes. docs/loop.md describes it."""

import json

from ...gains_store.errors import InputError, located, shown
from ...gains_store.files import FilePath, atomic_writer, read_bytes
from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from .arguments import read_feedback

FORMAT = "jumpfilter.feedback"
VERSION = 1
_MOST_BYTES = 128 * 2**20  # above what the largest model's gains take
_AXES = ("modes", "inputs", "states")


def save_feedback(model: Model, feedback: Floats, path: FilePath) -> None:
    names = {axis: getattr(model, axis) for axis in _AXES}
    fields = {"format": FORMAT, "version": VERSION, **names, "feedback": feedback.tolist()}
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in fields.items())
    with atomic_writer(path) as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def load_feedback(model: Model, path: FilePath) -> Floats:
    """It must be for the same names, in the same order."""
    with located(path):
        data = read_bytes(path, _MOST_BYTES)
        try:
            fields = json.loads(data)
        except (ValueError, RecursionError):
            fields = None
        if not isinstance(fields, dict) or fields.get("format") != FORMAT:
            raise InputError("this is no file of gains, such as `loop -o` writes")
        if fields.get("version") != VERSION:
            version = shown(fields.get("version"))
            raise InputError(f"its version is {version}, and this release reads {VERSION}")
        for axis in _AXES:
            names = list(getattr(model, axis))
            if fields.get(axis) != names:
                raise InputError(
                    f"its {axis} are {shown(fields.get(axis))}, and the model's are {shown(names)}"
                )
        return read_feedback(model, fields.get("feedback"))
