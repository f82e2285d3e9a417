"""What a live node publishes, while the reports of delayed sensors are still on their way.

The sensors are played on their beats. At some of the steps, the filter goes back by the longest
delay, and comes forward again with only the reports that would have arrived by then.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model
from ...gains_store.model.cycle import steps_released
from ...gains_store.recursion import Mapper, Progress
from ...gains_store.riccati import Floats, Indices
from ...gains_store.table import Table
from ...node.estimator.runner import Prior, Runner
from ..plant.arrivals import Arrivals
from ..plant.noise import square_root
from .runs import (
    LIVE_CHECK,
    Noise,
    Noises,
    Seed,
    blocks_of_modes,
    held_at_zero,
    model_of,
    step_work,
)

_RUNS = 16  # each with its own offsets between the sensors
_WORK = 3e4  # for the steps of one run, and again for looking at some of them
_LOOK_WORK = 100  # of one look, beside its steps
_SHORTEST_RUN = 100  # steps, after the longest delay
_FEWEST_LOOKS = 4  # in a run


@dataclass(frozen=True)
class Live:
    """Means over the steps that a node publishes, after the first quarter of each run."""

    on_table: float
    on_table_error: float  # its standard error
    rms: dict[str, float]  # of the error of x, by state
    sd: dict[str, float]  # the RMS of the published one


class _Seen(NamedTuple):
    """Of one published step, or the mean of several."""

    on_table: float
    squares: Floats  # of the error of x
    variances: Floats


def lags(model: Model) -> Indices:
    """For each sensor with outputs, the steps that go out before one of its reports has come.

    The source with the least delay moves the stream on.
    """
    delays = [max(sensor.delay, 0) for sensor in model.sensors]
    least = 0 if model.commands else min(delays, default=0)
    counts = [steps_released(sensor.delay - least, model.dt) for sensor in model.output_sensors]
    return np.array(counts, np.int32)


def play_live(
    source: Table | Model, plant: Model, seed: int, progress: Progress, mapper: Mapper = map
) -> Live | None:
    """None if none of the plant's sensors is behind the rest, so that all reports are on time."""
    if not lags(plant).any():
        return None
    task = partial(_run, held_at_zero(source), plant)
    runs: list[_Seen] = []
    for seen in mapper(task, [Seed(seed, LIVE_CHECK, number) for number in range(_RUNS)]):
        runs += [_mean(seen)] if seen else []
        progress("Playing the sensors with their delays", len(runs) / _RUNS)
    if len(runs) < 2:  # the node publishes too seldom for runs of this length
        return None

    def roots(squares: Floats) -> dict[str, float]:
        return dict(zip(plant.states, np.sqrt(squares).tolist(), strict=True))

    mean = _mean(runs)
    spread = np.std([run.on_table for run in runs], ddof=1)
    return Live(
        on_table=float(mean.on_table),
        on_table_error=float(spread / np.sqrt(len(runs))),
        rms=roots(mean.squares),
        sd=roots(mean.variances),
    )


def _mean(steps: list[_Seen]) -> _Seen:
    return _Seen._make(np.mean(field, axis=0) for field in zip(*steps, strict=True))


def _run(source: Table | Model, plant: Model, seed: Seed) -> list[_Seen]:
    random = np.random.default_rng(seed)
    lag = lags(plant)[plant.owners]  # of each output
    reach = int(lag.max())
    length = max(int(_WORK / step_work(plant)), _SHORTEST_RUN)
    noise = _sensed_noise(plant, reach + length, random)

    # Inputs release every step. Without any, it takes a report that is on time.
    is_published = np.array(np.isfinite(noise.v[:, lag == 0]).any(axis=1) | bool(plant.inputs))
    is_published[: reach + length // 4] = False
    published = np.flatnonzero(is_published)
    looks = max(int(_WORK / (_LOOK_WORK + reach * step_work(plant))), _FEWEST_LOOKS)
    chosen = np.sort(random.choice(published, min(looks, len(published)), replace=False))

    runner = _settled_runner(source, random)
    final = 0  # the first step that a report on its way may still change
    seen = []
    for k in chosen.tolist():
        first_open = k + 1 - reach
        noise.part(final, first_open).run(runner)
        final = first_open
        seen.append(_look(runner, noise.part(first_open, k + 1), lag))
    return seen


def _sensed_noise(plant: Model, length: int, random: np.random.Generator) -> Noise:
    modes = np.concatenate([modes for _, modes in blocks_of_modes(plant, length, random)])
    noise = Noises(plant, random).along(modes)
    measured = plant.measured[modes] & Arrivals(plant, random).take(length)
    noise.v[~measured] = np.nan
    return noise


def _settled_runner(source: Table | Model, random: np.random.Generator) -> Runner:
    """It begins with a covariance of the table's, as a slow filter would not reach one in time."""
    P = model_of(source).initial_covariance
    machine_state = None
    if isinstance(source, Table) and not source.finite:
        machine_state = source.trie_states
        on_time = source.for_chain()
        likeliest_mode = on_time.model.initial_mode.argmax()
        P = on_time.Z[machine_state, likeliest_mode]
    root = square_root(P)
    runner = Runner(source)
    runner.start(Prior(root @ random.standard_normal(len(root)), root @ root.T), machine_state)
    return runner


def _look(runner: Runner, latest: Noise, lag: Indices) -> _Seen:
    """The last of these steps, as it is first published. The runner is left as it was."""
    ages = np.arange(len(latest.modes))[::-1]
    has_come = ages[:, None] >= lag
    checkpoint = runner.checkpoint()
    estimates = latest._replace(v=np.where(has_come, latest.v, np.nan)).run(runner)
    runner.restore(checkpoint)
    return _Seen(float(estimates.entries[-1] >= 0), estimates.x[-1] ** 2, estimates.sd[-1] ** 2)
