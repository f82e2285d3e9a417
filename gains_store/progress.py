"""How long work tells its caller where it has got to."""

from collections.abc import Callable

Progress = Callable[[str, float | None], None]
"""Told what is being done, and the share of it that is finished if that is known."""


def quiet(task: str, share: float | None) -> None:
    """The Progress that shows nothing."""
