from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ...gains_store.errors import InputError, size_text
from ...gains_store.files import atomic_writer
from ...gains_store.table.file import load_table
from ...node.estimator.export import DOUBLE, SINGLE, Vectors, c_sources, constant_data, prefix
from ...sim.vectors import GATE, make_vectors, rounding_loss
from .. import options
from ..terminal import aligned, note, print_json

_MEASURED_STEPS, _VECTOR_STEPS = 2000, 200
_NOTICEABLE = 0.1  # a loss of this many standard deviations gets a warning


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("table", help="a gain table, from `jumpfilter compile`")
    add("-o", "--output", required=True, metavar="DIR", help="the folder to write the C files in")
    add("--float32", action="store_true", help="store and compute in single precision")
    add("--name", help="the prefix of files and identifiers (default: the model's name)")
    options.add_json(parser)


def run(arguments: Namespace) -> None:
    table, precision = load_table(arguments.table), SINGLE if arguments.float32 else DOUBLE
    data, vectors = constant_data(table, precision), make_vectors(table, _MEASURED_STEPS)
    if np.abs(vectors.x).max() > precision.huge:
        raise InputError("the model's states are too large for --float32")
    loss = rounding_loss(data, vectors)
    shipped = Vectors(*(field[:_VECTOR_STEPS] for field in vectors))  # type: ignore[arg-type]
    # Another compiler rounds differently, by about as much as was measured here.
    epsilon = float(np.finfo(precision.dtype).eps)
    tolerance = 16 * (loss[:_VECTOR_STEPS] + 4 * epsilon * (np.abs(shipped.x) + shipped.sd)).max(
        axis=0
    )
    name = prefix(arguments.name or table.model.name)
    sources = c_sources(table, name, precision, shipped, GATE, tolerance)
    _write(Path(arguments.output), sources)

    (_, m, n), q, real = table.model.C.shape, len(table.model.inputs), precision.dtype().itemsize
    report: dict[str, Any] = {
        "files": list(sources),
        "flash_bytes": sum(array.nbytes for array in data.values()),
        "ram_bytes": (1 + n + max(q, 1)) * real + 16 + (3 * n + 1) * real,
        "stack_bytes": (2 * n + m) * real,
    }
    rows = [
        ("wrote", f"{', '.join(sources)} in {arguments.output}"),
        ("flash", f"{size_text(report['flash_bytes'])} of constants, plus the code"),
        ("RAM", f"{report['ram_bytes']} bytes for a filter and its estimate"),
        ("stack", f"{report['stack_bytes']} bytes of arrays, plus saved registers"),
    ]
    if arguments.float32:
        worst = float((loss / np.where(vectors.sd > 0, vectors.sd, np.inf)).max())
        report["float32_loss"] = {"steps": len(loss), "largest": float(loss.max()), "in_sd": worst}
        rows.append(
            (
                "float32 loss",
                f"at most {loss.max():.2g}, or {worst:.2g} sd, in {len(loss):,} simulated steps",
            )
        )
        if worst > _NOTICEABLE:
            note("single precision costs accuracy here; keep the states near 0, or use double")
    if arguments.json:
        print_json(report)
    else:
        print(aligned(rows))


def _write(folder: Path, sources: dict[str, str]) -> None:
    """Only an earlier export is replaced, and no file is until all have been written."""
    try:
        for path in (folder / name for name in sources):
            if path.exists() and b"jumpfilter" not in path.read_bytes().partition(b"\n")[0]:
                raise InputError(f"{path} was not written by jumpfilter; choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    with ExitStack() as writing:
        for name, text in sources.items():
            file = writing.enter_context(atomic_writer(folder / name))
            file.write(text.encode())
            file.flush()
