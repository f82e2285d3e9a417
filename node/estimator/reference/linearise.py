"""The first stage: the model about the prior, and the measurement against it.

    [x_next; x; y] = mean + [A; I; C] (x - prior) + [w; 0; v]

The later stages know the model's equations only through these records.
"""

from dataclasses import dataclass
from math import hypot

import numpy as np

from ....gains_store.riccati import Bools, Floats
from ..design import Design
from .angles import wrapped_outputs
from .factors import reach
from .result import Measurement


@dataclass(slots=True)
class Comparison:
    """All that a step on the table needs."""

    mean: Floats
    innovation: Floats  # with 0 for the outputs that are not present
    present: Bools  # those that the mode measures, and that are numbers
    count: int  # of them
    lacks_outputs: bool  # any that the mode measures is not a number


@dataclass(slots=True)
class Linear(Comparison):
    """With the matrices that move a covariance, by columns."""

    mode: int  # of the chain
    y: Floats
    stack: Floats  # n columns: [A; I; C]
    process_noise: Floats  # n columns: the factor of w, given v
    measurement_noise: Floats  # m columns: the rest of the factor of [w; 0; v]
    sd: Floats | None  # as in Measurement

    def output_noise(self) -> Floats:
        """The variance of each output's noise, beyond what it shares with the outputs after it."""
        noise = self.measurement_noise.diagonal(2 * len(self.stack))
        return noise if self.sd is None else np.where(np.isnan(self.sd), noise, self.sd**2)

    def output_reach(self, factor: Floats) -> Floats:
        """The variance that each output would have from the state, were the states independent."""
        return reach(self.stack[:, 2 * len(factor) :].T, factor)


def push(design: Design, last: int, u: Floats, x: Floats) -> None:
    """x += B u, which turns the x_next of a step in mode `last` into the next step's prior."""
    if last >= 0:
        x += u @ design.B[last]


def compare(design: Design, mode: int, prior: Floats, u: Floats, y: Floats) -> Comparison:
    sizes = design.sizes
    mean = prior.dot(design.stack[mode])
    if sizes.has_offsets:
        mean += design.offsets[mode]
    expected = mean[design.rows.y]
    if sizes.has_D:
        expected += u.dot(design.D[mode])

    innovation = y - expected
    present = design.measured[mode]
    count = measured = design.output_counts.item(mode)
    huge = design.precision.huge
    if not (count == sizes.m and hypot(*y.tolist()) <= huge):  # which is quicker than numpy
        present = present & (abs(y) <= huge)
        count = int(np.count_nonzero(present))
        innovation = np.where(present, innovation, 0)
    if sizes.has_angles:
        innovation = wrapped_outputs(design, innovation)
    return Comparison(mean, innovation, present, count, count < measured)


def linearise(
    design: Design, mode: int, prior: Floats, u: Floats, measurement: Measurement
) -> Linear:
    n = design.sizes.n
    rows = design.rows.y.stop  # without the padding
    comparison = compare(design, mode, prior, u, measurement.y)
    return Linear(
        comparison.mean,
        comparison.innovation,
        comparison.present,
        comparison.count,
        comparison.lacks_outputs,
        mode=mode,
        y=measurement.y,
        stack=design.stack[mode, :, :rows],
        process_noise=design.noise[mode, :n],
        measurement_noise=design.noise[mode, n:, :rows],
        sd=measurement.sd,
    )
