"""Messages, their order and their time."""

from .core import MAX_GAP, MAX_HISTORY, MESSAGE_COUNTERS, Rules, Stream

__all__ = ["MAX_GAP", "MAX_HISTORY", "MESSAGE_COUNTERS", "Rules", "Stream"]
