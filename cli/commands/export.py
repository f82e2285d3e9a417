"""`jumpfilter export`: write a table or a model as C, with a self-test."""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...gains_store.errors import InputError, size_text
from ...gains_store.files import atomic_writer
from ...gains_store.table import Table
from ...gains_store.table.file import load_table_or_model
from ...node.estimator.export.footprint import footprint
from ...node.estimator.export.risks import table_only_risks
from ...node.estimator.export.sources import Vectors, c_sources
from ...node.estimator.export.target import Target
from ...node.estimator.export.text import prefix
from ...node.estimator.gate import PATIENCE
from ...node.estimator.precision import DOUBLE, SINGLE
from ...node.estimator.stamps import ignored_delays
from ...sim.checks.vectors import make_vectors, rounding_loss, tolerance
from .. import options
from ..terminal import aligned, note, print_json

_VECTOR_STEPS = 200  # that the exported self-test holds
_MEASURED_STEPS = 2000  # over which the loss of --float32 is measured
_NOTICEABLE = 0.1  # a loss of this many standard deviations gets a warning


class _Loss(NamedTuple):
    """The most by which single precision moved an estimate."""

    steps: int  # that were simulated
    largest: float
    in_sd: float


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    options.add_table(parser)
    add("-o", "--output", required=True, metavar="DIR", help="the folder to write the C files in")
    add("--float32", action="store_true", help="store and compute in single precision")
    add("--name", help="the prefix of files and identifiers (default: the model's name)")
    add("--table-only", action="store_true", help="smaller code, without exact steps or division")
    options.add_gate(add)
    options.add_infer(add, "let a step's mode be unknown, and estimate it")
    options.add_json(parser)


def run(arguments: Namespace) -> None:
    target = Target(
        load_table_or_model(arguments.table, dt=arguments.dt),
        SINGLE if arguments.float32 else DOUBLE,
        arguments.gate,
        PATIENCE if arguments.patience is None else arguments.patience,
        arguments.table_only,
        arguments.infer_mode,
    )
    report: dict[str, Any] = dict(footprint(target))
    vectors = make_vectors(target, _MEASURED_STEPS if arguments.float32 else _VECTOR_STEPS)
    if np.abs(vectors.x).max() > target.precision.huge:
        raise InputError("the model's states are too large for --float32")

    shipped = Vectors._make(field[:_VECTOR_STEPS] for field in vectors)
    name = prefix(arguments.name or target.model.name)
    sources = c_sources(target, name, shipped, tolerance(target, shipped))
    _write(Path(arguments.output), sources)

    loss = _float32_loss(target, vectors) if arguments.float32 else None
    report["files"] = list(sources)
    report["warnings"] = _warnings(target, loss)
    if loss is not None:
        report["float32_loss"] = loss._asdict()
    for warning in report["warnings"]:
        note(warning)
    if arguments.json:
        print_json(report)
    else:
        print(_describe(report, arguments.output, loss))


def _float32_loss(target: Target, vectors: Vectors) -> _Loss:
    loss = rounding_loss(target, vectors)
    in_sd = loss / np.where(vectors.sd > 0, vectors.sd, np.inf)
    return _Loss(steps=len(loss), largest=float(loss.max()), in_sd=float(in_sd.max()))


def _warnings(target: Target, loss: _Loss | None) -> list[str]:
    warnings = []
    delays = ignored_delays(target.model)
    if delays:
        warnings.append(
            f"exported C takes each value as of the step at which it is given, so {delays}; "
            "hold the other values back by as much, or make the delay part of the model"
        )
    if loss is not None and not loss.in_sd <= _NOTICEABLE:  # written so that NaN warns too
        warnings.append(
            "single precision costs accuracy here; keep the states near 0, or use double"
        )
    if target.table_only and isinstance(target.source, Table):
        for risk in table_only_risks(target.source):
            warnings.append(
                f"--table-only is unsafe here: {risk}. sd is then too small, and a gate can reject "
                "good data for ever"
            )
    return warnings


def _describe(report: dict[str, Any], folder: str, loss: _Loss | None) -> str:
    rows = [
        ("wrote", f"{', '.join(report['files'])} in {folder}"),
        ("flash", f"{size_text(report['flash_bytes'])} of constants, plus the code"),
        ("RAM", f"{report['ram_bytes']:,} bytes for a filter and its estimate"),
        ("RAM on AVR", f"{report['avr_ram_bytes']:,} bytes, as its compiler keeps constants there"),
        ("stack", f"at most {report['stack_bytes']:,} bytes of arrays in a step, plus registers"),
    ]
    if loss is not None:
        figures = f"{loss.largest:.2g}, or {loss.in_sd:.2g} sd, in {loss.steps:,} simulated steps"
        rows.append(("float32 loss", f"at most {figures}"))
    return aligned(rows)


def _is_exported(path: Path) -> bool:
    first_line, _, _ = path.read_bytes().partition(b"\n")
    return b"jumpfilter" in first_line


def _write(folder: Path, sources: dict[str, str]) -> None:
    """Only an earlier export is replaced, and no file is until all have been written."""
    try:
        for name in sources:
            path = folder / name
            if path.exists() and not _is_exported(path):
                raise InputError(f"{path} was not written by jumpfilter; choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    with ExitStack() as writing:
        for name, text in sources.items():
            file = writing.enter_context(atomic_writer(folder / name))
            file.write(text.encode())
            file.flush()
