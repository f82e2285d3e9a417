"""What later data tells of each estimate. This chooses the smoother that suits a track."""

from functools import cached_property
from typing import NamedTuple

from ..gains_store.model import Model
from ..gains_store.riccati import Floats
from ..node.estimator.design import motion_numbers
from ..node.estimator.rows import ANY_MODE
from ..node.estimator.runner import Runner
from .blocks import Whole, pick, size
from .mode_smoother import smooth_modes
from .pair_pass import in_hindsight
from .published import Progressed
from .reading.source import Notes
from .settings import Settings
from .smoother import smooth
from .track import Track, rows_of

_UNSETTLED = (
    "the smoother did not settle at {rows:,} rows, where the motion bends sharply or the filter "
    "was far off; their smooth_sd may be too small"
)


class Hindsight(NamedTuple):
    """Each field has a row for each estimate."""

    x: Floats
    sd: Floats
    chances: Floats  # of the modes; no columns, unless those are inferred


class Smoother:
    """For one model and its settings. It makes each filter that it needs once."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self._model = model
        self._settings = settings

    @cached_property
    def kalman(self) -> Runner:
        return self._settings.kalman(self._model)

    @cached_property
    def _pairing(self) -> Runner:
        return self._settings.pairing(self._model)

    def smoothed(self, whole: Progressed, notes: Notes) -> Hindsight:
        estimated, track = whole
        rows: Whole | slice = slice(None)
        if size(estimated) != size(track):  # Late reports have steps, but no estimates.
            rows = rows_of(track, estimated.run, estimated.k)
        if self._settings.infer_mode and len(self._model.modes) > 1 and _has_hidden_modes(track):
            return Hindsight(*pick(smooth_modes(self._pairing, track), rows))
        x, sd, unsettled = pick(smooth(self.kalman, track), rows)
        if unsettled.any():
            notes.add(_UNSETTLED.format(rows=unsettled.sum()))
        return Hindsight(x, sd, estimated.probabilities)

    def chances_to_draw(self, whole: Progressed, smoothed: Hindsight | None) -> Floats | None:
        """The filter's own would hide a manoeuvre, since only the next measurement shows that."""
        estimated, track = whole
        if not self._settings.infer_mode:
            return None
        if smoothed is not None:
            return smoothed.chances
        if not motion_numbers(self._model).any():
            return estimated.probabilities
        return in_hindsight(self._pairing, track)[rows_of(track, estimated.run, estimated.k)]


def _has_hidden_modes(track: Track) -> bool:
    return not track.told.all() or bool((track.idle_mode[track.waits > 0] == ANY_MODE).any())
