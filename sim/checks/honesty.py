"""Putting the default estimator's `sd` on trial, through every jump that the model allows.

A mean over a whole run would hide a few bad steps after a rare jump. So errors are compared with
`sd` apart for each state, each jump, and each span of time since it: 1 step, 2 to 4, 5 to 16, ...
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtri

from ...gains_store.model import Model
from ...gains_store.recursion import Mapper, Progress
from ...gains_store.recursion.structure import learnt
from ...gains_store.riccati import Floats, Indices
from ...gains_store.table import Table
from ...node.estimator import Estimator
from ...node.estimator.design.bounds import STAY
from ...node.estimator.design.prepared import prepare
from ..plant.plant import square_root
from .expectations import steady_part
from .runs import Noises, held_at_zero, step_work

_FALSE_ALARM = 1e-4  # the chance that noise alone fails an estimator which is at its bound
_TASKS, _TOURS = 16, 16  # a task's tours are fewer where they are long
_SPANS, _LONGEST = 8, 4000  # the spans cover a stay of this many steps
_WORK = 8  # for each of --steps


@dataclass(frozen=True)
class Worst:
    """Where the real RMS error was furthest from the published `sd`, on one side."""

    ratio: float  # the larger over the smaller
    limit: float  # the estimator's own bound, widened for the sampling noise
    state: str
    mode: str
    after: str | None  # the mode before, or None at the start of a run
    steps: tuple[int, int]  # into the stay, from 1


@dataclass(frozen=True)
class Honesty:
    honest: bool
    overconfident: Worst
    cautious: Worst
    jumps: int  # the different ones that were made
    on_table: float  # the share of the steps on these paths, which are not typical ones


def check_honesty(
    table: Table,
    plant: Model,
    steps: int,
    seed: int,
    progress: Progress,
    mapper: Mapper,
) -> Honesty:
    model, N = table.model, len(table.model.modes)
    jumps = np.count_nonzero(plant.transition * (1 - np.eye(N)))
    steps = int(min(steps, _WORK * steps / step_work(model)))
    longest = int(np.clip(steps / (_TASKS * _TOURS * (jumps + 1)), 20, _LONGEST))
    tours = int(np.clip(steps / (_TASKS * longest * (jumps + 1)), 2, _TOURS))
    # Every other tour begins settled, since a slow filter would not reach its table in time.
    settled = None
    if not (table.finite or learnt(model).constants):
        machine, _ = steady_part(table)
        settled = np.einsum("sj,sjab->jab", machine.p / machine.p.sum(axis=0), machine.Z)
    task = partial(_task, held_at_zero(table), plant, settled, tours, longest)
    sums, served = np.zeros((N + 1, N, _SPANS, len(model.states))), 0.0
    counts = np.zeros(sums[..., 0].size)
    for done, part in enumerate(mapper(task, [(seed, 2, i) for i in range(_TASKS)]), 1):
        np.add.at(sums.reshape(-1, sums.shape[-1]), part[0], part[1])
        np.add.at(counts, part[0], 1)
        served += part[2] / _TASKS
        progress("Trying the estimator through every jump", done / _TASKS)

    # A tour's mean is at most as spread as one chi-square variable, however alike its steps are.
    seen = np.flatnonzero(counts)
    tries = counts[seen, None]
    squares = sums.reshape(-1, sums.shape[-1])[seen] / tries
    chance = _FALSE_ALARM / 2 / squares.size

    def worst(ratios: Floats, limits: Floats) -> Worst:
        cell, state = np.unravel_index((ratios / limits).argmax(), ratios.shape)
        before, mode, span = np.unravel_index(seen[cell], sums.shape[:3])
        return Worst(
            float(np.sqrt(ratios[cell, state])),
            float(np.sqrt(limits[cell, 0])),
            model.states[state],
            model.modes[mode],
            model.modes[before] if before < N else None,
            (int(4**span // 4 + 1), int(4**span)),
        )

    over = worst(squares, STAY * chdtri(tries, chance) / tries)
    under = worst(1 / np.maximum(squares, 1e-300), STAY * tries / chdtri(tries, 1 - chance))
    made = len(np.unique(seen[seen < N * N * _SPANS] // _SPANS))
    return Honesty(
        over.ratio <= over.limit and under.ratio <= under.limit, over, under, made, served
    )


def _task(
    table: Table,
    plant: Model,
    settled: Floats | None,
    tours: int,
    longest: int,
    seed: tuple[int, ...],
) -> tuple[Indices, Floats, float]:
    """The cells that each tour met, its mean (error / sd)^2 in each, and the share on table."""
    random, estimator, (N, _, n) = np.random.default_rng(seed), Estimator(table), plant.C.shape
    noises, stay = Noises(plant, random), plant.transition.diagonal()
    cells, means, served, usual = [], [], [], np.sqrt(prepare(table.model).usual)
    for tour in range(tours):
        where, squares = [], []
        for modes in _walks(plant, random):
            # Stays as drawn, or three times as long, which the table has seldom been fitted to.
            lengths = random.geometric(np.maximum(1 - stay[modes], 1e-9))
            lengths *= np.where((random.random(len(modes)) < 0.2) & (stay[modes] > 0), 3, 1)
            lengths = np.minimum(lengths, longest)
            P = settled[modes[0]] if settled is not None and tour % 2 else None
            root = square_root(plant.initial_covariance if P is None else P)
            bias = (table.model.initial_state - plant.initial_state) * (P is None)
            estimator.reset(
                bias + root @ random.standard_normal(n), None if P is None else root @ root.T
            )
            out = noises.along(np.repeat(modes, lengths)).run(estimator)
            age = np.arange(len(out)) - np.repeat(lengths.cumsum() - lengths, lengths)
            span = np.searchsorted(4 ** np.arange(_SPANS), age, "right")
            cell = np.repeat(np.append(N, modes[:-1]) * N + modes, lengths) * _SPANS + span
            usable = _usable(out.sd, out.flags)
            where.append(cell[:usable])
            squares.append(_squares(out.x[:usable], out.sd[:usable], usual))
            served.append(out.entries >= 0)
        met, number, count = np.unique(np.concatenate(where), False, True, True)
        cells.append(met)
        sums = [np.bincount(number, column) for column in np.concatenate(squares).T]
        means.append(np.transpose(sums) / count[:, None])
    return np.concatenate(cells), np.concatenate(means), float(np.concatenate(served).mean())


def _usable(sd: Floats, flags: list[tuple[str, ...]]) -> int:
    """The steps before an error grows so large that rounding drowns the noise, or is given up."""
    floor = np.minimum.accumulate(np.where(sd > 0, sd, np.inf))
    lost = np.array((sd > 1e9 * floor).any(axis=1))
    if any("diffuse" in words for words in set(flags)):
        lost |= np.array(["diffuse" in words for words in flags])
    return int(lost.argmax()) if lost.any() else len(sd)


def _squares(errors: Floats, sd: Floats, usual: Floats) -> Floats:
    """A state that is known exactly counts as honest if its error is mere rounding."""
    crumb = 1e-9 * np.minimum((np.abs(errors) + sd).max(axis=1, keepdims=True), usual) + 1e-100
    exact = (sd <= 1e-3 * crumb) & (np.abs(errors) <= crumb)
    return np.where(exact, 1.0, np.minimum(np.abs(errors) / np.maximum(sd, 1e-150), 1e50) ** 2)


def _walks(plant: Model, random: np.random.Generator) -> Iterator[Indices]:
    """The modes of successive stays, in as many walks as it takes to make every jump."""
    N = len(plant.modes)
    allowed = [
        [i for i in np.flatnonzero(row).tolist() if i != j]
        for j, row in enumerate(plant.transition)
    ]
    left = [random.permutation(targets).tolist() for targets in allowed]

    def route(start: int) -> list[int] | None:
        """The shortest way on to a jump that is yet to be made."""
        queue, ways = deque([start]), {start: list[int]()}
        while queue:
            if left[j := queue.popleft()]:
                return [*ways[j], left[j].pop()]
            for i in allowed[j]:
                if i not in ways:
                    ways[i] = [*ways[j], i]
                    queue.append(i)
        return None

    walk = [int(random.choice(np.flatnonzero(plant.initial_mode)))]
    while True:
        while (way := route(walk[-1])) is not None:
            walk += way
        yield np.array(walk, dtype=np.int32)
        if not (starts := [j for j in range(N) if left[j]]):
            return
        walk = starts[:1]
