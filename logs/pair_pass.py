"""The filter on pairs of modes over a track, in pieces that are small enough to hold.

Its rows are the track's, and also the idle steps between them, since the modes may jump there too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..gains_store.model import Model
from ..gains_store.riccati import Bools, Floats
from ..node.estimator.estimates import Estimates
from ..node.estimator.factors import triangle_places
from ..node.estimator.flags import Flag
from ..node.estimator.memory import Checkpoint
from ..node.estimator.rows import ANY_MODE, Rows
from ..node.estimator.runner import Runner
from .blocks import Whole, pick
from .track import Track

LONGEST_WALK = 1000  # idle steps, as the filter mixes no more; a longer gap cuts the track
_PIECE_NUMBERS = 10**6  # in a square matrix of (states + 1) times modes, for each row


class Piece(NamedTuple):
    """Consecutive rows. Unless it is a run's last piece, its last row is the next one's first.

    Pair [j, i] is mode j after mode i. Each field has the row as its first axis.
    """

    track: Track
    source: Whole  # the row of the whole track, or -1 for an idle step
    x: Floats  # over all modes
    probabilities: Floats
    used: Bools  # the outputs
    afresh: Bools  # the row tells nothing of those before it
    priors: Floats  # (modes, n) the x that each last mode has predicted
    shares: Floats  # (modes, modes) of each pair in its mode; all 0 for a mode that is ruled out
    pair_x: Floats
    pair_P: Floats


class _Walk:
    """The rows of one run, with its idle steps among them."""

    def __init__(self, track: Track, run: slice) -> None:
        self._first = run.start
        self._run = pick(track, run)
        waits = self._run.waits
        walked = np.where(waits <= LONGEST_WALK, waits, 0)
        self._leaps = waits - walked
        self._places = np.cumsum(walked + 1) - 1  # of the run's own rows
        self.length = int(self._places[-1]) + 1

    def part(self, places: range) -> tuple[Track, Rows, Whole]:
        """With each row's in the whole track."""
        own = np.searchsorted(self._places, places)  # or for an idle step, that which follows it
        is_idle = self._places[own] != places
        following = pick(self._run, own)
        held = self._run.u[own - 1]

        def where_idle(value: Floats | float, field: Floats) -> Floats:
            return np.where(is_idle[:, None], value, field)

        given = np.where(following.told, following.mode, ANY_MODE)
        modes = np.where(is_idle, following.idle_mode, given).astype(np.int32)
        track = following._replace(
            k=np.array(places),
            y=where_idle(np.nan, following.y),
            sd=where_idle(np.nan, following.sd),
            u_prev=where_idle(held, following.u_prev),
            u=where_idle(held, following.u),
            held_variances=where_idle(0, following.held_variances),
        )
        rows = Rows(
            modes, track.y, sds=track.sd, waits=self._leaps[own], idle_modes=track.idle_mode
        )
        if track.u.size:
            rows = rows._replace(us=track.u, u_prevs=track.u_prev)
        if track.held_variances.any():
            rows = rows._replace(held_variances=track.held_variances)
        return track, rows, np.where(is_idle, -1, self._first + own)


def pieces_backwards(runner: Runner, track: Track) -> Iterator[Piece]:
    """From the last to the first. `runner` weighs every pair.

    It goes through each run twice: once to leave a checkpoint at each piece, and then from those.
    """
    model = runner.model
    width = (len(model.states) + 1) * len(model.modes)
    size = max(_PIECE_NUMBERS // width**2, 1)
    for run in reversed(track.runs()):
        walk = _Walk(track, run)
        runner.start(track.prior[run.start])
        checkpoints: dict[int, Checkpoint] = {0: runner.checkpoint()}
        for start in range(size, walk.length - 1, size):
            _, rows, _ = walk.part(range(start - size, start))
            runner.run(rows)
            checkpoints[start] = runner.checkpoint()

        for start in reversed(checkpoints):
            runner.restore(checkpoints[start])
            part, rows, source = walk.part(range(start, min(start + size + 1, walk.length)))
            yield _piece(model, part, rows, source, runner.run_with_pairs(rows))


def in_hindsight(runner: Runner, track: Track) -> Floats:
    """Each row's probabilities of the modes, given the next step too, which shows its motion."""
    chances = np.zeros((len(track.k), len(runner.model.modes)))
    later_run = None
    for piece in pieces_backwards(runner, track):
        own = piece.probabilities.copy()
        by_next = (piece.probabilities[1:, None] @ piece.shares[1:])[:, 0]
        own[:-1] = np.where(piece.afresh[1:, None], own[:-1], by_next)
        is_new = piece.source >= 0
        is_new[-1] &= piece.track.run[0] != later_run
        later_run = piece.track.run[0]
        chances[piece.source[is_new]] = own[is_new]
    return chances


def _piece(model: Model, track: Track, rows: Rows, source: Whole, run: Estimates) -> Piece:
    assert run.pairs is not None
    assert run.priors is not None
    assert run.probabilities is not None
    n = len(model.states)
    shares = run.pairs[..., 0]
    pair_x = run.pairs[..., 1 : 1 + n]
    pair_P = run.pairs[..., 1 + n :][..., triangle_places(n)]
    afresh = run.flagged(Flag.REACQUIRED | Flag.DIFFUSE | Flag.IMPOSSIBLE)
    if rows.waits is not None:
        afresh |= rows.waits > 0

    # A step that had one pair was an ordinary one.
    plain = np.flatnonzero(~shares.any(axis=(1, 2)))
    modes = run.probabilities[plain].argmax(axis=1)
    ways = run.probabilities[plain - 1] * model.transition[:, modes].T
    only = (plain, modes, ways.argmax(axis=1))
    shares[only] = 1
    pair_x[only] = run.x[plain]
    pair_P[only] = run.cov[plain]

    used = np.isfinite(run.innovation) & ~run.verdicts().rejected[:, model.owners]
    return Piece(
        track, source, run.x, run.probabilities, used, afresh, run.priors, shares, pair_x, pair_P
    )
