"""What a fit has found, as the plain data of its report, and as notes for the user."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .finding import Found
from .free import Free, delay_name

_MANY_OUTLIERS = 0.05  # the share of them above which a note says so

_KEPT = (
    "behind a gate the fitted model did worse than the given one{where}, so the given levels are "
    "written; `jumpfilter replay` may name the cause, such as a delay or a manoeuvre"
)
_LEARNT_LATE = (
    "fitted on the first three quarters, the model did worse on the last than the given one; "
    "fitted on all of the log it errs clearly less, and is written, but try it on another log"
)
_RAISED = (
    "Q is {times:.0f} times the likeliest, so that a gate lets the log's manoeuvres through; a "
    "mode with more Q for those, with --infer-mode, would do better between them"
)
_OUTLIERS = (
    "the levels describe only the {share:.0%} of the measurements that are no outliers; give the "
    "rest a mode of their own, and use --infer-mode"
)
_WRONG_PRIOR = (
    "the log starts so far from the prior that a gate rejects its first measurements; the levels "
    "do not rest on it, but correct initial_state or widen initial_covariance"
)
_UNDETERMINED = (
    "the log does not determine {names}, alone or apart from the other unknowns, so what the model "
    "gives is kept"
)


def report_of(found: Found, free: Free) -> dict[str, Any]:
    transitions = found.transitions
    return {
        "modes": list(found.unknowns.given.modes),
        "counts": np.rint(transitions.counts).astype(int).tolist(),
        "transition": transitions.matrix.tolist(),
        "transition_error": transitions.error.tolist(),
        **_level_fields(found),
        "free": [*_constant_fields(found, free), *_delay_fields(found)],
        "outlier_share": found.best.screening.outlier_share,
        "held_out": found.held_out,
        "kept_given": found.keeps_given,
    }


def warning_of(found: Found) -> list[str]:
    """The note that must come before all others, if there is one."""
    if found.keeps_given:
        return [_KEPT.format(where=" on the held-out part" if found.held_out["worse"] else "")]
    return [_LEARNT_LATE] if found.held_out["worse"] else []


def notes_of(found: Found, report: dict[str, Any]) -> Iterator[str]:
    raised = np.exp(found.vector - found.best.vector).max(initial=1)
    if raised > 1 and not found.keeps_given:
        yield _RAISED.format(times=raised)
    if report["outlier_share"] > _MANY_OUTLIERS:
        yield _OUTLIERS.format(share=1 - report["outlier_share"])
    if found.has_wrong_prior:
        yield _WRONG_PRIOR
    undetermined = [each["name"] for each in report["free"] if each["error"] is None]
    if undetermined:
        yield _UNDETERMINED.format(names=" or ".join(undetermined))


def _level_fields(found: Found) -> dict[str, Any]:
    unknowns = found.unknowns
    model = unknowns.given
    levels = unknowns.levels

    def geometric_mean(chosen: list[bool]) -> dict[str, float]:
        """Of the chosen levels. It has no fields if there are none."""
        if not any(chosen):
            return {}
        weights = unknowns.direction(chosen) / sum(chosen)
        return {
            "value": float(np.exp(weights @ found.vector)),
            "likeliest": float(np.exp(weights @ found.best.vector)),
            "relative_error": float(np.sqrt(abs(weights @ found.best.covariance @ weights))),
        }

    each_level = []
    for level in levels:
        alone = [other is level for other in levels]
        each_level.append({"name": level.name(model), **geometric_mean(alone)})
    q_scale = geometric_mean([level.is_q for level in levels])
    r_scales = {}
    for mode, name in enumerate(model.modes):
        in_mode = [not level.is_q and mode in level.modes for level in levels]
        r_scales[name] = geometric_mean(in_mode) or None
    return {"levels": each_level, "Q_scale": q_scale or None, "R_scale": r_scales}


def _constant_fields(found: Found, free: Free) -> Iterator[dict[str, Any]]:
    unknowns = found.unknowns
    model = unknowns.given
    written = unknowns.values(found.vector)
    likeliest = unknowns.values(found.best.vector)
    errors = unknowns.errors(found.best.vector, found.best.covariance)
    determined = {constant.name(model): constant for constant in unknowns.constants}
    for constant in free.constants:
        name = constant.name(model)
        fields = _as_given(name, constant.given)
        if name in determined:
            fields["value"] = written[determined[name]]
            fields["likeliest"] = likeliest[determined[name]]
            fields["error"] = errors[determined[name]]
        yield fields


def _delay_fields(found: Found) -> Iterator[dict[str, Any]]:
    model = found.unknowns.given
    for sensor, delay in found.delays.items():
        fields = _as_given(delay_name(model, sensor), model.sensors[sensor].delay)
        if delay.error is not None and model.dt:
            fields["value"] = fields["likeliest"] = delay_in_seconds(found, sensor)
            fields["error"] = delay.error * model.dt
        yield fields


def delay_in_seconds(found: Found, sensor: int) -> float:
    model = found.unknowns.given
    given = model.sensors[sensor].delay
    if sensor not in found.delays or not found.delays[sensor].steps:
        return given
    return round(given + found.delays[sensor].steps * (model.dt or 0), 12)


def _as_given(name: str, given: float) -> dict[str, Any]:
    return {"name": name, "given": given, "value": given, "likeliest": None, "error": None}
