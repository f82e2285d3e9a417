"""The text of an exported filter's files."""

import re
from importlib.resources import files
from string import Template
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....gains_store.riccati import Bools, Floats, Indices
from ....gains_store.table.file import checksum
from ..precision import Precision
from . import text
from .target import DESIGN, Target

KERNEL_FILE = "jumpfilter_kernel.h"
TEST_GATE = 8.0  # of the self-test, unless the export has one
_KERNEL_PARTS = ("algebra.h", "table.h", "factors.h", "bracket.h", "sensors.h", "step.h", "bank.h")
_FOLDER = files("jumpfilter.node.estimator")


class Vectors(NamedTuple):
    """Steps on which an exported filter is tested. Each field has the step as its first axis."""

    starts: Bools  # the filter is reset before this step
    modes: Indices
    y: Floats
    u_prev: Floats
    flags: NDArray[np.uint8]
    x: Floats
    sd: Floats


def c_sources(target: Target, name: str, vectors: Vectors, tolerance: Floats) -> dict[str, str]:
    """The text of each file, by its name. `name` is the prefix of every identifier."""
    model, precision, upper = target.model, target.precision, name.upper()
    lists = {"MODE": model.modes, "X": model.states, "Y": model.outputs, "U": model.inputs}
    lists["SENSOR"] = target.prepared.sensing.names
    constants = {kind: text.constants(f"{upper}_{kind}", names) for kind, names in lists.items()}
    tested = vectors._replace(y=np.nan_to_num(vectors.y, nan=precision.absent))._asdict()
    tested = {key: target.rounded(key, v) for key, v in (tested | {"tolerance": tolerance}).items()}
    sizes, gate = target.prepared.sizes, 0 if target.gate is None else target.limits.nis_limit**0.5
    numbers = {key: getattr(precision, key) for key in Precision._fields[2:]}
    numbers |= {
        "gate": min(gate, precision.huge),
        "test_gate": min(gate or TEST_GATE, precision.huge),
    }
    fields = {
        **sizes._asdict(),
        **{key: text.literal(precision.dtype(value)) for key, value in numbers.items()},
        "settled": int(sizes.settled),
        "given_modes": len(model.modes),
        "results": sizes.m + sizes.sensors,
        "sensed": 3 * sizes.sensors,
        "width": 2 * sizes.n + sizes.m,
        "q_slots": max(sizes.q, 1),  # C has no empty arrays
        "factor": target.prepared.prior.size,
        "work": (sizes.n + sizes.m + 1) * target.prepared.stack.shape[-1],
        "bank": target.bank_size,
        "patience": target.patience,
        "name": name,
        "NAME": upper,
        "title": text.comment(model.name),
        "checksum": checksum(target.source),
        "real": precision.name,
        "enums": "\n".join(text.enum(found) for found in constants.values() if found),
        "first_mode": list(constants["MODE"])[model.initial_mode.argmax()],
        "arrays": text.arrays("table", target.constants),
        "design": ",\n    ".join(
            f"table_{key}" if key in target.constants else "0" for key in DESIGN
        ),
        "vectors": text.arrays("test", tested),
        "steps": len(vectors.modes),
    }
    kept = {"only": target.table_only, "exact": not target.table_only, "table": bool(sizes.states)}
    kept["double"], kept["sensors"] = precision.name == "double", bool(sizes.sensors)
    kept["infer"], kept["known"] = target.infer_mode, not target.infer_mode
    kept["sensed"] = kept["sensors"] and kept["exact"]

    def filled(part: str) -> str:
        """A line that starts with a tag, such as `@exact `, is for that kind of export alone."""
        source = (_FOLDER / "export" / "templates" / f"{part}.in").read_text()
        source = re.sub(r"^@(\w+) ?(.*\n)", lambda at: at[2] * kept[at[1]], source, flags=re.M)
        return Template(source).substitute(fields)

    kernel = "\n".join((_FOLDER / "kernel" / part).read_text() for part in _KERNEL_PARTS)
    parts = ("filter.h", "filter.c", "vectors.c")
    ours = {f"{name}_{part}": filled(part) for part in parts if part != "filter.c"}
    ours[f"{name}_filter.c"] = filled("filter.c") + filled(
        "table_only.c" if target.table_only else "exact.c"
    )
    return {KERNEL_FILE: kernel, **dict(sorted(ours.items())), "example.c": filled("example.c")}
