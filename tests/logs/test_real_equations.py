"""Models of equations on public logs, against their truth."""

import numpy as np
import pandas as pd
import pytest
from jumpfilter.gains_store import make_model, save_model
from jumpfilter.logs import fit, replay
from support import columns, public_data, read_csv

pytestmark = [pytest.mark.once, pytest.mark.long]

ANCHORS = ("A3", "A5", "A9", "A12")
RANGE_COLUMNS = {f"r{name}": f"{name}/field.distanceFromTag" for name in ANCHORS}
# Where the authors' scoring begins and ends on the track, and the best error that they report.
COURSES = {
    "a1": ("x > 49.3 and y > -5", "x <= 12 and y > 3.4", 0.938),
    "b3": ("x < 8.6 and y < -7", "x > 8.6 and y < -7", 0.639),
}


def anchor_files(run):
    return [public_data(f"uwb4/{run}/{name}.csv") for name in ANCHORS]


def tag(run, **changes):
    """With a wide prior, and the anchors where the files say that they stand."""
    ranges = {}
    for output, file in zip(RANGE_COLUMNS, anchor_files(run), strict=True):
        x, y, z = pd.read_csv(file, nrows=1).loc[0, ["field.x", "field.y", "field.z"]]
        ranges[output] = f"hypot(x - {x}, y - {y}, 1 - {z})"
    keys = {
        "continuous": True,
        "dt": 0.1,
        "states": ["x", "y", "vx", "vy"],
        "initial_sd": {"x": 100, "y": 100, "vx": 1, "vy": 1},
        "process_sd": {"vx": 0.55, "vy": 0.55},
        "measurement_sd": dict.fromkeys(ranges, 0.15),
        "motion": {"x": "vx", "y": "vy"},
        "measurement": ranges,
        "sensor": [{"name": name, "outputs": [f"r{name}"]} for name in ANCHORS],
    }
    return make_model(**keys | changes)


def replay_words(run):
    named = [f"--column={output}={column}" for output, column in RANGE_COLUMNS.items()]
    return ["replay", "tag.toml", *anchor_files(run), *named, "--gate", 4, "-o", "out.csv"]


def rms_distance(xy, truth):
    return np.sqrt(np.mean(np.sum((np.asarray(xy) - truth) ** 2, axis=1)))


def authors_score(run, t, xy):
    begins, ends, _ = COURSES[run]
    track = pd.read_csv(public_data(f"uwb4/{run}/trajectory.csv"))
    track["t"] = track.timestamp / 1e9
    first = track.query(begins).index[0]
    last = track.loc[first:].query(ends).index[0]
    scored = np.asarray((t >= track.t[first]) & (t <= track.t[last]))
    assert scored.sum() > 500
    level = track.query("abs(z) < 0.5")
    truth = np.transpose([np.interp(t, level.t, level[axis]) for axis in "xy"])
    return rms_distance(np.asarray(xy)[scored], truth[scored])


@pytest.mark.parametrize("run", COURSES)
def test_a_tag_is_found_better_than_by_the_logs_authors(cli, run):
    save_model(tag(run), "tag.toml")
    assert cli(*replay_words(run), "--smooth").status == 0
    out = pd.read_csv("out.csv")
    filtered = authors_score(run, out.t, out[["x", "y"]])
    smoothed = authors_score(run, out.t, out[["smooth_x", "smooth_y"]])
    assert smoothed < filtered < COURSES[run][2]


def test_a_fit_goes_on_from_the_estimate_where_its_filter_lost_track():
    """From the prior it would find a false place there, and take the misfit for noise."""
    fitted = fit(tag("a1"), *anchor_files("a1"), columns=RANGE_COLUMNS)
    assert all(0.001 < level["value"] < 1 for level in fitted.report["levels"])
    result = replay(fitted.model, *anchor_files("a1"), columns=RANGE_COLUMNS, gate=4)
    assert authors_score("a1", result.t, result.x[:, :2]) < COURSES["a1"][2]


