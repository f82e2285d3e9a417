"""The errors that a user's input can cause, and help with their wording."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from reprlib import Repr
from typing import Any

_LONGEST_QUOTE = 60  # characters
_LONGEST_COMPARED = 80  # of a name for which a near match is sought

_brief = Repr()  # bounded in depth and length, however large or nested the value
_brief.maxstring = _LONGEST_QUOTE
_brief.maxother = _LONGEST_QUOTE


class InputError(ValueError):
    """A model, table, log, message or option cannot be used. The text says why."""


class UnstableError(InputError):
    """The filter that was asked for has no finite steady error."""


class CompileInterrupt(KeyboardInterrupt):
    """Ctrl-C ended a search. `table` is the best that it had found."""

    def __init__(self, table: Any) -> None:
        super().__init__()
        self.table = table


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, such as a file or a mode, in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def shown(value: object) -> str:
    """Quote a user's value, escaped and cut short, for an error message."""
    text = _brief.repr(value)
    if len(text) <= _LONGEST_QUOTE:
        return text
    return text[: _LONGEST_QUOTE - len("...")] + "..."


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Report a name that is not among `known`, suggesting the nearest."""
    from difflib import get_close_matches

    known = list(known)
    by_lower_case = {choice.lower(): choice for choice in known}
    close = get_close_matches(str(name)[:_LONGEST_COMPARED].lower(), by_lower_case, n=1)
    if close:
        remedy = f"did you mean {by_lower_case[close[0]]!r}?"
    else:
        remedy = f"expected one of: {', '.join(known)}"
    return InputError(f"unknown {kind} {shown(name)}; {remedy}")


@contextmanager
def extra(name: str, purpose: str) -> Iterator[None]:
    """Turn a failed import of an optional dependency into advice."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the {name!r} extra ({error}); in the jumpfilter checkout, run "
            f'pip install ".[{name}]"'
        ) from None


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Around a library that reads a user's file. Each has its own kinds of error for a bad one."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"cannot read it as {kind}: {cause}") from None


def size_text(size: float) -> str:
    """Write a number of bytes for people."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} {unit}" if unit == "bytes" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"
