"""A model and its table, worked out once and laid out for stepping."""

from .prepared import motion_numbers, prepare, with_every_pair
from .record import Design, Sizes, Use

__all__ = ["Design", "Sizes", "Use", "motion_numbers", "prepare", "with_every_pair"]
