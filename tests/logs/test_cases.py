"""Logs as people have them. Each small case stands for a kind that real files have shown."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from jumpfilter.gains_store import make_model, save_model
from support import CASES, EXAMPLES, read_csv

pytestmark = pytest.mark.once

BURST = EXAMPLES / "burst.toml"
TF = "--column z=/tf/transforms/0/transform/translation/x"
# The files, the options, the steps, and the last estimate, which by default has a `vel` of 2.
RIGHT = [
    ("time_in_hours/log.csv", "", 20, {"vel": 0.1}),
    ("time_in_hours/min.csv", "", 20, {"vel": 0.1}),
    ("packed_hhmmss/log.csv", "--time-unit hhmmss", 30, {}),
    ("fractional_millis/log.csv", "--column t=millis", 20, {}),
    ("colon_millis/log.csv", "", 10, {}),
    ("input_between_steps/log.csv", "", 14, {"charge": 90}),
    ("irregular/log.csv", "--dt 0.05", 20, {}),
    ("event_rows/log.csv", "", 10, {"vel": 1}),
    ("labview/log.lvm", "--column t=X_Value", 8, {}),
    ("cycler/log.txt", "--column t=time/s", 8, {}),
    ("no_header/log.txt", "--column 't=#1' --column 'z=#2'", 10, {}),
    ("no_header/comment.tum", "--column 't=#1' --column 'z=#2'", 10, {}),
    ("tagged_rows/log.txt", "--where '#1=L' --column 'z=#2' --column 't=#4'", 6, {}),
    ("two_files/baro.csv two_files/speed.csv", "", 10, {"pos": 1.8}),
    ("held_values/log.csv", "--held z", 40, {"vel": 10, "pos": 39}),
    ("row_accuracy/log.csv", "--sd z=accuracy", 10, {"pos": 18.04}),
    ("lat_lon/log.csv", "--geodetic latitude,longitude", 10, {"pos": 90, "vel": 10}),
    ("battery/log.csv", "", 10, {"soc": 0.5}),
    ("mat_log/log.mat", "", 10, {}),
    ("nmea/log.nmea", "", 8, {}),
    ("tf_frames/log.bag", f"{TF} --where child_frame_id=base", 10, {"pos": 1.8}),
    (
        "two_topic_stamps/log.bag",
        "--column z=/a/vector/x --column v=/b/vector/x --column t=header/stamp",
        10,
        {},
    ),
    ("row_count_in_bag/log.bag", "--column z=/a/vector/x --column 'k=#'", 20, {}),
]


def replay(cli, files, options="", model=None):
    paths = [CASES / name for name in files.split()]
    model = model or paths[0].parent / "model.toml"
    return cli("replay", model, *paths, "-o", "out.csv", "--json", *shlex.split(options))


@pytest.mark.parametrize(("files", "options", "steps", "last"), RIGHT, ids=[r[0] for r in RIGHT])
def test_it_gives_the_right_value(cli, files, options, steps, last):
    report = replay(cli, files, options).json
    assert report["steps"] == steps
    for state, value in (last or {"vel": 2}).items():
        assert float(read_csv("out.csv")[-1][state]) == pytest.approx(value, rel=2e-3)


@pytest.mark.parametrize(
    ("files", "options", "words"),
    [
        ("event_rows/log.csv", "", r"rows repeat.*\(line 12 and 2 more\)"),
        ("input_between_steps/log.csv", "", r"input that a later row.*\(line 12\)"),
        ("tf_frames/log.bag", TF, "several frames.*--where child_frame_id=base"),
        ("tagged_rows/log.txt", "--where '#1=L' --column 'z=#2' --column 't=#4'", "of 1e-06 s"),
        ("lat_lon/log.csv", "--geodetic latitude,longitude", "first fix, at 10, 20"),
    ],
)
def test_it_says_what_it_did(cli, files, options, words):
    assert re.search(words, replay(cli, files, options).err)


@pytest.mark.parametrize(
    ("files", "model", "advice", "steps"),
    [
        ("packed_hhmmss/log.csv", None, "--time-unit hhmmss", 30),
        ("clocks/hhmmss.csv", BURST, "--time-unit hhmmss", 699),
        ("irregular/log.csv", None, r"--dt [\d.]+", 20),
    ],
)
def test_the_advice_of_a_refusal_works(cli, files, model, advice, steps):
    (refusal := replay(cli, files, model=model)).refused()
    report = replay(cli, files, re.search(advice, refusal.err)[0], model).json
    assert (report["steps"], report["flags"].get("lost")) == (steps, None)


@pytest.mark.parametrize(
    ("file", "options", "steps", "words"),
    [
        ("summer_time.csv", "", 200, "clock changes by exactly an hour"),
        ("leap_second.csv", "", 210, ""),
        ("week_and_second.csv", "", 1199, "end of the GPS week"),
        ("utc_header.pos", "", 28, ""),
        ("sec_nsec.mcap", "--column t=/r/timestamp", 60, ""),
    ],
)
def test_odd_clocks_go_on(cli, file, options, steps, words):
    outcome = replay(cli, f"clocks/{file}", options, BURST)
    assert (outcome.json["steps"], {"lost", "reset"} & set(outcome.json["flags"])) == (steps, set())
    assert words in outcome.err
    np.testing.assert_allclose(
        np.diff([float(r["t"]) for r in read_csv("out.csv")]), 0.1, atol=1e-6
    )


def test_dates_without_a_time(cli):
    save_model(
        make_model(A=1, C=1, Q=1, R=1, initial_covariance=1, dt=86400, outputs=["z"]), "m.toml"
    )
    report = replay(cli, "clocks/days.csv", model=Path("m.toml")).json
    assert (report["steps"], report["flags"]["lost"]) == (5, 1)


def test_a_log_without_a_header_says_how_to_number_its_columns(cli):
    for name in ("log.txt", "comment.tum"):
        replay(cli, f"no_header/{name}").refused("is a header", "--column 't=#1'")


@pytest.mark.parametrize("name", ["humble_bag", "humble_bag/humble_bag_0.db3"])
def test_a_bag_is_read_by_its_own_distribution(cli, name):
    uwb = EXAMPLES / "uwb.toml"
    assert replay(cli, name, model=uwb).json["steps"] == 100
    replay(cli, name, "--ros-distro jazzy", uwb).refused("as jazzy defines it", "--ros-distro")
    replay(cli, name, "--ros-distro humbel", uwb).refused("did you mean 'humble'")
