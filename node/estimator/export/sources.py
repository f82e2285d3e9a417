"""The text of an exported filter's files."""

import re
from dataclasses import asdict
from importlib.resources import files
from string import Template
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....gains_store.riccati import Bools, Floats, Indices
from ....gains_store.table.file import checksum
from ..flags import Flag
from . import text
from .equations import equation_fields
from .footprint import buffers
from .inputs import input_fields
from .kernel import design_fields, whole_kernel
from .target import Target

KERNEL_FILE = "jumpfilter_kernel.h"
TEST_GATE = 8.0  # of the self-test, unless the export has one; only its planted outliers fail it
_TEMPLATES = files("jumpfilter.node.estimator") / "export" / "templates"


class Vectors(NamedTuple):
    """Steps on which an exported filter is tested. Each field has the step as its first axis."""

    starts: Bools  # the filter is reset before this step
    modes: Indices
    y: Floats
    u_prev: Floats
    flags: NDArray[np.uint16]
    x: Floats
    sd: Floats


def c_sources(target: Target, name: str, vectors: Vectors, tolerance: Floats) -> dict[str, str]:
    """The text of each file, by its name. `name` is the prefix of every identifier."""
    fields = {
        **_names(target, name),
        **_sizes(target),
        **_numbers(target),
        **input_fields(target),
        **equation_fields(target),
        **{flag.name: flag.value for flag in Flag},
        "arrays": text.arrays("table", target.constants),
        "design": _design(target),
        "vectors": _vectors(target, vectors, tolerance),
        "steps": len(vectors.modes),
    }
    tags = _tags(target)

    def filled(part: str) -> str:
        source = (_TEMPLATES / f"{part}.in").read_text()
        return Template(_tagged_lines(source, tags)).substitute(fields)

    steps = "table_only.c" if target.table_only else "exact.c"
    parts = ["filter.c", steps]
    if tags["driven"]:
        parts.insert(1, "inputs.c")
    if tags["extended"]:
        parts.append("equations.c")
    return {
        KERNEL_FILE: whole_kernel(),
        f"{name}_filter.c": "".join(map(filled, parts)),
        f"{name}_filter.h": filled("filter.h"),
        f"{name}_vectors.c": filled("vectors.c"),
        "example.c": filled("example.c"),
    }


def _tags(target: Target) -> dict[str, bool]:
    """The kinds of export that this is."""
    sizes = target.design.sizes
    has_sensors = sizes.sensors > 0
    return {
        "only": target.table_only,
        "exact": not target.table_only,
        "table": sizes.states > 0,
        "double": target.precision.name == "double",
        "sensors": has_sensors,
        "sensed": has_sensors and not target.table_only,
        "driven": bool(target.model.input_sensors),
        "commanded": not target.model.input_sensors,
        "extended": sizes.extended,
        "moved": sizes.nonlinear_motion,
        "affine": not sizes.nonlinear_motion,
        "angled": sizes.has_angle_states,
        "infer": target.infer_mode,
        "known": not target.infer_mode,
    }


def _tagged_lines(source: str, tags: dict[str, bool]) -> str:
    """A line that starts with a tag, such as `@exact `, is for that kind of export alone."""

    def kept(line: re.Match[str]) -> str:
        return line["rest"] if tags[line["tag"]] else ""

    return re.sub(r"^@(?P<tag>\w+) ?(?P<rest>.*\n)", kept, source, flags=re.M)


def _names(target: Target, name: str) -> dict[str, Any]:
    model = target.model
    lists = {
        "MODE": model.modes,
        "X": model.states,
        "Y": model.outputs,
        "U": model.inputs,
        "SENSOR": target.design.format.sensors,
    }
    enums = {kind: text.constants(f"{name.upper()}_{kind}", lists[kind]) for kind in lists}
    return {
        "name": name,
        "NAME": name.upper(),
        "title": text.comment(model.name),
        "checksum": checksum(target.source),
        "real": target.precision.name,
        "enums": "\n".join(text.enum(constants) for constants in enums.values() if constants),
        "first_mode": list(enums["MODE"])[model.initial_mode.argmax()],
    }


def _sizes(target: Target) -> dict[str, int]:
    sizes = target.design.sizes
    return {
        **{name: int(size) for name, size in asdict(sizes).items()},
        **buffers(target.design)._asdict(),
        "gain_height": target.gain_height,
        "scored": max(sizes.sensors, 1),
        "patience": target.patience,
    }


def _numbers(target: Target) -> dict[str, str]:
    precision = target.precision
    gate = 0 if target.gate is None else target.limits.nis_limit**0.5
    numbers = {name: value for name, value in precision._asdict().items() if type(value) is float}
    numbers["gate"] = min(gate, precision.huge)
    numbers["test_gate"] = min(gate or TEST_GATE, precision.huge)
    return {name: text.literal(precision.dtype(value)) for name, value in numbers.items()}


def _design(target: Target) -> str:
    """The initialiser of jf_design."""
    sizes = _sizes(target)
    lines = []
    for field in design_fields():
        if field.name == "evaluate" and target.design.sizes.extended:
            lines.append("evaluate,")
        elif field.name in sizes:
            lines.append(f"{sizes[field.name]}, /* {field.name} */")
        elif field.name in target.constants:
            lines.append(f"table_{field.name},")
        else:
            lines.append(f"0, /* {field.name} */")
    return "\n    ".join(lines)


def _vectors(target: Target, vectors: Vectors, tolerance: Floats) -> str:
    arrays = vectors._asdict()
    arrays["y"] = np.nan_to_num(vectors.y, nan=target.precision.absent)
    arrays["tolerance"] = tolerance
    if target.model.angle_states:
        arrays["angle_states"] = target.model.is_angle_state
    return text.arrays("test", {name: target.rounded(name, X) for name, X in arrays.items()})
