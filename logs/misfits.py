"""Whether the model fits a log: each way in which it does not, and what to do about that.

A misfit must be both beyond chance and large enough to matter.
"""

from collections.abc import Iterator
from math import sqrt
from typing import NamedTuple

import numpy as np

from ..gains_store.model import Model
from ..gains_store.riccati import Floats
from ..node.estimator.flags import Flag
from ..node.estimator.gate import chi_square_tail, make_gate
from ..node.stream.transitions import transitions_misfit
from . import causes
from .outliers import FAILING
from .published import Progressed
from .tally import NisSums, Tally, in_sds

# What is beyond chance.
_SIGMAS = 4.0
_FEW = 50  # measurements, below which nothing is called white, and no model is said to fit
_FEW_IN_MODE = 20  # reports of one sensor in one mode, below which their NIS is not judged
_FEW_OUTLIERS = 5  # so many are no misfit, however short the log
_RARE = 1e-4  # a chance
_FEW_HELD_MODES = 10  # so many steps without a mode get no advice

# What is large enough to matter.
_LOWEST_NIS = 0.7
_HIGHEST_NIS = 1.4
_CORRELATION = 0.1
_HIGHEST_ERROR = 2  # times the sd
_OUTLIER_SHARE = 0.05
_HELD_MODE_SHARE = 0.05
_UNDEFINED_SHARE = 0.05

# What points to a cause.
_HINT_NIS = 0.05  # above 1, at which a cause is looked for,
_HINT_SIGMAS = 2.5  # if that is so far beyond chance
_BIAS = 0.3  # of an innovation's standard deviation
_REPEATS = 0.3  # the share of an output's values that equal the last, which suggests a held one
_FILLER_SHARE = 0.5  # of an output's values that are one and the same
_WILD_SHARE = 0.002  # of outliers, above which they may be what raises the NIS

_LAGS = 10  # at which the innovations' correlation is taken
_LARGEST_INNOVATION = 5  # standard deviations, so that a wild value does not decide the correlation
_LARGEST_SCORE = 1e6  # likewise of an error, so that no sum overflows

_FIT = "`jumpfilter fit` finds the noise levels and the transitions that this log has"
_GATE_OR_FIT = "give --gate 5 to leave out wild values; if the misfit stays, run `jumpfilter fit`"
_FIT_OR_FAULT = "look at the rejected values with --plot: a sensor may be stuck, or in other units"
_HELD = (
    "{repeats:.0%} of the values of {output!r} equal the one before; if the logger repeats them, "
    "give --held {output}"
)
_FILLER = (
    "{share:.0%} of the values of {output!r} are {value}; if that stands for no measurement, give "
    "--absent {output}={value}"
)
_BIASED = (
    "{output!r} is off by {mean:.2g} sd on average; add a bias state for it, or check its offset, "
    "unit and delay"
)
_COLOURED = (
    "if the innovations stay correlated after `jumpfilter fit`, a sensor's error is not white; "
    "add a state for its slow part, such as a bias"
)
_UNSEEN = (
    "the innovations do not show this error, so no noise level mends it: a sensor's error is not "
    "white, and needs a state for its slow part, such as a bias; or else the truth is off"
)
_LAGGING = (
    "{state!r} is {lag:.2g} {unit} {side} the truth; if that is a sensor's delay, give it in "
    "[[sensor]], or find it with `jumpfilter fit --free SENSOR.delay`"
)
_DELAYED = (
    "give sensor {sensor!r} a delay of about {delay:.3g} s, or find it with `jumpfilter fit --free "
    "{sensor}.delay`"
)
_MANOEUVRE = (
    "a manoeuvre needs more Q, which `jumpfilter fit` finds; or give it a mode with more Q, and "
    "use --infer-mode"
)
_WRONG_PRIOR = (
    "the log starts so far from the prior that a gate rejects its first measurements; correct "
    "initial_state, or widen initial_covariance"
)
_INFER = (
    "{share:.0%} of the steps had no mode, and held the last; --infer-mode estimates it instead"
)
_UNDEFINED = (
    "keep {expression} finite, with its derivatives, wherever the estimate may go: clamp it with "
    "min or max, or give a prior away from that place"
)
_FALSE_SOLUTION = (
    "an extended filter can settle on a false solution, which no noise level mends; look at "
    "--plot, and try {remedy}"
)


