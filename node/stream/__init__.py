"""Messages, their order and their time."""

from .core import Stream
from .rules import MAX_GAP, MAX_HISTORY, MESSAGE_COUNTERS, Rules

__all__ = ["MAX_GAP", "MAX_HISTORY", "MESSAGE_COUNTERS", "Rules", "Stream"]
