"""The whole fit: on the first part of a log, judged on the rest, and then on both."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...gains_store.files import FilePath
from ...gains_store.model import Model
from ...gains_store.progress import Progress, quiet
from ...gains_store.riccati import Floats
from ...gains_store.table import Table
from ...node.estimator.frames import frame
from ...node.estimator.runner import Runner
from .. import plots
from ..blocks import joined, pick, size
from ..engine import Engine
from ..loading import in_memory, model_of, opened
from ..track import Track, track_limit, transition_counts
from .rewriting import rewritten
from .search import Maximum, maximum, robust_terms, rough_start
from .sensors import FittedSensor, fitted_sensor, with_allowances
from .transitions import counted_transitions, inferred_transitions, jumps_log_likelihood
from .unknowns import Factors, Level, Unknowns

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

NOISE_STEPS = 100_000  # the first steps, from which the noise levels are estimated
INFERRED_STEPS = 20_000  # or these, where modes are inferred
HELD_OUT = 0.25  # the last share of them, on which the fit is judged
_MANY_OUTLIERS = 0.05  # the share of them above which a note says so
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


class _Found(NamedTuple):
    """The noise levels and the transitions."""

    factors: Factors
    transition: Floats
    report: dict[str, Any]


def fit(
    model: Model | Table,
    *logs: Any,
    split_q: bool = False,
    infer_mode: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Fit:
    """Fit a model to a Log, or to files and DataFrames with the options of `read_log`.

    split_q: give each independent block of Q a level of its own.
    infer_mode: learn from steps without a mode too, by inferring it.
    """
    with opened(model_of(model), logs, options | {"infer_mode": infer_mode}, progress) as reading:
        # The stream core puts the log's rows in order. Its estimates are not used.
        model = reading.model
        runner = Runner(model, infer_mode=infer_mode)
        engine = Engine(runner, reading)
        tracks = (block.track for block in engine.blocks())
        track = joined(in_memory(model, tracks, "fit", reading, track_limit(model)))

    sensors = [fitted_sensor(model, number, track) for number in range(len(model.sensors))]
    fitted_sensors = tuple(each.sensor for each in sensors)
    track = with_allowances(model, fitted_sensors, track)
    infers = runner.infers and not track.told.all()
    with np.errstate(all="ignore"):  # a wild candidate may overflow; it then simply loses
        fitted = _fit(model, track, engine.sparse, split_q, infers, progress or quiet)

    outlier_share = fitted.report["outlier_share"]
    if outlier_share > _MANY_OUTLIERS:
        reading.notes.add(
            f"the levels describe only the {1 - outlier_share:.0%} of the measurements "
            "that are no outliers; give the rest a mode of their own, and use --infer-mode"
        )
    if engine.undefined:
        reading.notes.add(_UNDEFINED.format(expression=engine.undefined))
    report = fitted.report | {
        "sensors": {each.sensor.name: _sensor_fields(model, each) for each in sensors},
        "notes": list(reading.notes),
    }
    return Fit(rewritten(model, fitted.factors, fitted.transition, fitted_sensors), report)


def _fit(
    model: Model, track: Track, sparse: bool, split_q: bool, infers: bool, progress: Progress
) -> _Found:
    noise_track = pick(track, slice(INFERRED_STEPS if infers else NOISE_STEPS))
    unknowns = Unknowns(model, noise_track, split_q, infers)

    training_steps = round(size(noise_track) * (1 - HELD_OUT))
    training = pick(noise_track, slice(training_steps))
    start = rough_start(unknowns, training, progress)
    trained = maximum(unknowns, training, start, progress).vector
    best = maximum(unknowns, noise_track, trained, progress)
    held_out = _held_out(unknowns, trained, noise_track, training_steps, sparse)

    if infers:
        transitions = inferred_transitions(unknowns, best, noise_track)
    else:
        transitions = counted_transitions(model, track, sparse)
    report = {
        "steps": size(track),
        "modes": list(model.modes),
        "counts": np.rint(transitions.counts).astype(int).tolist(),
        "transition": transitions.matrix.tolist(),
        "transition_error": transitions.error.tolist(),
        **_level_fields(unknowns, best),
        "outlier_share": best.outlier_share,
        "held_out": held_out,
    }
    return _Found(unknowns.factors(best.vector), transitions.matrix, report)


def _held_out(
    unknowns: Unknowns, trained: Floats, track: Track, training_steps: int, sparse: bool
) -> dict[str, Any]:
    """The log-likelihood of the steps after the training: as given, and as trained."""
    before = robust_terms(unknowns, unknowns.start(), track)[training_steps:].sum()
    after = robust_terms(unknowns, trained, track)[training_steps:].sum()
    if not unknowns.infers:  # With inference, the terms hold the chain's part already.
        model = unknowns.given
        learnt = counted_transitions(model, pick(track, slice(training_steps)), sparse)
        # The first jump that is held out leaves the last row of the training.
        jumps = transition_counts(model, pick(track, slice(training_steps - 1, None)), sparse)
        before += jumps_log_likelihood(jumps, model.transition)
        after += jumps_log_likelihood(jumps, learnt.matrix)
    return {"steps": size(track) - training_steps, "before": float(before), "after": float(after)}


def _level_fields(unknowns: Unknowns, best: Maximum) -> dict[str, Any]:
    model = unknowns.given
    levels = unknowns.levels

    def geometric_mean(chosen: list[bool]) -> dict[str, float]:
        """Of the chosen levels. It has no fields if there are none."""
        if not any(chosen):
            return {}
        weights = unknowns.direction(chosen) / sum(chosen)
        error = np.sqrt(abs(weights @ best.covariance @ weights))
        return {"value": float(np.exp(weights @ best.vector)), "relative_error": float(error)}

    each_level = []
    for level in levels:
        alone = [other is level for other in levels]
        each_level.append({"name": _name(model, level), **geometric_mean(alone)})
    q_scale = geometric_mean([level.is_q for level in levels])
    r_scales = {}
    for mode, name in enumerate(model.modes):
        r_scales[name] = geometric_mean([level.mode == mode for level in levels]) or None
    return {"levels": each_level, "Q_scale": q_scale or None, "R_scale": r_scales}


def _name(model: Model, level: Level) -> str:
    name = "Q" if level.is_q else "R"
    if level.name:
        name += f" of {level.name}"
    if level.mode is not None and len(model.modes) > 1:
        name += f" in {model.modes[level.mode]}"
    return name


def _sensor_fields(model: Model, fitted: FittedSensor) -> dict[str, Any]:
    sensor = fitted.sensor
    rate = sensor.rate
    if not rate and model.dt:  # It reports at every step.
        rate = 1 / model.dt
    return {"reports": fitted.reports, "rate": rate, "loss": sensor.loss, "burst": sensor.burst}
