"""The counts and sums of a replay, taken block by block in bounded memory. Nothing here judges."""

from collections import Counter
from dataclasses import replace
from math import sqrt

import numpy as np

from ..gains_store.model import Model
from ..gains_store.riccati import Bools, Floats
from ..node.estimator.flags import Flag
from ..node.stream.sensor_health import NIS_CAP
from .blocks import joined, pick, size
from .published import Estimated
from .track import Track, transition_counts

_LARGEST_ERROR = 1e150  # so that its square does not overflow


class SquaredErrors:
    """Each state's errors against the truth, over the rows that have one, and on the circle."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._counts = np.zeros(len(model.states))
        self._sums = np.zeros(len(model.states))

    def add(self, errors: Floats) -> None:
        known = np.isfinite(errors)
        if not known.any():
            return
        wrapped = self._model.wrapped(np.where(known, errors, 0))
        bounded = wrapped.clip(-_LARGEST_ERROR, _LARGEST_ERROR)
        self._counts += known.sum(axis=0)
        self._sums += (bounded**2).sum(axis=0)

    def rms(self) -> dict[str, float]:
        """A state without any truth is left out."""
        states = self._model.states
        by_state = zip(states, self._counts.tolist(), self._sums.tolist(), strict=True)
        return {state: sqrt(total / count) for state, count, total in by_state if count}


class Consistency:
    """Each state's errors beside the sd that was published with them."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._sds = SquaredErrors(replace(model, angle_states=()))
        self._scores = SquaredErrors(replace(model, angle_states=()))

    def add(self, errors: Floats, sd: Floats) -> None:
        self._sds.add(np.where(np.isfinite(errors), sd, np.nan))
        self._scores.add(in_sds(self._model, errors, sd))

    def ratios(self, rms_errors: dict[str, float]) -> dict[str, float]:
        """The RMS error over the RMS sd. A state whose sd is always 0 is left out."""
        return {state: rms_errors[state] / sd for state, sd in self._sds.rms().items() if sd}

    def scores(self) -> dict[str, float]:
        """The RMS of each error over its own sd, which a wide prior or a gap does not dilute."""
        return self._scores.rms()


@np.errstate(all="ignore")
def in_sds(model: Model, errors: Floats, sd: Floats) -> Floats:
    """NaN where there is no truth, or the sd is 0."""
    return np.where(sd > 0, model.wrapped(errors) / sd, np.nan)


def rms(model: Model, errors: Floats) -> dict[str, float]:
    squares = SquaredErrors(model)
    squares.add(errors)
    return squares.rms()


class NisSums:
    """The NIS per output of the reports that passed the gate, each cut off at NIS_CAP.

    Each array has a row for each mode, and a column for each sensor.
    """

    def __init__(self, modes: int, sensors: int) -> None:
        self.reports = np.zeros((modes, sensors))
        self.outputs = np.zeros((modes, sensors))  # that those reports measured
        self.total = np.zeros((modes, sensors))
        self.squares = np.zeros((modes, sensors))

    def mean(self, mode: int, sensor: int) -> float:
        return float(self.total[mode, sensor] / self.reports[mode, sensor])

    def mean_of_sensor(self, sensor: int) -> float | None:
        reports = self.reports[:, sensor].sum()
        return float(self.total[:, sensor].sum() / reports) if reports else None

    def mean_of_mode(self, mode: int) -> float | None:
        reports = self.reports[mode].sum()
        return float(self.total[mode].sum() / reports) if reports else None


class Tally:
    """What a replay has seen so far. A model without sensors counts as having one."""

    def __init__(self, model: Model) -> None:
        self._model = model
        modes = len(model.modes)
        sensors = len(model.output_sensors) or 1

        # Of the estimates.
        self.mode_steps = np.zeros(modes, int)
        self.off_table = Counter[int]()  # the exact steps, by their hindrances
        self.errors = SquaredErrors(model)
        self.consistency = Consistency(model)
        self._flag_codes = Counter[int]()

        # Of the track.
        self.jumps = np.zeros((modes, modes))
        self.nis = NisSums(modes, sensors)
        self.reports = np.zeros(sensors, int)  # the rejected ones too
        self.outliers = np.zeros(sensors, int)  # rejected, or beyond NIS_CAP
        self._last_row: Track | None = None  # from which the next jump is made

    @property
    def steps(self) -> int:
        return int(self.mode_steps.sum())

    def flags(self, words: list[tuple[str, ...]]) -> dict[str, int]:
        """How many estimates carry each flag, in the order of Flag. `words` are by code."""
        counts = Counter[str]()
        for code, count in self._flag_codes.items():
            if count:
                counts.update(dict.fromkeys(words[code], count))
        return {flag.word: counts[flag.word] for flag in Flag if flag.word in counts}

    def add_estimates(self, estimated: Estimated) -> None:
        self.mode_steps += np.bincount(estimated.mode, minlength=len(self.mode_steps))
        kinds, counts = np.unique(estimated.hindrances[estimated.online], return_counts=True)
        self.off_table.update(dict(zip(kinds.tolist(), counts.tolist(), strict=True)))
        if np.isfinite(estimated.truth).any():
            errors = estimated.x - estimated.truth
            self.errors.add(errors)
            self.consistency.add(errors, estimated.sd)
        for code, count in enumerate(np.bincount(estimated.flags).tolist()):
            self._flag_codes[code] += count

    def add_track(self, track: Track, sparse: bool) -> None:
        """The track has at least one row."""
        chain = track if self._last_row is None else joined([self._last_row, track])
        self.jumps += transition_counts(self._model, chain, sparse)
        self._last_row = pick(track, [size(track) - 1])

        present = np.isfinite(track.y) & self._model.measured[track.mode]
        for sensor in range(len(self.reports)):
            self._add_reports(track, present, sensor)

    def _add_reports(self, track: Track, present: Bools, sensor: int) -> None:
        outputs = present[:, self._model.owners == sensor].sum(axis=1)
        rows = np.flatnonzero((track.nis[:, sensor] >= 0) & (outputs > 0))
        nis_per_output = track.nis[rows, sensor] / outputs[rows]
        rejected = track.rejected[rows, sensor]
        self.reports[sensor] += len(rows)
        self.outliers[sensor] += np.count_nonzero(rejected | (nis_per_output > NIS_CAP))

        used_rows = rows[~rejected]
        modes = track.mode[used_rows]
        capped = np.minimum(nis_per_output[~rejected], NIS_CAP)
        N = len(self._model.modes)
        self.nis.reports[:, sensor] += np.bincount(modes, minlength=N)
        self.nis.outputs[:, sensor] += np.bincount(modes, outputs[used_rows], minlength=N)
        self.nis.total[:, sensor] += np.bincount(modes, capped, minlength=N)
        self.nis.squares[:, sensor] += np.bincount(modes, capped**2, minlength=N)
