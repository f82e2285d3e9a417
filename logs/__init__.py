"""All offline work on logs: reading, replaying and smoothing them, and fitting a model."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .fitting import Fit, fit
    from .loading import read_log
    from .record import Log
    from .replaying import Replay, replay

__all__ = ["Fit", "Log", "Replay", "fit", "read_log", "replay"]

# Imported on first use, so that a simulator, which only writes logs, starts without pyarrow.
_HOMES = {
    **{"Fit": ".fitting", "fit": ".fitting", "read_log": ".loading"},
    **{"Log": ".record", "Replay": ".replaying", "replay": ".replaying"},
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
