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
from .sensors import Breaker

LOG_STEPS = 1000
_MAX_NUMBERS = 5 * 10**7


def simulate(
    model: Model, steps: int = LOG_STEPS, *, seed: int = 0, u: ArrayLike | None = None
) -> Log:
    """A log with the true states. The same seed gives the rows of `jumpfilter sim -o`.

    u: (steps, inputs). By default the inputs are standard normal noise.
    """
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, as load_model gives, found {shown(model)}")
    steps = checks.count("steps", steps, _MAX_NUMBERS // len(log_columns(model, True)))
    seed = checks.count("seed", seed, 2**128)
    given = None if u is None else arguments.inputs("u", u, model.inputs, steps)
    inputs = _noise(model, range(steps), seed) if given is None else map(np.ndarray.tolist, given)
    y, us, truth = (np.empty((steps, len(n))) for n in (model.outputs, model.inputs, model.states))
    modes = []
    for sample, own in _play(Plant(model, seed), inputs):
        y[sample.k], us[sample.k], truth[sample.k] = sample.y, own, sample.x
        modes.append(model.mode_index(sample.mode))
    k, unknown = np.arange(steps), np.full(y.shape, np.nan)
    played = Steps(
        k,
        k.astype(np.float64) * (model.dt or np.nan),
        np.array(modes, np.int32),
        y,
        unknown,
        us,
        truth,
        0 * k,
    )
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
        for sample, u in _play(plant, _noise(model, steps, seed)):
            k, mode, x, y = breaker(link.corrupt(sample))
            t = [] if model.dt is None else [k * model.dt]
            link.put(k, [k, *t, None if link.hides_mode() else as_text(mode), *y, *u, *x])
            for row in link.take(k):
                write(row)
        for row in link.take(inf):
            write(row)


def _noise(model: Model, steps: Iterable[int], seed: int) -> Iterator[list[float]]:
    random = np.random.default_rng([seed, 1])
    return (random.standard_normal(len(model.inputs)).tolist() for _ in steps)


def _play(plant: Plant, inputs: Iterable[list[float]]) -> Iterator[tuple[Sample, list[float]]]:
    for u in inputs:
        yield plant.observe(u), u
        plant.advance(u)
