"""Printing for people and for programs. Users' names are always printed as they are."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from math import isfinite
from typing import Any

from rich.cells import cell_len

_QUIET_SECONDS = 1.0  # work that ends sooner shows no progress
_LINE_SECONDS = 5.0  # between lines of progress, where there is no terminal to draw on


def print_json(report: Any) -> None:
    print(json.dumps(_finite(report), indent=2, allow_nan=False))


def _finite(value: Any) -> Any:
    """JSON has no infinity, so null stands for it."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not isfinite(value) else value


def number(value: float | None, digits: int = 6) -> str:
    return "-" if value is None else f"{value:,.{digits}g}"


def aligned(rows: Iterable[Sequence[str]]) -> str:
    """Rows of cells as columns. Nothing is wrapped or cut, so the text can be searched."""
    rows = list(rows)
    widths = [
        max((cell_len(row[i]) for row in rows if i < len(row) - 1), default=0)
        for i in range(max(map(len, rows), default=0))
    ]
    return "\n".join(
        "  ".join(
            cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=False)
        ).rstrip()
        for row in rows
    )


def note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)


@contextmanager
def progress() -> Iterator[Callable[[str, float | None], None]]:
    """Yield the callback that shows the progress of long work on standard error."""
    with ExitStack() as closing:
        due = time.monotonic() + (_QUIET_SECONDS if sys.stderr.isatty() else _LINE_SECONDS)
        bar: Any = None
        last = ""

        def show(task: str, share: float | None) -> None:
            nonlocal due, bar, last
            if (now := time.monotonic()) < due:
                return
            if not sys.stderr.isatty():
                if (line := task + ("..." if share is None else f": {share:.0%}")) != last:
                    due, last = now + _LINE_SECONDS, line
                    print(line, file=sys.stderr)
                return
            if bar is None:
                from rich.console import Console
                from rich.progress import Progress

                bar = closing.enter_context(Progress(console=Console(stderr=True), transient=True))
                bar.add_task(task, total=None)
            due = now + 0.1
            total = None if share is None else 1
            bar.update(bar.task_ids[0], description=task, completed=share or 0, total=total)

        yield show
