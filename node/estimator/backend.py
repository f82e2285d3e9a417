"""Which Stepper runs: the C kernel's where it was built, and else numpy's.

JUMPFILTER_KERNEL=numpy chooses numpy's regardless.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["EXTENSION", "KERNEL", "Stepper"]


def _extension() -> Any:
    if os.environ.get("JUMPFILTER_KERNEL") == "numpy":
        return None
    try:
        return import_module("._kernel", __package__)
    except ImportError:
        return None


EXTENSION = _extension()
KERNEL = "c" if EXTENSION else "numpy"
if TYPE_CHECKING or not EXTENSION:
    from .reference.stepper import Stepper
else:
    Stepper = EXTENSION.Stepper
