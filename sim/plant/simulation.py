"""The plant, played into memory or into a file instead of a socket."""

from collections.abc import Iterable, Iterator
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...gains_store.errors import InputError, shown
from ...gains_store.files import FilePath
from ...gains_store.model import Model, checks
from ...logs.csv_output import as_text, csv_writer
from ...logs.record import Log, Steps, log_columns
from ...node.estimator import arguments
from .faults import Link
from .plant import Plant, Sample
from .process import INPUT_DRAWS
from .sensors import Breaker

LOG_STEPS = 1000
_MAX_NUMBERS = 5 * 10**7  # steps x columns, which bounds the memory of a log


def simulate(
    model: Model, steps: int = LOG_STEPS, *, seed: int = 0, u: ArrayLike | None = None
) -> Log:
    """A log with the true states. The same seed gives the rows of `jumpfilter sim -o`.

    u: (steps, inputs). By default they follow the model's manoeuvre. Those that it leaves out are
        standard normal noise, or wander with an sd of 1 if a sensor gives them. The log has a
        sensor's inputs only where it reports.
    """
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, as load_model gives, found {shown(model)}")
    steps = checks.count("steps", steps, _MAX_NUMBERS // len(log_columns(model, True)))
    seed = checks.count("seed", seed, 2**128)
    plant = Plant(model, seed, wanders=u is None)
    inputs: Iterable[list[float]]
    if u is None:
        inputs = _own_inputs(plant, range(steps), seed)
    else:
        inputs = (row.tolist() for row in arguments.inputs("u", u, model.inputs, steps))

    k = np.arange(steps)
    played = Steps(
        k=k,
        t=k.astype(np.float64) * (model.dt or np.nan),
        mode=np.empty(steps, np.int32),
        y=np.empty((steps, len(model.outputs))),
        sd=np.full((steps, len(model.outputs)), np.nan),
        u=np.empty((steps, len(model.inputs))),
        truth=np.empty((steps, len(model.states))),
        repeats=np.zeros_like(k),
    )
    for sample in _play(plant, inputs):
        played.mode[sample.k] = model.mode_index(sample.mode)
        played.y[sample.k] = sample.y
        played.u[sample.k] = sample.u
        played.truth[sample.k] = sample.x
    return Log(model, played, sparse=bool(model.sensors))


def write_log(
    plant: Plant,
    link: Link[list[Any]],
    breaker: Breaker,
    path: FilePath,
    steps: Iterable[int],
    seed: int,
) -> None:
    """Write one row a step, as the link delivers them."""
    model = plant.model
    with csv_writer(path, log_columns(model, model.dt is not None)) as write:
        for true_sample in _play(plant, _own_inputs(plant, steps, seed)):
            sample = breaker(link.corrupt(true_sample))
            time_cells = [] if model.dt is None else [sample.k * model.dt]
            mode = None if link.hides_mode() else as_text(sample.mode)
            link.put(sample.k, [sample.k, *time_cells, mode, *sample.y, *sample.u, *sample.x])
            for row in link.take(sample.k):
                write(row)
        for row in link.take(inf):
            write(row)


def _own_inputs(plant: Plant, steps: Iterable[int], seed: int) -> Iterator[list[float]]:
    """Each is made only when the plant is at its step, since a manoeuvre may read the state."""
    random = np.random.default_rng([seed, INPUT_DRAWS])
    for _ in steps:
        yield plant.steered(random.standard_normal(len(plant.model.inputs)).tolist())


def _play(plant: Plant, inputs: Iterable[list[float]]) -> Iterator[Sample]:
    """Each step's sample. Its input acts from that step to the next."""
    for u in inputs:
        yield plant.observe(u)
        plant.advance(u)
