"""A log as it was read: its outputs, inputs and modes."""

from matplotlib.figure import Figure

from ...gains_store.files import FilePath
from ..record import Log
from .canvas import MOST_PANELS, canvas, panels_over_modes


def draw(path: FilePath | None, log: Log) -> Figure:
    model = log.model
    series = [*zip(model.outputs, log.y.T, strict=True), *zip(model.inputs, log.u.T, strict=True)]
    series, time = series[:MOST_PANELS], (log.k - log.k[0]) * (model.dt or 1)
    with canvas(path, 11, 1.8 * len(series) + 1.6) as figure:
        axes = panels_over_modes(figure, len(series), model, time, log.steps.mode)
        for ax, (name, values) in zip(axes, series, strict=True):
            style = (
                {"drawstyle": "steps-post", "lw": 1}
                if name in model.inputs
                else {"ls": "", "marker": ".", "ms": 2}
            )
            ax.plot(time, values, rasterized=True, **style)
            ax.set_ylabel(name)
    return figure
