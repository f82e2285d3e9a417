"""Dates as stamps, and the warnings where a way in cannot honour a time."""

import warnings
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from jumpfilter.gains_store import InputError, make_model, save_model
from jumpfilter.logs import replay
from jumpfilter.node import Estimator
from support import CONSTANT_VELOCITY, rover

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("error::UserWarning")]

PROMPT = rover()
DELAYED = rover(gps={"delay": 0.5})
SECONDS = 0.05 * np.array([0, 1, 2, 30, 31])
FRAME = pd.DataFrame({"speed": 10.0, "fix": 10 * SECONDS})
DURATIONS = pd.to_timedelta(SECONDS, unit="s")
# The clocks in Berlin go forward between the third row and the fourth.
DATES = pd.Timestamp("2026-03-29 00:59:59") + DURATIONS
ZONED = DATES.tz_localize("UTC").tz_convert("Europe/Berlin")


@pytest.mark.parametrize(
    "t",
    [
        DATES,
        ZONED,
        pd.Series(ZONED),
        DATES.to_numpy().astype("M8[ms]"),
        list(ZONED),
        DATES.to_pydatetime(),
        DURATIONS,
        list(DURATIONS.to_pytimedelta()),
    ],
)
def test_dates_and_durations_are_stamps(t):
    expected = Estimator(PROMPT).run(None, FRAME, t=SECONDS).x
    np.testing.assert_array_equal(Estimator(PROMPT).run(None, FRAME, t=t).x, expected)
    estimator = Estimator(PROMPT)
    stepped = [estimator.step(None, y, t=at).x for y, at in zip(FRAME.values, t, strict=True)]
    np.testing.assert_array_equal(stepped, expected)


def test_a_date_is_unix_time():
    frame = Estimator(PROMPT).run(None, FRAME, t=ZONED).to_frame()
    assert frame["t"][0] == 1774745999


@pytest.mark.parametrize(
    "t", [DATES.insert(2, pd.NaT)[:5], [datetime(2026, 1, 1), *range(4)], [timedelta(0)], "noon"]
)
def test_what_is_no_stamp_is_refused(t):
    with pytest.raises(InputError, match="t must"):
        Estimator(PROMPT).run(None, FRAME, t=t)


@pytest.mark.parametrize(
    ("frame", "remedy"),
    [
        (FRAME.assign(t=SECONDS), r"0.05 to 1.4 s apart.*t=frame\['t'\]"),
        (FRAME.assign(t=ZONED), r"t=frame\['t'\]"),
        (FRAME.assign(t=0.065 * np.arange(5)), "0.065 to 0.065"),
        (FRAME.assign(t=0.05 * np.array([0, 1, 1, 3, 4])), "0 to 0.1"),
        (FRAME.set_index(DATES), "t=frame.index"),
    ],
)
def test_run_warns_of_unused_stamps_that_are_not_dt_apart(frame, remedy):
    with pytest.warns(UserWarning, match=remedy) as caught:
        Estimator(PROMPT).run(None, frame)
    assert caught[0].filename == __file__


def test_run_warns_of_the_dates_of_a_series_too():
    model = make_model(**CONSTANT_VELOCITY, R=1, dt=0.05)
    with pytest.warns(UserWarning, match="0.05 to 1.4 s apart"):
        Estimator(model).run(None, FRAME.set_index(DATES)["fix"])


def test_run_is_quiet_where_the_rows_are_steps():
    jittered = 1.8e9 + 0.05 * np.arange(5) + [0, 0.01, -0.01, 0, 0.01]
    Estimator(PROMPT).run(None, FRAME.assign(t=jittered))
    Estimator(PROMPT).run(None, FRAME.assign(t="text"))
    Estimator(PROMPT).run(None, FRAME.set_index(pd.bdate_range("2026-01-01", periods=5)))
    Estimator(DELAYED).run(None, FRAME)


def test_an_estimator_warns_once_that_it_ignores_a_delay():
    with pytest.warns(UserWarning, match=r"delay of 'gps' \(0.5 s\) is not applied; use Fusion"):
        Estimator(DELAYED).run(None, FRAME, t=SECONDS)
    estimator = Estimator(DELAYED)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for t in SECONDS:
            estimator.step(None, {"speed": 1}, t=t)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_log_with_k_and_t_notes_that_it_ignores_a_delay():
    k = np.arange(200)
    t = 0.05 * k
    fixes = np.where((k % 10 == 0) & (k > 0), 10 * (t - 0.5), np.nan)
    log = pd.DataFrame({"k": k, "t": t, "speed": 10.0, "fix": fixes})

    def is_noted(replayed):
        return any("delay of 'gps'" in note for note in replayed.report["notes"])

    assert is_noted(replay(DELAYED, log))
    assert not is_noted(replay(PROMPT, log))
    assert not is_noted(replay(DELAYED, log.drop(columns="t")))
    as_advised = replay(DELAYED, log, columns={"t": "t"})
    assert not is_noted(as_advised)
    assert as_advised.x[-1, 0] == pytest.approx(10 * t[-1], abs=0.05)


def test_export_warns_that_it_ignores_a_delay(cli):
    save_model(DELAYED, "rover.toml")
    (warning,) = cli("export", "rover.toml", "-o", "out", "--json").json["warnings"]
    assert "delay of 'gps'" in warning
