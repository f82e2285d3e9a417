"""Steps whose mode nobody reports, by interacting multiple models. kernel/bank.h is the same in C.

The bank has one filter for each mode of the last step: its x_next, a factor and a weight. The mode
of a step chooses C and R at that step, and A and Q from it to the next, so a step goes:

1. Find the candidates: the reported mode, or else those that explain which outputs are present.
2. Give each a prior, by mixing the filters in the shares in which they lead to it.
3. Take each one's exact step, and weigh it by its chance times the density of the measurement.

With one candidate the bank collapses to one ordinary filter, which can return to the table. Mixing
replaces a sum of Gaussians by one, so this filter is approximate. Weights are kept as logarithms.
"""

from math import log, pi
from typing import Any

import numpy as np

from ....gains_store.riccati import Floats
from .. import factors
from ..design.prepared import NEVER, Prepared
from ..estimate import DIFFUSE, IMPOSSIBLE, REACQUIRED, REJECTED
from ..factors import Sum
from ..gate import Gate
from ..memory import BANKED, EXACT, FOOTING, MODE, UNGATED, Memory
from ..precision import Precision
from .exact import Exact, Step


class Bank:
    def __init__(
        self, prepared: Prepared, gate: Gate, memory: Memory, precision: Precision, exact: Exact
    ) -> None:
        self._t, self._memory, self._precision, self._exact = prepared, memory, precision, exact
        self._at = memory.counts.data
        self._n = prepared.sizes.n
        self._phases = prepared.sizes.phases
        self._view = Memory(prepared, precision)  # one filter at a time, in which no gate objects
        self._alone = Exact(prepared, gate, self._view, precision)

    def push(self) -> None:
        if self._at[FOOTING] == BANKED and self._t.sizes.q:
            self._memory.bank_x += self._memory.u @ self._t.B[:: self._phases]

    def choose(self, j: int, y: Floats) -> tuple[Floats, int, float]:
        """The candidates' priors, with NEVER for other modes; a flag; and their whole chance."""
        priors, flags = np.full(len(self._memory.weights), NEVER), 0
        for mode in range(len(priors)) if j < 0 else [j]:
            priors[mode] = self._ways(mode)[0]
        if j < 0:
            t, modes = self._t, [self._exact.place(mode, y) for mode in range(len(priors))]
            covered = (t.measured[modes] & (abs(y) <= self._precision.huge)).sum(axis=1)
            missed = np.where(covered > 0, t.counts[modes] - covered, t.counts[modes] > 0)
            ranks = (
                covered * 512 + (priors > NEVER / 2) * 256 + 255 - missed * (not t.sizes.sensors)
            )
            flags = 0 if ranks.max() & 256 else IMPOSSIBLE
            priors = np.where(ranks < ranks.max(), NEVER, 0.0 if flags else priors)
        return priors, flags, max(_shares(priors)[0], -700)

    def collapse(self, mode: int) -> None:
        """Into the one filter that leads to this mode."""
        memory, at = self._memory, self._at
        if at[FOOTING] == BANKED:
            shares = self._ways(mode)[1]
            memory.upper[:], memory.x_next[:] = self._mix(shares)
            at[MODE] = int(shares.argmax()) * self._phases + at[MODE] % self._phases
            at[FOOTING] = EXACT

    @np.errstate(all="ignore")
    def step(self, priors: Floats, chance: float, y: Floats, sd: Any) -> tuple[Step, int]:
        """With several candidates. Also returns the likeliest mode. The gate sees the least NIS."""
        memory, exact, m = self._memory, self._exact, len(y)
        exact.leave()
        starts = {
            j: self._mix(self._ways(j)[1])
            if self._at[FOOTING] == BANKED
            else (memory.upper.copy(), memory.x_next.copy())
            for j in np.flatnonzero(priors != NEVER).tolist()
        }
        steps, logs, least = self._try(starts, priors, y, y, sd)
        total, shares = _shares(logs)
        evidence = total
        first = steps[int(logs.argmax())]
        flags = int(np.bitwise_or.reduce([s.flags for s in steps.values()]))
        assert first.details is not None
        e, nis, pivots = first.e.copy(), first.nis, first.details[-m:]
        for step in steps.values():
            e[m:] = np.where(step.e[m:] > 0, np.minimum(e[m:], step.e[m:]), e[m:])
        if flags & DIFFUSE:
            self._at[UNGATED] = self._n
        verdict, used, forced = exact.judge(pivots > 0, least, e)
        for j, start in starts.items() if verdict & REACQUIRED else ():
            self._load(*start)
            self._alone.widen(exact.place(j, y), e[:m] * forced)
            start[0][:] = self._view.upper
        if verdict & (REJECTED | REACQUIRED):
            steps, logs, again = self._try(
                starts, priors, y, np.where(used, y, np.nan).astype(y.dtype), sd
            )
            (total, shares), best = _shares(logs), steps[int(logs.argmax())]
            if used.any() and best.details is not None:
                least = again
                evidence, nis, pivots = total, best.nis, np.where(used, best.details[-m:], -pivots)
        memory.weights[:], self._at[FOOTING] = np.maximum(logs - total, NEVER), BANKED

        live, best = np.flatnonzero(shares > 0).tolist(), steps[int(shares.argmax())]
        xs, onward, details = (
            np.array([getattr(steps[j], key) for j in live]) for key in ("x", "x_next", "details")
        )
        shift = shares[live] @ (xs - best.x)
        apart, lower = xs - best.x - shift, np.tri(self._n, dtype=np.bool_)
        cov = shares[live] @ (details[:, :-m] + (apart[:, :, None] * apart[:, None])[:, lower])
        x_next = best.x_next + shares[live] @ (onward - best.x_next)
        tail = [*shares, chance, evidence - chance - _density(pivots, nis - least)]
        step = Step(
            best.x + shift, x_next, nis, np.append(e, tail), flags | verdict, np.append(cov, pivots)
        )
        return step, int(logs.argmax())

    def leap(self, j: int, steps: int) -> None:
        """Over a gap in mode j. With -1, each filter stays in its own, and keeps its weight."""
        memory, at = self._memory, self._at
        last = at[MODE] // self._phases if at[MODE] >= 0 else int(self._t.log_chances[0].argmax())
        if at[FOOTING] != BANKED:
            self._exact.leap(last if j < 0 else j, steps)
            return
        for own in np.flatnonzero(memory.weights > NEVER).tolist():
            self._load(memory.bank_factors[own], memory.bank_x[own])
            self._view.counts[MODE] = own * self._phases + at[MODE] % self._phases
            self._alone.leap(own if j < 0 else j, steps)
            memory.bank_factors[own], memory.bank_x[own] = self._view.upper, self._view.x_next
        if j >= 0:
            self.collapse(j)
        self._exact.skipped(last if j < 0 else j, steps)

    def _ways(self, mode: int) -> tuple[float, Floats]:
        """The logarithm of its chance to be next, and the shares of the filters that lead to it."""
        weights, chances = self._memory.weights, self._t.log_chances[:, mode]
        if self._at[FOOTING] != BANKED:
            return float(chances[1 + self._at[MODE] // self._phases]), weights
        if (logs := weights + chances[1:]).max() > NEVER / 2:
            return _shares(logs)
        return NEVER, _shares(weights)[1]

    def _mix(self, shares: Floats) -> tuple[Floats, Floats]:
        """The factor and the mean of a mixture of the filters."""
        memory, live = self._memory, np.flatnonzero(shares > 0)
        centre, factor = memory.bank_x[shares.argmax()], np.zeros_like(memory.upper)
        shift = shares[live] @ (memory.bank_x[live] - centre)
        parts = [factors.as_sum(memory.bank_factors[j]) for j in live]
        columns = np.vstack([*(U for U, _ in parts), memory.bank_x[live] - centre - shift])
        d = np.concatenate(
            [*(share * d for share, (_, d) in zip(shares[live], parts, strict=True)), shares[live]]
        )
        factors.refactorise(
            Sum(columns, d.astype(factor.dtype)), factor.copy(), factor, self._precision.tiny
        )
        return factor, centre + shift

    def _load(self, factor: Floats, x: Floats) -> None:
        view, memory = self._view, self._memory
        view.upper[:] = factor
        view.x_next[:] = x
        view.u[:] = memory.u
        view.ceiling[:] = memory.ceiling
        view.counts[FOOTING], view.counts[UNGATED] = EXACT, 1

    def _try(
        self,
        starts: dict[int, tuple[Floats, Floats]],
        priors: Floats,
        y: Floats,
        taken: Floats,
        sd: Any,
    ) -> tuple[dict[int, Step], Floats, float]:
        """Each one's exact step on `taken`, the logarithms of their weights, and the least NIS.

        The weights are unscaled. Each NIS counts from the least, so that none drowns them.
        """
        steps, logs = {}, priors.copy()
        for j, start in starts.items():
            self._load(*start)
            steps[j] = step = self._alone.step(self._exact.place(j, y), taken, sd)
            self._memory.bank_factors[j], self._memory.bank_x[j] = self._view.upper, step.x_next
        least = min(step.nis for step in steps.values())
        for j, step in steps.items():
            logs[j] += (
                0 if step.details is None else _density(step.details[-len(y) :], step.nis - least)
            )
        return steps, logs, least


def _shares(logs: Floats) -> tuple[float, Floats]:
    """The logarithm of their sum, and each one's share of it."""
    weights = np.exp(np.maximum(logs - logs.max(), -700)) * (logs - logs.max() > -700)
    return float(logs.max() + np.log(weights.sum())), weights / weights.sum()


def _density(pivots: Floats, nis: float) -> float:
    if not len(pivots := pivots[pivots > 0]):
        return 0.0
    return -(min(nis, -NEVER / 4) + float(np.log(pivots).sum()) + len(pivots) * log(2 * pi)) / 2