class Whiteness(NamedTuple):
    """The autocorrelation of one output's whitened innovations, over the steps that have one."""

    lag1: float
    worst: float  # the correlation that is furthest from 0
    worst_lag: int
    limit: float  # on its size
    white: bool
    mean: float  # of the innovations
    repeats: float  # the share of the output's values that equal the one before


class Evidence(NamedTuple):
    """All that a verdict rests on."""

    model: Model
    gate: float | str | None  # the replay's; a sensor may have its own
    tally: Tally
    flags: dict[str, int]
    whiteness: dict[str, Whiteness]  # of the outputs that have enough innovations
    undefined: str | None  # the latest expression that was not finite
    opening: Progressed  # the first steps
    infers: bool


class Misfit(NamedTuple):
    """One way in which the model does not fit, in words for the user."""

    text: str
    advice: str
    is_guess: bool = False  # the advice, which then gives way to that for a cause that was found


class Verdict(NamedTuple):
    """The report's fields of the same names."""

    fits: bool | None  # None if there is too little to tell
    misfits: list[str]
    advice: list[str]


def verdict_on(evidence: Evidence) -> Verdict:
    """Causes take further passes over the log, so they are looked for only if there are signs."""
    signs = [
        *_undefined_misfits(evidence),
        *_noise_misfits(evidence),
        *_whiteness_misfits(evidence),
        *_outlier_misfits(evidence),
        *_transition_misfits(evidence),
    ]
    untrue = list(_truth_misfits(evidence))
    found = []
    if signs or untrue or _has_hints(evidence.tally):
        found = list(_found_causes(evidence))
    misfits = [*signs, *untrue, *found]
    advised = [*found, *(each for each in signs if not (found and each.is_guess))] or untrue

    fits = None
    if misfits:
        fits = False
    elif evidence.tally.reports.sum() >= _FEW:
        fits = True
    advice = [*_false_solution_advice(evidence), *(misfit.advice for misfit in advised)]
    if misfits:
        advice[:0] = _filler_advice(evidence)
    advice.extend(_held_mode_advice(evidence))
    return Verdict(fits, [misfit.text for misfit in misfits], list(dict.fromkeys(advice)))


def nis_is_off(nis: NisSums, mode: int, sensor: int) -> bool:
    """Whether the mean NIS per output of this sensor, in this mode, is not 1."""
    reports = nis.reports[mode, sensor]
    if reports < _FEW_IN_MODE:
        return False
    mean = nis.mean(mode, sensor)
    if _LOWEST_NIS <= mean <= _HIGHEST_NIS:
        return False
    # A chi-square of d outputs, divided by d, has a variance of 2 / d.
    expected_variance = 2 * reports / nis.outputs[mode, sensor]
    seen_variance = nis.squares[mode, sensor] / reports - mean**2
    variance = max(expected_variance, seen_variance)
    return abs(mean - 1) * sqrt(reports / variance) > _SIGMAS


def whiteness_of(innovations: Floats, y: Floats) -> Whiteness | None:
    """From one output's whitened innovations and its values. None if there are too few."""
    e = np.clip(innovations[np.isfinite(innovations)], -_LARGEST_INNOVATION, _LARGEST_INNOVATION)
    if len(e) < _FEW or not e.any():
        return None
    # The mean is not removed, because a steady bias is a misfit too.
    correlations = np.array([e[lag:] @ e[:-lag] for lag in range(1, _LAGS + 1)]) / (e @ e)
    worst = int(np.abs(correlations).argmax())
    limit = max(_CORRELATION, _SIGMAS / sqrt(len(e)))
    return Whiteness(
        lag1=float(correlations[0]),
        worst=float(correlations[worst]),
        worst_lag=worst + 1,
        limit=limit,
        white=bool(abs(correlations[worst]) <= limit),
        mean=float(e.mean()),
        repeats=float(np.mean(np.diff(y[np.isfinite(y)]) == 0)),
    )


def _has_hints(tally: Tally) -> bool:
    """Too slight for a misfit. A delay that puts a fast vehicle far off raises the NIS little."""
    nis = tally.nis
    excess = nis.total - nis.reports
    by_chance = np.sqrt(2 * nis.reports**2 / np.maximum(nis.outputs, 1))
    is_high = (excess > _HINT_SIGMAS * by_chance) & (excess > _HINT_NIS * nis.reports)
    return bool(is_high.any() or tally.outliers.sum() >= FAILING)


