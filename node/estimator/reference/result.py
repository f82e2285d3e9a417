"""What a step is given, and what it gives. Columns and Details in results.py explain the fields."""

from dataclasses import dataclass
from typing import Any

from ....gains_store.riccati import Floats
from .gate import Score


@dataclass(slots=True)
class Measurement:
    """One step's outputs."""

    y: Floats
    sd: Floats | None = None  # the report's own, with NaN where R holds; None if it holds for all


@dataclass(slots=True)
class Result:
    """One step's results."""

    x: Floats
    x_next: Floats
    nis: float  # NaN if nothing was measured
    innovation: Floats
    scores: list[Score]  # of each sensor
    flags: int = 0
    # Unless the table's entry holds them:
    pivots: Floats | None = None
    covariance: Floats | None = None
    tangent: Floats | None = None  # of a measurement that is not affine
    # Where modes are inferred:
    probabilities: Floats | None = None
    log_chance: float = 0.0
    log_mixture: float = 0.0
    priors: Floats | None = None
    weighing: Any = None  # the last, as pairs.py has it, if the step had several pairs
