"""`off_table`: each step that the table did not serve is counted under its cause."""

from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
import pytest
import vehicle
from feeding import Feed
from jumpfilter.gains_store import compile_table, make_model, save_table
from jumpfilter.logs import replay
from support import example, public_data, rover, sensed

STEPS = 300
EVENT = 200  # a step at which a fix is due, long after the start


@cache
def rovers_table():
    return compile_table(rover(R=np.diag([1, 0.25])))


@cache
def bursts_table():
    return compile_table(example("burst"), memory=3)


def rovers_log():
    _, _, ys, _ = sensed(rovers_table().model, STEPS, seed=0)
    return pd.DataFrame({"k": range(STEPS), "speed": ys[:, 0], "fix": ys[:, 1], "fix_sd": np.nan})


def causes(report):
    """Those after the start. All of them add up to the steps that the share leaves."""
    off_table = dict(report["off_table"])
    steps = report.get("steps") or report["published"]
    assert sum(off_table.values()) == round((1 - report["table_share"]) * steps)
    assert off_table.pop("start_up") < 100
    return off_table


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ({}, None),
        ({(EVENT, "fix"): 1e3}, "rejected"),
        ({(EVENT, "fix_sd"): 3.0}, "own_sd"),
        ({(EVENT, "fix"): np.nan}, "off_schedule"),
    ],
    ids=str,
)
def test_all_the_steps_that_one_event_costs_count_under_it(cells, cause):
    log = rovers_log()
    for place, value in cells.items():
        log.loc[place] = value
    result = replay(rovers_table(), log, gate=5, sd={"fix": "fix_sd"})
    exact_steps = np.count_nonzero(result.to_frame()["source"][EVENT:] == "online")
    assert causes(result.report) == ({cause: exact_steps} if cause else {})
    assert exact_steps > 1 or not cause


@pytest.mark.long_in_numpy
def test_a_sensor_that_is_quicker_than_its_rate_is_off_schedule():
    log = rovers_log()
    log.loc[EVENT::3, "fix"] = log["fix"].interpolate()
    assert causes(replay(rovers_table(), log).report)["off_schedule"] > 50


@pytest.mark.long_in_numpy
def test_a_sensor_that_has_yet_to_report_is_part_of_the_start():
    log = rovers_log()
    log.loc[:25, "fix"] = np.nan
    assert causes(replay(rovers_table(), log).report) == {}


@pytest.mark.parametrize(
    ("lost", "y", "cause"), [(0, np.nan, "missing"), (40, 0, "unlikely_mode"), (10**6, 0, "gap")]
)
def test_a_node_counts_a_cause_even_if_it_lay_in_steps_that_never_went_out(lost, y, cause):
    feed = Feed(bursts_table())
    feed.steps(range(EVENT))
    k = EVENT + lost
    feed.send(k=k, mode="received", y=[y])
    feed.steps(range(k + 1, k + 30))
    assert list(causes(feed.status())) == [cause]


def test_a_mode_that_is_inferred_is_a_cause():
    table = compile_table(example("gnss"), memory=2)
    log = pd.DataFrame({"k": range(STEPS), "mode": "fix", "z": 0.0})
    log.loc[EVENT, "mode"] = None
    assert list(causes(replay(table, log, infer_mode=True).report)) == ["inferred"]


@pytest.mark.long_in_numpy
def test_a_silent_input_is_a_cause():
    sent = vehicle.silenced(vehicle.messages(8), 7, 8, ["imu"])
    drive = vehicle.Drive(sent, compile_table(vehicle.MODEL))
    assert drive.feed.status()["off_table"]["silent_input"] > 10


def test_a_table_that_is_too_small_leaves_steps_to_its_covariance():
    table = compile_table(example("gnss"), memory=2)
    log = pd.DataFrame({"k": range(150), "mode": np.repeat(["fix", "single", "fix"], 50), "z": 0.0})
    assert list(causes(replay(table, log).report)) == ["covariance"]


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("options", [{}, {"online": True}], ids=["a model", "online"])
def test_without_a_table_in_use_there_is_one_cause(options):
    source = rovers_table() if options else rovers_table().model
    assert replay(source, rovers_log(), **options).report["off_table"] == {"no_table": STEPS}


@pytest.mark.once
def test_the_report_prints_the_causes(cli):
    save_table(rovers_table(), "table")
    rovers_log().to_csv("log.csv", index=False)
    steps = cli("replay", "table", "log.csv", "--json").json["off_table"]["start_up"]
    assert f"off the table  start_up {steps}\n" in cli("replay", "table", "log.csv").out
    assert "off the table  never\n" in cli("replay", "table", "log.csv", "--table-only").out


@pytest.mark.once
@pytest.mark.long
@pytest.mark.parametrize(
    ("losses", "commonest"), [({}, "off_schedule"), ({"loss": 0.15, "burst": 2}, "covariance")]
)
def test_on_a_real_log_the_commonest_cause_tells_what_the_table_lacks(losses, commonest):
    """Each of four UWB anchors loses about 15% of its ranges, in bursts."""
    anchors = ["A3", "A5", "A9", "A12"]
    logs = [public_data(f"uwb4/a1/{anchor}.csv") for anchor in anchors]
    each = np.eye(len(anchors))
    model = make_model(
        continuous=True,
        dt=0.1,
        outputs=anchors,
        A=np.kron(each, [[0, 1], [0, 0]]),
        C=np.kron(each, [[1, 0]]),
        Q=np.kron(each, np.diag([0, 0.3])),
        R=0.0225 * each,
        initial_covariance=np.kron(each, np.diag([1e4, 10])),
        sensor=[{"name": anchor, "outputs": [anchor]} | losses for anchor in anchors],
    )
    columns = {anchor: f"{anchor}/field.distanceFromTag" for anchor in anchors}
    report = replay(compile_table(model), *logs, gate=5, columns=columns).report
    assert report["table_share"] > 0.6
    assert Counter(causes(report)).most_common(1)[0][0] == commonest
