"""The whole fit: on the first part of a log, judged on the rest, and then on both."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...gains_store.files import FilePath
from ...gains_store.model import Model
from ...gains_store.model.keys import make_model, model_keys
from ...gains_store.progress import Progress, quiet
from ...gains_store.riccati import Floats
from ...gains_store.table import Table
from ...node.estimator.frames import frame
from ...node.estimator.runner import Runner
from .. import plots
from ..blocks import joined, pick, size
from ..engine import Engine
from ..loading import in_memory, model_of, opened
from ..passes import Pass
from ..track import Track, track_limit, transition_counts
from .search import PSEUDO_COUNT, maximum, robust_terms, rough_start
from .sensors import fitted_sensor
from .unknowns import Level, Unknowns

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

NOISE_STEPS = 100_000  # the first steps, from which the noise levels are estimated
INFERRED_STEPS = 20_000  # or these, where modes are inferred
HELD_OUT = 0.25  # the last share of them, on which the fit is judged
_MANY_OUTLIERS = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """docs/logs.md describes the report."""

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
        engine = Engine(estimator := Runner(model, infer_mode=infer_mode), reading)
        blocks = (track for _, track in engine.blocks())
        track = joined(in_memory(model, blocks, "fit", reading, track_limit(model)))
    infers = estimator.infers and not track.told.all()
    with np.errstate(all="ignore"):  # a wild candidate may overflow; it then simply loses
        fitted, report = _fit(model, track, engine.sparse, split_q, infers, progress or quiet)
    found = [fitted_sensor(model, number, track) for number in range(len(model.sensors))]
    report["sensors"] = {
        sensor.name: {
            "reports": count,
            "rate": sensor.rate or (model.dt and 1 / model.dt),
            "loss": sensor.loss,
            "burst": sensor.burst,
        }
        for sensor, count in found
    }
    fitted = replace(fitted, sensors=tuple(sensor for sensor, _ in found))
    if report["outlier_share"] > _MANY_OUTLIERS:
        reading.notes.add(
            f"the levels describe only the {1 - report['outlier_share']:.0%} of the measurements "
            "that are no outliers; give the rest a mode of their own, and use --infer-mode"
        )
    return Fit(make_model(**model_keys(fitted)), report | {"notes": list(reading.notes)})


def _fit(
    model: Model, track: Track, sparse: bool, split_q: bool, infers: bool, progress: Progress
) -> tuple[Model, dict[str, Any]]:
    whole = pick(track, slice(INFERRED_STEPS if infers else NOISE_STEPS))
    split, unknowns = round(size(whole) * (1 - HELD_OUT)), Unknowns(model, whole, split_q, infers)
    training = pick(whole, slice(split))
    trained, _, _ = maximum(unknowns, training, rough_start(unknowns, training, progress), progress)
    best, covariance, outliers = maximum(unknowns, whole, trained, progress)
    judged = [robust_terms(unknowns, v, whole)[split:].sum() for v in (unknowns.start(), trained)]
    fitted = unknowns.model(best)
    if infers:
        visits = Pass(Runner(fitted, infer_mode=True), whole).probabilities
        counts = visits.sum(axis=0)[:, None] * fitted.transition
        error = _errors(unknowns, best, covariance)
    else:
        later = transition_counts(model, pick(whole, slice(split - 1, None)), sparse)
        chains = (model.transition, _smoothed(model, transition_counts(model, training, sparse)))
        judged = [
            own + later[later > 0] @ np.log(T[later > 0])
            for own, T in zip(judged, chains, strict=True)
        ]
        T = _smoothed(model, counts := transition_counts(model, track, sparse))
        fitted = replace(fitted, transition=T)
        error = np.sqrt(T * (1 - T) / (counts.sum(1, keepdims=True) + 1))

    def scale(chosen: list[bool]) -> dict[str, float] | None:
        """The geometric mean of these levels."""
        if not any(chosen):
            return None
        weights = np.append(chosen, np.zeros(len(best) - len(chosen))) / sum(chosen)
        spread = np.sqrt(abs(weights @ covariance @ weights))
        return {"value": float(np.exp(weights @ best)), "relative_error": float(spread)}

    levels = unknowns.levels
    return fitted, {
        "steps": size(track),
        "modes": list(model.modes),
        "counts": np.rint(counts).astype(int).tolist(),
        "transition": fitted.transition.tolist(),
        "transition_error": error.tolist(),
        "levels": [
            {"name": _name(model, own), **(scale([level is own for level in levels]) or {})}
            for own in levels
        ],
        "Q_scale": scale([level.mode is None for level in levels]),
        "R_scale": {
            mode: scale([level.mode == j for level in levels]) for j, mode in enumerate(model.modes)
        },
        "outlier_share": outliers,
        "held_out": {
            "steps": size(whole) - split,
            "before": float(judged[0]),
            "after": float(judged[1]),
        },
    }


def _name(model: Model, level: Level) -> str:
    where = (
        f" in {model.modes[level.mode]}" if level.mode is not None and len(model.modes) > 1 else ""
    )
    return f"{'Q' if level.mode is None else 'R'}{f' of {level.name}' * bool(level.name)}{where}"


def _errors(unknowns: Unknowns, best: Floats, covariance: Floats) -> Floats:
    """The standard errors of the transition matrix, from those of its logarithms."""
    nudged = np.array([unknowns.transition(best + 1e-6 * way) for way in np.eye(len(best))])
    slopes = (nudged - unknowns.transition(best)) / 1e-6
    errors: Floats = np.sqrt(np.abs(np.einsum("aji,ab,bji->ji", slopes, covariance, slopes)))
    return errors


def _smoothed(model: Model, counts: Floats) -> Floats:
    """With half a count more, so that no jump is impossible. A mode never left keeps its row."""
    counts = (
        np.where(counts.any(axis=1, keepdims=True), counts, 100 * model.transition) + PSEUDO_COUNT
    )
    transition: Floats = counts / counts.sum(axis=1, keepdims=True)
    return transition
