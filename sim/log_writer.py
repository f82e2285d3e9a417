"""The plant, written to a log instead of a socket."""

from collections.abc import Iterable
from math import inf
from typing import Any

import numpy as np

from ..gains_store.files import FilePath
from ..logs.csv_output import as_text, csv_writer
from .faults import Link
from .plant import Plant


def write_log(
    plant: Plant, link: Link[list[Any]], path: FilePath, steps: Iterable[int], seed: int
) -> None:
    """Write one row a step, as the link delivers them. Inputs are standard normal noise."""
    model, random = plant.model, np.random.default_rng([seed, 1])
    clock = [] if model.dt is None else ["t"]
    truths = [f"true_{state}" for state in model.states]
    with csv_writer(path, ["k", *clock, "mode", *model.outputs, *model.inputs, *truths]) as write:
        for k in steps:
            u = random.standard_normal(len(model.inputs)).tolist()
            _, mode, x, y = link.corrupt(plant.observe(u))
            t = [] if model.dt is None else [k * model.dt]
            link.put(k, [k, *t, as_text(mode), *y, *u, *x])
            for row in link.take(k):
                write(row)
            plant.advance(u)
        for row in link.take(inf):
            write(row)
