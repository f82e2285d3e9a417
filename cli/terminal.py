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
_REDRAW_SECONDS = 0.1  # between updates of a progress bar


def print_json(report: Any) -> None:
    print(json.dumps(_finite(report), indent=2, allow_nan=False))


def _finite(value: Any) -> Any:
    """JSON has no infinity, so null stands for it."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, float) and not isfinite(value):
        return None
    return value


def number(value: float | None, digits: int = 6) -> str:
    return "-" if value is None else f"{value:,.{digits}g}"


def aligned(rows: Iterable[Sequence[str]]) -> str:
    """Rows of cells as columns. Nothing is wrapped or cut, so the text can be searched."""
    rows = list(rows)
    widths = [0] * max(map(len, rows), default=0)
    for row in rows:
        # Nothing follows a row's last cell, so that one may be wider than its column.
        for column, cell in enumerate(row[:-1]):
            widths[column] = max(widths[column], cell_len(cell))

    lines = []
    for row in rows:
        cells = [_padded(cell, width) for cell, width in zip(row, widths, strict=False)]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def _padded(cell: str, width: int) -> str:
    """Unlike `str.ljust`, this knows that some letters take two places on a terminal."""
    return cell + " " * (width - cell_len(cell))


def note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)


@contextmanager
def progress() -> Iterator[Callable[[str, float | None], None]]:
    """Yield the callback that shows the progress of long work on standard error."""
    with ExitStack() as closing:
        yield _ProgressBar(closing) if sys.stderr.isatty() else _ProgressLines()


class _ProgressLines:
    """Progress for a file or a pipe: a line now and then, and never the same one twice running."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _LINE_SECONDS
        self._last_line = ""

    def __call__(self, task: str, share: float | None) -> None:
        now = time.monotonic()
        if now < self._due:
            return
        line = f"{task}..." if share is None else f"{task}: {share:.0%}"
        if line != self._last_line:
            print(line, file=sys.stderr)
            self._last_line = line
            self._due = now + _LINE_SECONDS


class _ProgressBar:
    """Progress for a terminal. The bar appears once the work proves long; `closing` removes it."""

    def __init__(self, closing: ExitStack) -> None:
        self._closing = closing
        self._due = time.monotonic() + _QUIET_SECONDS
        self._bar: Any = None

    def __call__(self, task: str, share: float | None) -> None:
        now = time.monotonic()
        if now < self._due:
            return
        if self._bar is None:
            self._open(task)
        self._due = now + _REDRAW_SECONDS
        total = None if share is None else 1
        self._bar.update(self._bar.task_ids[0], description=task, completed=share or 0, total=total)

    def _open(self, task: str) -> None:
        # Short work need not wait for these imports.
        from rich.console import Console
        from rich.progress import Progress

        bar = Progress(console=Console(stderr=True), transient=True)
        self._bar = self._closing.enter_context(bar)
        self._bar.add_task(task, total=None)
