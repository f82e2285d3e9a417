"""Checking by simulation what a table claims, and what the estimator publishes."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ...gains_store.errors import InputError, shown
from ...gains_store.model import Model, checks
from ...gains_store.model.schedule import no_waits, on_time_chain, schedule
from ...gains_store.recursion import Mapper, Progress, quiet
from ...gains_store.recursion.assessment import stability
from ...gains_store.table import Table, runnable
from .cells import Honesty
from .expectations import Expected, as_claimed, check_plant, expect_steady, expect_trie
from .honesty import check_honesty
from .live import Live, play_live
from .monte_carlo import Check, check_part
from .notes import about_inputs
from .runs import model_of
from .trial import Trial, try_extended
from .what_if import Measured, measure

MIN_STEPS = 10**4
MAX_STEPS = 10**8
_DEFAULT_STEPS = 2**20
_MAX_NUMBERS = 4 * 10**9  # steps x (states + outputs)^2, which bounds the memory of one run


@dataclass(frozen=True)
class Verification:
    """docs/choosing.md explains each field. What does not apply is None."""

    agrees: bool
    sd: Honesty | None  # of the default estimator
    # The table alone:
    trie: dict[str, Check] | None
    steady: dict[str, Check] | None
    design_steady_mse: float | None
    steady_mse: float | None  # on the plant, like the next two
    spectral_radius: float | None
    stability: str | None
    sensors: Measured | None = None  # the default estimator, with the plant's rates and losses
    inferred: Measured | None = None  # the same where modes are hidden from it
    live: Live | None = None  # what a node publishes, with the plant's delays
    notes: tuple[str, ...] = ()  # on what no check covers
    extended: Trial | None = None  # if the model or the plant has equations that are not affine


def verify(
    table: Table | Model,
    plant: Model | None = None,
    *,
    steps: int | None = None,
    seed: int = 0,
    infer_mode: bool = False,
    hide_modes: float = 1.0,
    executor: Executor | None = None,
    progress: Progress = quiet,
) -> Verification:
    """Run the real estimator on simulated data. The arguments are those of `jumpfilter verify`.

    table: or a model, which runs on exact steps, and has no table alone to check. An extended
        model has no certificate either: it is tried on runs of its manoeuvre.
    plant: the true system, with other transitions, noises, prior, or rates and losses of its
        sensors. `sd` is then only reported.
    steps: for each part of the check. The default is about a million.
    infer_mode: also measure the error where the share `hide_modes` of the modes is not reported.
    """
    if not isinstance(table, Table | Model):
        raise _wrong_argument(table)
    if not isinstance(plant, Model | None):
        raise _wrong_argument(plant)
    table = runnable(table)
    model = model_of(table)
    truth = model if plant is None else plant
    check_plant(model, truth)
    steps = _checked_steps(truth, steps)
    seed = checks.count("--seed", seed, 2**128)
    mapper: Mapper = executor.map if executor else map
    if not (isinstance(hide_modes, Real) and 0 <= hide_modes <= 1):
        raise InputError(f"--hide-modes is a probability, from 0 to 1, found {shown(hide_modes)}")

    if model.equations or truth.equations:
        hidden = hide_modes if infer_mode else None
        tried = try_extended(table, truth, steps, seed, hidden, progress, mapper)
        passes = tried.sd.honest and not tried.trial.astray
        return replace(
            _without_table(agrees=passes or plant is not None, sd=tried.sd),
            extended=tried.trial,
            inferred=tried.inferred,
            notes=tried.notes,
        )

    inferred = None
    if infer_mode:
        inferred = measure(table, truth, steps, seed, progress, mapper, hidden=hide_modes)
    if isinstance(table, Model):
        verification = _check_model(table, plant, steps, seed, progress, mapper)
    elif _has_other_phases(table, truth):
        verification = _without_table(agrees=True, design_steady_mse=table.steady_mse)
    else:
        chained_plant = None if plant is None else on_time_chain(plant, table.waits)
        verification = _check_table(table.for_chain(), chained_plant, steps, seed, progress, mapper)
    sensors = None
    if truth.sensors:
        sensors = measure(table, truth, steps, seed, progress, mapper)
    live = play_live(table, truth, seed, progress, mapper)
    notes = about_inputs(truth)
    return replace(verification, sensors=sensors, inferred=inferred, live=live, notes=notes)


def _wrong_argument(value: object) -> InputError:
    return InputError(f"expected a Table or a Model, and a Model or no plant, found {shown(value)}")


def _checked_steps(plant: Model, steps: int | None) -> int:
    most = min(_MAX_NUMBERS // (len(plant.states) + len(plant.outputs)) ** 2, MAX_STEPS)
    if steps is None:
        steps = min(_DEFAULT_STEPS, most)
    steps = checks.count("--steps", steps, MAX_STEPS)
    if not MIN_STEPS <= steps <= most:
        raise InputError(
            f"for a model of this size, --steps is from {MIN_STEPS:,} to at most {most:,}"
        )
    return steps


def _has_other_phases(table: Table, plant: Model) -> bool:
    """Whether the plant's sensors make phases for which the model's table has no entries."""
    if not plant.sensors:
        return False
    ours = table.schedule
    theirs = schedule(plant, table.waits)
    same_modes = np.array_equal(theirs.on_time_modes, ours.on_time_modes)
    return not (same_modes and np.array_equal(theirs.hops, ours.hops))


def _without_table(
    agrees: bool, sd: Honesty | None = None, design_steady_mse: float | None = None
) -> Verification:
    """For a model, or for a plant on which the table alone could not run at all."""
    return Verification(
        agrees=agrees,
        sd=sd,
        trie=None,
        steady=None,
        design_steady_mse=design_steady_mse,
        steady_mse=None,
        spectral_radius=None,
        stability=None,
    )


def _check_model(
    model: Model, plant: Model | None, steps: int, seed: int, progress: Progress, mapper: Mapper
) -> Verification:
    """Check the `sd` of exact steps. They need no phases, so the chain is the plant's own."""
    truth = model if plant is None else plant
    timed = replace(model, sensors=truth.sensors)
    waits = no_waits(truth)
    sd = check_honesty(
        on_time_chain(timed, waits), on_time_chain(truth, waits), steps, seed, progress, mapper
    )
    # On another plant the estimator cannot know its error, so `sd` is only reported.
    return _without_table(agrees=sd.honest or plant is not None, sd=sd)


