"""All offline work on logs: reading, replaying and smoothing them, and fitting a model."""

from typing import TYPE_CHECKING

from ..gains_store.lazy import on_first_use

if TYPE_CHECKING:
    from .fitting import Fit, fit
    from .loading import read_log
    from .record import Log
    from .replaying import Replay, replay

__all__ = ["Fit", "Log", "Replay", "fit", "read_log", "replay"]

# Imported on first use, so that a simulator, which only writes logs, starts without pyarrow.
_HOMES = {
    "Fit": ".fitting",
    "Log": ".record",
    "Replay": ".replaying",
    "fit": ".fitting",
    "read_log": ".loading",
    "replay": ".replaying",
}

__getattr__ = on_first_use(__name__, _HOMES)