def test_the_report_warns_of_the_false_place_on_which_one_iteration_settles():
    options = {"columns": RANGE_COLUMNS, "gate": 4, "patience": 0}
    result = replay(tag("b3", iterations=1), *anchor_files("b3"), **options)
    assert authors_score("b3", result.t, result.x[:, :2]) > 2
    assert "more `iterations`" in result.report["advice"][0]


@pytest.mark.parametrize("run", COURSES)
def test_a_live_node_gives_the_same_bits(rig, cli, run):
    save_model(tag(run), "tag.toml")
    save_model(tag(run), rig.folder / "tag.toml")
    address = rig.address()
    node = rig.node("tag.toml", "--gate", 4, sub=address)
    assert cli(*replay_words(run), "--pub", address, "--speed", 0).status == 0
    out = read_csv("out.csv")
    live = [node.receive() for _ in range(len(out))]
    for field, prefix in {"x": "", "x_next": "next_", "sd": "sd_"}.items():
        replayed = columns(out, *(prefix + state for state in tag(run).states))
        np.testing.assert_array_equal([est[field] for est in live], replayed)


def test_a_robot_is_followed_by_odometry_and_fixes():
    """The log has no fixes. As its authors do, we make them from the truth."""
    file = public_data("wifibot/wifibot3.txt")
    truth = pd.read_csv(file, sep=r"\s+")
    fixes = truth[["t", "px", "py"]][::25].set_axis(["t", "east", "north"], axis=1)
    fixes[["east", "north"]] += np.random.default_rng(0).normal(0, 0.1, (len(fixes), 2))
    robot = make_model(
        continuous=True,
        dt=0.005,
        states=["x", "y", "heading"],
        inputs=["vx", "vy", "gyro"],
        angle_states=["heading"],
        initial_state={"heading": 0.52},
        initial_sd={"x": 0, "y": 0, "heading": 0.52},
        input_sd={"vx": 0.02, "vy": 0.007, "gyro": 0.02},
        measurement_sd={"east": 0.1, "north": 0.1},
        motion={
            "x": "vx * cos(heading) - vy * sin(heading)",
            "y": "vx * sin(heading) + vy * cos(heading)",
            "heading": "gyro",
        },
        measurement={"east": "x", "north": "y"},
        sensor=[
            {"name": "odometry", "inputs": ["vx", "vy", "gyro"], "rate": 50},
            {"name": "gnss", "outputs": ["east", "north"], "rate": 2},
        ],
    )
    names = {"true_x": "px", "true_y": "py", "true_heading": "theta"}
    report = replay(robot, file, fixes, columns=names, smooth=True).report
    filtered, smoothed = (
        np.hypot(report[key]["x"], report[key]["y"]) for key in ("rms", "smooth_rms")
    )
    assert smoothed < filtered < 0.08
    assert report["smooth_rms"]["heading"] < report["rms"]["heading"] < 0.2


def test_a_robot_is_found_from_one_range_at_a_time():
    """Each report says where its beacon stands."""
    robot = make_model(
        continuous=True,
        dt=0.001,
        states=["x", "y", "vx", "vy"],
        inputs=["beacon_x", "beacon_y"],
        initial_state={"x": 1.65, "y": 2.22},
        initial_sd={"x": 1, "y": 1, "vx": 1, "vy": 1},
        process_sd={"vx": 0.32, "vy": 0.32},
        measurement_sd={"range": 0.1},
        motion={"x": "vx", "y": "vy"},
        measurement={"range": "hypot(x - beacon_x, y - beacon_y)"},
        sensor=[
            {"name": "uwb", "outputs": ["range"], "inputs": ["beacon_x", "beacon_y"], "rate": 7.8}
        ],
    )
    names = {"t": "#2", "range": "#3", "beacon_x": "#5", "beacon_y": "#6"}
    file = public_data("labyrinth/Indoor_UWB_Input.txt")
    result = replay(robot, file, columns=names, where={"#1": "range2"}, smooth=True)
    truth = np.loadtxt(public_data("labyrinth/Indoor_UWB_GT.txt"), usecols=(2, 3))
    filtered = rms_distance(result.x[:, :2], truth)
    assert rms_distance(result.smooth[:, :2], truth) < filtered < 0.23
