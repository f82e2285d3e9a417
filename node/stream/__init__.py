"""Messages, their order and their time."""

from .core import Stream
from .rules import COUNTERS, MAX_GAP, MAX_HISTORY, MESSAGE_COUNTERS, Rules

__all__ = ["COUNTERS", "MAX_GAP", "MAX_HISTORY", "MESSAGE_COUNTERS", "Rules", "Stream"]
