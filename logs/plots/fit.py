"""The noise levels that a fit found, as multiples of the model's, with their errors."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...gains_store.files import FilePath
from .canvas import canvas, log_scale

_LARGEST_ERROR = 2  # relative; a level that the log hardly determines would set the scale


def draw(path: FilePath | None, name: str, levels: list[dict[str, Any]]) -> Figure:
    values = np.array([level["value"] for level in levels])
    errors = np.minimum([level["relative_error"] for level in levels], _LARGEST_ERROR)
    factors = np.exp(2 * errors)  # two standard errors, on a logarithmic axis
    below = values - values / factors
    above = values * factors - values
    with canvas(path, 7, 1.6 + 0.35 * len(levels)) as figure:
        ax = figure.subplots()
        ax.errorbar(values, range(len(levels)), xerr=[below, above], fmt="o", capsize=3)
        ax.axvline(1, color="k", lw=0.8)
        log_scale(ax.xaxis)
        ax.set_yticks(range(len(levels)), [level["name"] for level in levels])
        ax.set_ylim(len(levels) - 0.5, -0.5)
        ax.set_xlabel("times the model's variance, with two standard errors")
        ax.set_title(name, loc="left")
    return figure