def _found_causes(evidence: Evidence) -> Iterator[Misfit]:
    """A delay shows most in manoeuvres, so it would pass for one."""
    model = evidence.model
    track = evidence.opening.track
    if delay := causes.delay(model, track, evidence.infers):
        name = delay.sensor.name
        side = "late" if delay.seconds > 0 else "early"
        text = f"sensor {name!r} is {abs(delay.seconds):.3g} s {side} beside the rest of the log"
        yield Misfit(text, _DELAYED.format(sensor=name, delay=delay.sensor.delay + delay.seconds))
        return
    lapses = causes.lapses(model, track, evidence.infers)
    if lapses.has_wrong_prior:
        yield Misfit("the first measurements contradict the prior", _WRONG_PRIOR)
    if lapses.first_manoeuvre is not None:
        k = track.k[lapses.first_manoeuvre]
        text = f"the filter falls behind in a manoeuvre, first at step {k:,}"
        yield Misfit(text, _MANOEUVRE)


def _truth_misfits(evidence: Evidence) -> Iterator[Misfit]:
    """An error that lasts is one draw, however many steps it has."""
    model = evidence.model
    tally = evidence.tally
    estimated = evidence.opening.estimated
    ratios = tally.consistency.ratios(tally.errors.rms())
    for state, score in tally.consistency.scores().items():
        ratio = ratios[state] if ratios[state] > _HIGHEST_ERROR else score
        if ratio <= _HIGHEST_ERROR:
            continue
        column = model.states.index(state)
        scores = in_sds(model, estimated.x - estimated.truth, estimated.sd)[:, column]
        draws = _independent_draws(scores[np.isfinite(scores)])
        if chi_square_tail(draws * ratio * ratio, draws) < _RARE:
            text = f"the error of {state!r} against the truth is {ratio:.3g} times its sd"
            yield Misfit(text, _truth_advice(evidence, column))


def _independent_draws(scores: Floats) -> int:
    """How many would give a mean square that scatters as much: n over the sum of correlations²."""
    scores = scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE)
    if not scores.any():
        return 1
    covariances = np.fft.irfft(np.abs(np.fft.rfft(scores, 2 * len(scores))) ** 2)
    return max(int(len(scores) / np.sum((covariances / covariances[0]) ** 2)), 1)


def _truth_advice(evidence: Evidence, column: int) -> str:
    """For where nothing else is amiss."""
    model = evidence.model
    lag = causes.lag_behind_truth(model, evidence.opening.estimated, column)
    if lag is None:
        return _UNSEEN
    return _LAGGING.format(
        state=model.states[column],
        lag=abs(lag) * (model.dt or 1),
        unit="s" if model.dt else "steps",
        side="behind" if lag > 0 else "ahead of",
    )


def _undefined_misfits(evidence: Evidence) -> Iterator[Misfit]:
    """A few such steps are usual, as when a prior stands at a beacon."""
    share = evidence.flags.get(Flag.UNDEFINED.word, 0) / evidence.tally.steps
    if share > _UNDEFINED_SHARE:
        text = f"the equations were not finite at {share:.0%} of the steps"
        yield Misfit(text, _UNDEFINED.format(expression=evidence.undefined or "each expression"))


def _noise_misfits(evidence: Evidence) -> Iterator[Misfit]:
    model = evidence.model
    tally = evidence.tally
    names_mode = len(model.modes) > 1 or not model.sensors
    for mode, sensor in np.ndindex(tally.nis.reports.shape):
        if not nis_is_off(tally.nis, mode, sensor):
            continue
        mean = tally.nis.mean(mode, sensor)
        too_small = mean > 1
        where = f"in mode {model.modes[mode]!r} " if names_mode else ""
        text = (
            f"{where}the NIS per output{_of_sensor(model, sensor)} is {mean:.3g}, not 1, so the "
            f"model's noise is too {'small' if too_small else 'large'}"
        )
        has_wild_values = tally.outliers[sensor] > _WILD_SHARE * tally.reports[sensor]
        gate_may_help = too_small and has_wild_values and evidence.gate is None
        yield Misfit(text, _GATE_OR_FIT if gate_may_help else _FIT, is_guess=too_small)


