"""Checking by simulation what a table claims, and what the estimator publishes."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ...gains_store.errors import InputError, shown
from ...gains_store.model import Model, checks
from ...gains_store.model.schedule import chained, schedule
from ...gains_store.recursion import Mapper, Progress, quiet
from ...gains_store.recursion.assessment import stability
from ...gains_store.table import Table
from .expectations import Expected, as_claimed, check_plant, expect_steady, expect_trie
from .honesty import Honesty, check_honesty
from .monte_carlo import Check, check_part
from .what_if import Measured, measure

MIN_STEPS, MAX_STEPS = 10**4, 10**8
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


def verify(
    table: Table,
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

    plant: the true system, with other transitions, noises, prior, or rates and losses of its
        sensors. `sd` is then only reported.
    steps: for each part of the check. The default is about a million.
    infer_mode: also measure the error where the share `hide_modes` of the modes is not reported.
    """
    if not (isinstance(table, Table) and isinstance(plant, Model | None)):
        wrong = plant if isinstance(table, Table) else table
        raise InputError(f"expected a Table, and a Model or no plant, found {shown(wrong)}")
    true = plant or table.model
    check_plant(table.model, true)
    most = min(_MAX_NUMBERS // (len(true.states) + len(true.outputs)) ** 2, MAX_STEPS)
    steps = min(2**20, most) if steps is None else checks.count("--steps", steps, MAX_STEPS)
    if not MIN_STEPS <= steps <= most:
        raise InputError(
            f"for a model of this size, --steps is from {MIN_STEPS:,} to at most {most:,}"
        )
    seed = checks.count("--seed", seed, 2**128)
    mapper: Mapper = executor.map if executor else map
    if not (isinstance(hide_modes, Real) and 0 <= hide_modes <= 1):
        raise InputError(f"--hide-modes is a probability, from 0 to 1, found {shown(hide_modes)}")
    run = (steps, seed, progress, mapper)
    inferred = measure(table, true, *run, hidden=hide_modes) if infer_mode else None
    if true.sensors and not np.array_equal(schedule(true).hops, schedule(table.model).hops):
        # The table has no entries for these phases, so alone it could not run at all.
        found = Verification(True, None, None, None, table.steady_mse, None, None, None)
    else:
        found = _verify(table.for_chain(), plant and chained(plant), *run)
    sensors = measure(table, true, *run) if true.sensors else None
    return replace(found, sensors=sensors, inferred=inferred)


def _verify(
    table: Table, plant: Model | None, steps: int, seed: int, progress: Progress, mapper: Mapper
) -> Verification:
    true = plant or table.model

    def check(expected: Expected | None, trie: bool) -> dict[str, Check] | None:
        if expected is None:
            return None
        expected = expected if plant else as_claimed(table, expected, trie)
        return check_part(table, true, expected, trie, steps, seed, progress, mapper)

    trie = check(expect_trie(table, true) if table.trie_states else None, True)
    expected, radius = (None, None) if table.finite else expect_steady(table, true)
    steady, sd = check(expected, False), None
    if stable := table.finite or expected is not None:
        sd = check_honesty(table, true, steps, seed, progress, mapper)
    agrees = all(check.agrees for part in (trie, steady) for check in (part or {}).values())
    return Verification(
        agrees=agrees and sd is not None and (sd.honest or plant is not None),
        sd=sd,
        trie=trie,
        steady=steady,
        design_steady_mse=table.steady_mse,
        steady_mse=expected.mse if expected else None,
        spectral_radius=radius,
        stability=None if radius is None else stability(radius) if stable else "unstable",
    )
