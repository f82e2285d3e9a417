"""A model and its table, worked out once and laid out for stepping."""

from .prepared import prepare
from .record import Design, Sizes, Use

__all__ = ["Design", "Sizes", "Use", "prepare"]
