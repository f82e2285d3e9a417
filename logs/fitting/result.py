"""`fit` itself: from logs to a model and a report."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...gains_store.files import FilePath
from ...gains_store.model import Model
from ...gains_store.progress import Progress, quiet
from ...gains_store.table import Table
from ...node.estimator.frames import frame
from .. import plots
from ..blocks import size
from ..loading import model_of
from ..whole import whole_log
from .finding import Choices, Found, find
from .free import read_free
from .reporting import delay_in_seconds, notes_of, report_of, warning_of
from .rewriting import rewritten
from .sensors import FittedSensor, fitted_sensor, with_allowances

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_UNDEFINED = (
    "{expression} was not finite at some steps, which the fit cannot judge; `replay` counts them"
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, and how it was found. docs/logs.md describes the report."""

    model: Model
    report: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Fit of {len(self.report['levels'])} noise levels for {self.model.name!r}>"

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with a row for each noise level."""
        names = ["name", "value", "relative_error"]
        return frame(names, [[level[key] for level in self.report["levels"]] for key in names])

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw the noise levels with their errors, and save the picture if `path` is given."""
        return plots.draw("fit", path, self.model.name, self.report["levels"])


def fit(
    model: Model | Table,
    *logs: Any,
    split_q: bool = False,
    infer_mode: bool = False,
    free: Sequence[str] = (),
    each: bool = False,
    by: str | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Fit:
    """Fit a model to a Log, or to files and DataFrames with the options of `read_log`.

    split_q: give each independent block of Q, as it is written, a level of its own.
    infer_mode: learn from steps without a mode too, by inferring it.
    free: constants to fit as well, and sensors' delays, as in "gps.delay".
    each, by, executor: as for `replay`. One model is fitted to all the runs.
    """
    wanted = read_free(model_of(model), free)
    options["infer_mode"] = infer_mode
    log = whole_log(model_of(model), logs, options, progress, each=each, by=by, executor=executor)
    model = log.model
    track = log.track

    sensors = [fitted_sensor(model, number, track) for number in range(len(model.sensors))]
    fitted_sensors = tuple(each.sensor for each in sensors)
    track = with_allowances(model, fitted_sensors, track)
    infers = infer_mode and not track.told.all()
    choices = Choices(split_q, infers, wanted)
    with np.errstate(all="ignore"):  # a wild candidate may overflow; it then simply loses
        found = find(model, track, log.sparse, choices, progress or quiet)
        report = {"steps": size(track), **report_of(found, wanted)}
        for note in notes_of(found, report):
            log.notes.add(note)
    if log.undefined:
        log.notes.add(_UNDEFINED.format(expression=log.undefined))
    report["sensors"] = {each.sensor.name: _sensor_fields(model, each) for each in sensors}
    report["notes"] = [*warning_of(found), *log.notes]
    if log.failed_runs is not None:
        report["failed_runs"] = log.failed_runs
    return Fit(_fitted_model(found, sensors), report)


def _fitted_model(found: Found, fitted_sensors: list[FittedSensor]) -> Model:
    unknowns = found.unknowns
    sensors = [
        replace(each.sensor, delay=delay_in_seconds(found, number))
        for number, each in enumerate(fitted_sensors)
    ]
    factors = unknowns.factors(found.vector)
    constants = unknowns.values(found.vector)
    return rewritten(unknowns.given, factors, found.transitions.matrix, sensors, constants)


def _sensor_fields(model: Model, fitted: FittedSensor) -> dict[str, Any]:
    sensor = fitted.sensor
    rate = sensor.rate
    if not rate and model.dt:  # It reports at every step.
        rate = 1 / model.dt
    return {"reports": fitted.reports, "rate": rate, "loss": sensor.loss, "burst": sensor.burst}
