"""What a replay shows about the log, and whether the model fits it. Its memory is bounded.

tally.py counts, and misfits.py judges and advises. This file feeds them, and lays out the report.
"""

from typing import Any

from ..gains_store.model import Model
from ..node.estimator.design import motion_numbers
from ..node.estimator.off_table import by_cause
from ..node.estimator.runner import Runner
from .blocks import joined, pick, size
from .engine import Filtering
from .forward import ForwardPass, forward_pass
from .misfits import Evidence, Whiteness, nis_is_off, verdict_on, whiteness_of
from .published import Progressed
from .sensor_report import SensorReport
from .tally import Tally, rms
from .track import Track, rows_of, track_limit

KALMAN_STEPS = 20_000  # the first steps, on which the Kalman filter is run as well


class Reporter:
    """Is given each block of one replay in order, and then makes the report.

    `kalman` is the exact filter with the replay's gate. It is run on the first steps, for their
    innovations and as a yardstick.
    """

    def __init__(self, engine: Filtering, kalman: Runner, gate: float | str | None) -> None:
        model = kalman.model
        self._model = model
        self._engine = engine
        self._kalman = kalman
        self._gate = gate
        self._tally = Tally(model)
        self._sensors = [SensorReport(model, number) for number in range(len(model.sensors))]
        self._opening = _Opening(min(KALMAN_STEPS, track_limit(model)))

    @property
    def steps(self) -> int:
        return self._tally.steps

    def add(self, block: Progressed) -> None:
        self._opening.add(block)
        self._tally.add_estimates(block.estimated)
        if size(block.track):
            self._tally.add_track(block.track, self._engine.sparse)
            for sensor in self._sensors:
                sensor.add(block.track)

    def summary(self) -> dict[str, Any]:
        """The report as plain data. docs/logs.md describes the fields."""
        model = self._model
        tally = self._tally
        flags = tally.flags(self._engine.words)
        opening = self._opening.whole()
        infers = bool(opening.estimated.probabilities.size)
        # A filter that is told the likeliest modes misses each manoeuvre, so it is no yardstick.
        hides_motions = infers and motion_numbers(model).any() and not opening.track.told.all()
        kalman = None if hides_motions else forward_pass(self._kalman, opening.track)
        whiteness = {} if kalman is None else _whiteness(model, kalman, opening.track)
        undefined = self._engine.undefined
        evidence = Evidence(model, self._gate, tally, flags, whiteness, undefined, opening, infers)
        verdict = verdict_on(evidence)
        return {
            "steps": tally.steps,
            "modes": dict(zip(model.modes, tally.mode_steps.tolist(), strict=True)),
            "flags": flags,
            "undefined": undefined,
            "table_share": 1 - tally.off_table.total() / tally.steps,
            "off_table": by_cause(tally.off_table),
            "nis": self._nis_by_mode(),
            "outliers": int(tally.outliers.sum()),
            "sensors": self._sensor_fields(),
            "whiteness": {output: fields._asdict() for output, fields in whiteness.items()},
            "rms": tally.errors.rms(),
            "consistency": tally.consistency.ratios(tally.errors.rms()),
            "beside_kalman": None if kalman is None else _beside_kalman(model, kalman, opening),
            "fits": verdict.fits,
            "misfits": verdict.misfits,
            "advice": verdict.advice,
        }

    def _nis_by_mode(self) -> dict[str, float]:
        means = {}
        for mode, name in enumerate(self._model.modes):
            mean = self._tally.nis.mean_of_mode(mode)
            if mean is not None:
                means[name] = mean
        return means

    def _sensor_fields(self) -> dict[str, dict[str, Any]]:
        nis = self._tally.nis
        modes = range(len(self._model.modes))
        fields = {}
        for number, sensor in enumerate(self._model.sensors):
            if not sensor.outputs:
                fields[sensor.name] = self._sensors[number].fields(nis=None, misfits=False)
                continue
            misfits = any(nis_is_off(nis, mode, number) for mode in modes)
            fields[sensor.name] = self._sensors[number].fields(nis.mean_of_sensor(number), misfits)
        return fields


class _Opening:
    """Keeps the first steps of a replay, with their estimates."""

    def __init__(self, steps: int) -> None:
        self._room = steps  # in the track
        self._most_estimates = 2 * steps  # of one block, whose estimates run ahead of its track
        self._blocks: list[Progressed] = []

    def add(self, block: Progressed) -> None:
        if self._room <= 0:
            return
        estimated = pick(block.estimated, slice(self._most_estimates))
        track = pick(block.track, slice(self._room))
        self._blocks.append(Progressed(estimated, track))
        self._room -= size(track)

    def whole(self) -> Progressed:
        """Without the estimates that lie beyond the track."""
        estimated = joined([block.estimated for block in self._blocks])
        track = joined([block.track for block in self._blocks])
        in_earlier_run = estimated.run < track.run[-1]
        in_last_run = (estimated.run == track.run[-1]) & (estimated.k <= track.k[-1])
        return Progressed(pick(estimated, in_earlier_run | in_last_run), track)


def _whiteness(model: Model, kalman: ForwardPass, track: Track) -> dict[str, Whiteness]:
    innovations = kalman.whitened()
    by_output = {}
    for column, output in enumerate(model.outputs):
        whiteness = whiteness_of(innovations[:, column], track.y[:, column])
        if whiteness is not None:
            by_output[output] = whiteness
    return by_output


def _beside_kalman(model: Model, kalman: ForwardPass, opening: Progressed) -> dict[str, Any] | None:
    """The errors of the replay and of the Kalman filter on the same steps, if they have a truth."""
    if model.equations:  # It has no Kalman filter, and so no yardstick.
        return None
    estimated = opening.estimated
    replay_rms = rms(model, estimated.x - estimated.truth)
    if not replay_rms:
        return None
    kalman_x = kalman.x[rows_of(opening.track, estimated.run, estimated.k)]
    return {
        "steps": size(estimated),
        "rms": replay_rms,
        "kalman_rms": rms(model, kalman_x - estimated.truth),
    }