def _whiteness_misfits(evidence: Evidence) -> Iterator[Misfit]:
    model = evidence.model
    for output, whiteness in evidence.whiteness.items():
        if whiteness.white:
            continue
        sensor = model.owners[model.outputs.index(output)]
        text = (
            f"the innovations of {output!r}{_of_sensor(model, sensor)} are not white: their "
            f"correlation at lag {whiteness.worst_lag} is {whiteness.worst:.2f}"
        )
        is_held = whiteness.repeats > _REPEATS
        yield Misfit(text, _whiteness_advice(output, whiteness), is_guess=not is_held)


def _whiteness_advice(output: str, whiteness: Whiteness) -> str:
    if whiteness.repeats > _REPEATS:
        return _HELD.format(output=output, repeats=whiteness.repeats)
    if abs(whiteness.mean) > max(_BIAS, whiteness.limit):
        return _BIASED.format(output=output, mean=whiteness.mean)
    return _COLOURED


def _outlier_misfits(evidence: Evidence) -> Iterator[Misfit]:
    model = evidence.model
    for sensor, reports in enumerate(evidence.tally.reports):
        outliers = evidence.tally.outliers[sensor]
        gate = evidence.gate
        if model.sensors and model.sensors[sensor].gate:
            gate = model.sensors[sensor].gate
        allowed_share = _OUTLIER_SHARE + 2 * _rejected_by_chance(model, sensor, gate)
        if outliers > max(allowed_share * reports, _FEW_OUTLIERS):
            share = outliers / reports
            text = f"{share:.0%} of the measurements{_of_sensor(model, sensor)} are outliers"
            yield Misfit(text, _GATE_OR_FIT if gate is None else _FIT_OR_FAULT, is_guess=True)


def _rejected_by_chance(model: Model, sensor: int, gate: float | str | None) -> float:
    """A tight gate rejects good measurements too, at most this share of them."""
    limits = make_gate(gate, 0, len(model.outputs)).limits
    outputs_by_mode = model.measured[:, model.owners == sensor].sum(axis=1).tolist()
    report_sizes = {1, *outputs_by_mode} - {0}
    return max(chi_square_tail(limits[size], size) for size in report_sizes)


def _transition_misfits(evidence: Evidence) -> Iterator[Misfit]:
    """A lost step always shows its mode. Where others do not, the jumps seen are no fair sample."""
    unseen = sum(evidence.flags.get(flag.word, 0) for flag in (Flag.INFERRED, Flag.MODE_HELD))
    if evidence.model.missing is not None and unseen > _HELD_MODE_SHARE * evidence.tally.steps:
        return
    if transitions_misfit(evidence.model.transition, evidence.tally.jumps):
        yield Misfit("the modes do not switch as the transition matrix says", _FIT)


def _false_solution_advice(evidence: Evidence) -> Iterator[str]:
    """At a false solution, some sensor's reports are outliers for as long as it lasts."""
    equations = evidence.model.equations
    if not (equations and any(_outlier_misfits(evidence))):
        return
    remedy = "an initial_state nearer the truth"
    if equations.measurement and equations.iterations == 1:
        remedy = f"more `iterations`, or {remedy}"
    yield _FALSE_SOLUTION.format(remedy=remedy)


def _filler_advice(evidence: Evidence) -> Iterator[str]:
    """A logger may write a value such as 0 in each row for which a sensor has no report."""
    for output, column in zip(evidence.model.outputs, evidence.opening.track.y.T, strict=True):
        values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        if counts.sum() < _FEW_IN_MODE:
            continue
        share = counts.max() / counts.sum()
        if share >= _FILLER_SHARE:
            value = f"{values[counts.argmax()]:.15g}"
            yield _FILLER.format(share=share, output=output, value=value)


def _held_mode_advice(evidence: Evidence) -> Iterator[str]:
    """Steps without a mode are the log's lack, and no misfit of the model."""
    held = evidence.flags.get(Flag.MODE_HELD.word, 0)
    steps = evidence.tally.steps
    if held > max(_HELD_MODE_SHARE * steps, _FEW_HELD_MODES):
        yield _INFER.format(share=held / steps)


def _of_sensor(model: Model, sensor: int) -> str:
    return f" of sensor {model.sensors[sensor].name!r}" if model.sensors else ""
