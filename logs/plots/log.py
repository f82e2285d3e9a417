"""A log as it was read: its outputs, inputs and modes."""

from matplotlib.figure import Figure

from ...gains_store.files import FilePath
from ..record import Log
from .canvas import MOST_PANELS, canvas, panels_over_modes


def draw(path: FilePath | None, log: Log) -> Figure:
    model = log.model
    outputs = zip(model.outputs, log.y.T, strict=True)
    inputs = zip(model.inputs, log.u.T, strict=True)
    series = [*outputs, *inputs][:MOST_PANELS]
    time = (log.k - log.k[0]) * (model.dt or 1)
    with canvas(path, 11, 1.8 * len(series) + 1.6) as figure:
        axes = panels_over_modes(figure, len(series), model, time, log.steps.mode)
        for ax, (name, values) in zip(axes, series, strict=True):
            if name in model.inputs:  # an input is held until the next one
                ax.plot(time, values, drawstyle="steps-post", lw=1, rasterized=True)
            else:
                ax.plot(time, values, ls="", marker=".", ms=2, rasterized=True)
            ax.set_ylabel(name)
    return figure
