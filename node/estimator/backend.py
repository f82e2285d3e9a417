"""Which Stepper runs: the C kernel's where it was built, and else numpy's.

JUMPFILTER_KERNEL=numpy chooses numpy's regardless.
"""

import os
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING

from .reference.stepper import Stepper

__all__ = ["KERNEL", "Stepper"]

KERNEL = "numpy"
if not TYPE_CHECKING and os.environ.get("JUMPFILTER_KERNEL") != "numpy":
    with suppress(ImportError):
        Stepper, KERNEL = import_module("._kernel", __package__).Stepper, "c"