def _check_table(
    table: Table, plant: Model | None, steps: int, seed: int, progress: Progress, mapper: Mapper
) -> Verification:
    """Check each part of the table alone, and then the default estimator's `sd`."""
    truth = table.model if plant is None else plant

    def check(expected: Expected, trie: bool) -> dict[str, Check]:
        if plant is None:
            expected = as_claimed(table, expected, trie)
        return check_part(table, truth, expected, trie, steps, seed, progress, mapper)

    trie = None
    if table.trie_states:
        trie = check(expect_trie(table, truth), trie=True)

    steady = None
    steady_mse = None
    radius = None
    verdict = None
    if not table.finite:
        outlook = expect_steady(table, truth)
        radius = outlook.spectral_radius
        if outlook.expected is None:
            verdict = "unstable"
        else:
            verdict = stability(radius)
            steady_mse = outlook.expected.mse
            steady = check(outlook.expected, trie=False)

    sd = None
    error_is_bounded = table.finite or steady is not None
    if error_is_bounded:
        sd = check_honesty(table, truth, steps, seed, progress, mapper)
    # On another plant the estimator cannot know its error, so `sd` is only reported.
    sd_passes = sd is not None and (sd.honest or plant is not None)
    return Verification(
        agrees=_all_agree(trie) and _all_agree(steady) and sd_passes,
        sd=sd,
        trie=trie,
        steady=steady,
        design_steady_mse=table.steady_mse,
        steady_mse=steady_mse,
        spectral_radius=radius,
        stability=verdict,
    )


def _all_agree(part: dict[str, Check] | None) -> bool:
    return part is None or all(check.agrees for check in part.values())
