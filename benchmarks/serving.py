"""The share of steps that a table serves under real timing, and the causes of the rest."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jumpfilter.gains_store import Model, Table, certify, compile_table, load_model, make_model
from jumpfilter.logs import replay
from jumpfilter.node.estimator.off_table import causes_text
from jumpfilter.node.estimator.runner import Runner
from jumpfilter.node.stream import Rules, Stream, wire
from jumpfilter.node.stream.health import Health
from measure import ROOT, example, table

DATA = ROOT.parent / "shared" / "data"
SECONDS = 300
MODE_SECONDS = 10  # the mean stay in fix, and in float
ANCHORS = ("A3", "A5", "A9", "A12")
MOVING = {"A": [[0, 1], [0, 0]], "C": [[1, 0]]}  # a place and its rate, in continuous time


class Timing(NamedTuple):
    """How the vehicle's sources really send."""

    name: str
    baro_rate: float = 50
    jitter: float = 0  # of the barometer's stamps, in seconds
    latency: float = 0  # the most by which any message is held up on the wire


TIMINGS = (
    Timing("ideal"),
    Timing("up to 4 ms on the wire", latency=0.004),
    Timing("barometer 100 ppm fast, 0.2 ms jitter", baro_rate=50.005, jitter=0.0002),
    Timing("barometer at 49.7 Hz, 1 ms jitter", baro_rate=49.7, jitter=0.001),
)


def with_fix_and_float(model: Model) -> Model:
    leaves = (model.dt or 0) / MODE_SECONDS
    return make_model(
        **{key: getattr(model, key)[0] for key in "ABCQ"},
        **{key: getattr(model, key) for key in ("dt", "outputs", "inputs", "initial_covariance")},
        sensor=[
            {"name": each.name, "outputs": each.outputs, "rate": each.rate, "delay": each.delay}
            for each in model.sensors
        ],
        transition=[[1 - leaves, leaves], [leaves, 1 - leaves]],
        mode=[{"name": "fix", "R": model.R[0]}, {"name": "float", "R": 0.09 * np.eye(2)}],
    )


def sent(model: Model, timing: Timing) -> Iterator[tuple[float, bytes, dict[str, Any]]]:
    """Each message with its time of sending. With no gate, the values change no share."""
    random = np.random.default_rng(0)
    for t in np.arange(0, SECONDS, model.dt).tolist():
        yield t, b"input", {"u": [0.0, 0.0], "t": t}
    for t in np.arange(0, SECONDS, 1 / timing.baro_rate).tolist():
        stamp = t + timing.jitter * random.normal()
        yield t + 1e-4, b"meas", {"sensor": "baro", "y": [0.3 * random.normal()], "t": stamp}
    gnss = model.sensors[0]
    mode = 0
    for t in np.arange(gnss.delay, SECONDS, 1 / 5).tolist():
        if random.random() < 1 / (5 * MODE_SECONDS):
            mode = (mode + 1) % len(model.modes)
        fields = {"sensor": "gnss", "y": [0.02 * random.normal()], "mode": model.modes[mode]}
        yield t + 2e-4, b"meas", fields | {"t": t}


def served(gains: Table, timing: Timing) -> list[str]:
    """By the node's own core, on a virtual clock."""
    random = np.random.default_rng(1)
    stream = Stream(Runner(gains), Rules())
    health = Health(stream.flow)
    arrivals = [
        (round(1e9 * (t + timing.latency * random.random())), topic, fields)
        for t, topic, fields in sent(gains.model, timing)
    ]
    for now, topic, fields in sorted(arrivals, key=lambda arrival: arrival[0]):
        message = wire.interpret(gains.model, topic, fields)
        for result in stream.tick(now) + stream.receive(message, now):
            health.observe(result, 0, now)
    return cells(health.fields(now))


def cells(report: dict[str, Any]) -> list[str]:
    return [f"{report['table_share']:.1%}", causes_text(report["off_table"])]


def vehicle() -> None:
    model = load_model(ROOT / "tests" / "models" / "vehicle.toml")
    tables = {
        "`--max-gains 256`": compile_table(model, max_gains=256),
        "with fix and float": compile_table(with_fix_and_float(model)),
        "the same, `--max-gains 40000`": compile_table(with_fix_and_float(model), max_gains=40_000),
    }
    rows = []
    for name, gains in tables.items():
        promised = f"{certify(gains).on_table:.1%}"
        rows += [[name, timing.name, promised, *served(gains, timing)] for timing in TIMINGS]
    header = ["the vehicle", f"timing, over {SECONDS} s", "certificate", "served", "`off_table`"]
    table("Real timing", header, rows)


def anchors(**losses: float) -> Model:
    each = np.eye(len(ANCHORS))
    return make_model(
        continuous=True,
        dt=0.1,
        outputs=ANCHORS,
        **{key: np.kron(each, matrix) for key, matrix in MOVING.items()},
        Q=np.kron(each, np.diag([0, 0.3])),
        R=0.0225 * each,
        initial_covariance=np.kron(each, np.diag([1e4, 10])),
        sensor=[{"name": anchor, "outputs": [anchor]} | losses for anchor in ANCHORS],
    )


def one_axis(output: str, dt: float, **keys: Any) -> Model:
    shared = {"Q": np.diag([0, 1.0]), "initial_covariance": np.diag([1e4, 10])}
    return make_model(continuous=True, dt=dt, outputs=[output], **MOVING, **shared, **keys)


def replayed(model: Model, *names: str, **options: Any) -> list[str]:
    gains = compile_table(model)
    report = replay(gains, *(DATA / name for name in names), gate=5, **options).report
    return [f"{report['steps']:,}", f"{certify(gains).on_table:.1%}", *cells(report)]


def real_logs() -> None:
    jumps = np.array([[1657, 139, 2], [139, 3439, 18], [2, 18, 736]])  # counted in the drive
    modes = [{"name": "fix", "R": 4e-4}, {"name": "float", "R": 0.09}]
    modes += [{"name": "none", "outputs": []}]
    transition = jumps / jumps.sum(axis=1, keepdims=True)
    by_mode = one_axis("east", 0.2, mode=modes, transition=transition, missing="none")
    own_sd = {"geodetic": "latitude,longitude,height", "sd": {"east": "sde"}}
    baro = [{"name": "baro", "outputs": ["baro_alt_meter"], "rate": 18.5}]
    ranges = [f"uwb4/a1/{anchor}.csv" for anchor in ANCHORS]
    columns = {anchor: f"{anchor}/field.distanceFromTag" for anchor in ANCHORS}
    rows = {
        "UWB, one anchor": replayed(example("uwb"), "uwb/range_10hz.csv"),
        "UWB, four anchors": replayed(anchors(), *ranges, columns=columns),
        "the same, with `loss` and `burst`": replayed(
            anchors(loss=0.15, burst=2), *ranges, columns=columns
        ),
        "RTK drive, by fix and float": replayed(by_mode, "rtk/enu_5hz.csv"),
        "the same, by its own `sd`": replayed(
            one_axis("east", 0.2, R=0.09), "rtk/rover_rtk.pos", **own_sd
        ),
        "PX4 barometer": replayed(
            one_axis("baro_alt_meter", 0.01, R=0.01, sensor=baro), "formats/px4_air_data.csv"
        ),
    }
    header = ["public log, with gate 5", "steps", "certificate", "served", "`off_table`"]
    table("Real logs", header, [[name, *row] for name, row in rows.items()])


def main() -> None:
    vehicle()
    if DATA.exists():
        real_logs()
    else:
        print("\nThe public logs are not beside the checkout, so they were not measured.")


if __name__ == "__main__":
    main()
