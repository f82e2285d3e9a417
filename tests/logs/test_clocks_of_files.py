"""What is decided once for all the files: units, epochs, time scales, dates and decimal marks."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jumpfilter.gains_store import InputError, load_model, make_model
from jumpfilter.logs import read_log
from jumpfilter.logs.reading.formats import text
from jumpfilter.logs.reading.timebase import gps_ahead_of_utc
from support import CASES

pytestmark = pytest.mark.once

FILES = CASES / "files"
GEODETIC = {"geodetic": "latitude,longitude,altitude"}
NOON = datetime(2024, 3, 5, 12)
UNIX_NOON = 1709640000
GPS_NOON = UNIX_NOON - 315964800 + 18


def case(model, *files, **options):
    model = load_model(FILES / f"{model}.toml")
    return read_log(model, *(FILES / name for name in files), **options)


def model_of(dt, outputs="z"):
    eye = np.eye(len(outputs))
    return make_model(A=eye, C=eye, Q=eye, R=eye, initial_covariance=eye, dt=dt, outputs=[*outputs])


@pytest.fixture
def read(tmp_path):
    """Reads texts as the files of one log."""

    def read(model, *texts, **options):
        paths = [tmp_path / f"part{number}.csv" for number in range(len(texts))]
        for path, content in zip(paths, texts, strict=True):
            path.write_text(content)
        return read_log(model, *paths, **options)

    return read


def table(header, stamps):
    return header + "\n" + "".join(f"{stamp},{i}\n" for i, stamp in enumerate(stamps))


def hours(day, form, within=range(24)):
    return [(day + timedelta(hours=hour)).strftime(form) for hour in within]


@pytest.mark.parametrize(
    ("name", "dt", "speed"), [("unix_60s.csv", 0.05, 0.02), ("unix_1hz.csv", 0.001, 2)]
)
def test_unix_seconds_stay_seconds_whatever_fits_dt(name, dt, speed):
    log = case("cv", name, dt=dt)
    assert np.polyfit(log.k * dt, log.y[:, 0], 1)[0] == pytest.approx(speed, rel=0.01)


@pytest.mark.parametrize(
    ("first", "step", "dt"),
    [(17 * 10**8, 10**5, 0.1), (17 * 10**8, 20, 0.02), (17 * 10**14, 2 * 10**7, 0.02)],
    ids=["microseconds", "milliseconds", "nanoseconds"],
)
def test_an_uptime_that_looks_like_a_date_is_still_read(read, first, step, dt):
    log = read(model_of(dt), table("t,z", first + step * np.arange(30)))
    assert log.k.tolist() == list(range(30))


def test_whole_numbers_that_are_a_date_and_fit_dt_need_their_unit(read):
    content = table("t,z", UNIX_NOON + np.arange(30))
    with pytest.raises(InputError, match=r"in s or in ms.*--time-unit"):
        read(model_of(0.001), content)
    assert read(model_of(0.001), content, time_unit="s").k[-1] == 29_000


def test_a_slow_sensor_has_the_unit_of_the_other_files(read):
    """By itself, its step of 10,000 would fit dt as microseconds."""
    fast = table("t,a", 10 * np.arange(5000))
    slow = table("t,b", 10_000 * np.arange(5))
    log = read(model_of(0.01, "ab"), slow, fast)
    assert log.k[np.isfinite(log.y[:, 1])].tolist() == [0, 1000, 2000, 3000, 4000]


@pytest.mark.parametrize(("first", "per_second"), [(17 * 10**8, 10**6), (17 * 10**14, 10**9)])
def test_a_slow_sensors_uptime_is_no_date(read, first, per_second):
    fast = table("t,a", first + per_second // 50 * np.arange(100))
    slow = table("t,b", first + per_second // 5 * np.arange(10))
    log = read(model_of(0.02, "ab"), slow, fast)
    assert log.k[np.isfinite(log.y[:, 1])].tolist() == list(range(0, 100, 10))


def test_files_may_have_different_units(read):
    log = read(
        model_of(1, "ab"), table("t,a", range(5, 30)), table("t,b", range(5000, 30000, 1000))
    )
    np.testing.assert_array_equal(log.y[:, 0], log.y[:, 1])


@pytest.mark.parametrize(
    ("model", "files", "count"),
    [
        ("zh", ("day5.csv", "day6.csv", "day7.csv"), 72),
        ("zh", ("oct12.csv", "oct13.csv"), 48),
        ("z1", ("yymmdd.csv",), 20),
        ("z60", ("hhmm.csv",), 120),
        ("z1", ("basic.csv",), 20),
    ],
)
def test_dates_are_read_in_the_order_that_their_rows_show(model, files, count):
    log = case(model, *reversed(files))
    assert log.k.tolist() == log.y[:, 0].tolist() == list(range(count))


def test_dates_that_may_be_a_day_or_a_month_apart_need_their_order(read):
    days = [hours(datetime(2024, 3, day), "%d/%m/%Y %H:%M", range(8, 18)) for day in (5, 6)]
    files = [table("time,z", stamps) for stamps in days]
    with pytest.raises(InputError, match=r"2024-03-06 \(--date-order dmy\) or 2024-06-03 \(.*mdy"):
        read(model_of(3600), *files)
    assert read(model_of(3600), *files, date_order="dmy").k[10] == 24
    assert read(model_of(3600), *files, date_order="mdy").k[10] == 31 * 24

    in_one_file = read(model_of(3600), table("time,z", days[0] + days[1]))
    assert in_one_file.k[10] == 24
    assert "--date-order mdy" in in_one_file.notes[0]


def test_the_order_may_show_only_in_a_later_block(read, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 400)
    for form in ("%d/%m/%y %H:%M", "%m/%d/%y %H:%M", "%y/%m/%d %H:%M"):
        log = read(model_of(3600), table("time,z", hours(datetime(2024, 3, 5), form, range(220))))
        assert (log.k.tolist(), log.notes) == (list(range(220)), ())


def test_a_date_against_the_given_order_is_refused(read):
    with pytest.raises(InputError, match=r"part0.csv: line 3: the date is not in the order mdy"):
        read(model_of(86400), table("date,z", ["12/03/2024", "13/03/2024"]), date_order="mdy")


@pytest.mark.parametrize("name", ["dt3.csv", "dt4.csv"])
def test_a_column_of_dates_goes_with_the_times_beside_it(name):
    frame = pd.read_csv(FILES / name)
    stamps = pd.to_datetime(frame.Date + " " + frame.Time)
    expected = ((stamps - stamps[0]) // pd.Timedelta(hours=1)).tolist()
    packed = frame.assign(Time=frame.Time.str.replace(":", ""), Date=pd.to_datetime(frame.Date))
    assert case("zh", name).k.tolist() == expected
    assert read_log(model_of(3600), packed, time_unit="hhmmss").k.tolist() == expected


@pytest.mark.parametrize("date", ["2024-03-05", "Tuesday", ""])
def test_a_date_that_stands_still_over_midnight_does_no_harm(read, date):
    stamps = [f"{date},{time}" for time in hours(NOON, "%H:%M:%S")]
    assert read(model_of(3600), table("date,time,z", stamps)).k.tolist() == list(range(24))


def test_two_pairs_of_digits_are_read_by_dt_or_by_the_user(read):
    content = table("time,z", [f"08:{i}0" for i in range(6)])
    assert read(model_of(10), content).t[-1] == 50
    assert read(model_of(600), content).t[-1] == 3000
    with pytest.raises(InputError, match=r"hours and minutes \(--time-unit min\) or minutes and"):
        read(model_of(1), content)
    assert read(model_of(1), content, time_unit="min").t[-1] == 3000


def test_gps_time_meets_utc():
    log = case("ab", "gpst.pos", "utc.csv")
    assert log.y.T.tolist() == [list(range(60))] * 2


def test_dates_and_unix_time_give_one_scale():
    assert case("ab", "iso_a.csv", "unix_b.csv").t.tolist() == list(range(20))


SECONDS = range(20)
IN_UTC = {
    "unix": table("t,b", [UNIX_NOON + i for i in SECONDS]),
    "a zone": table("t,b", [f"2024-03-05T13:00:{i:02}+01:00" for i in SECONDS]),
    "no date": table("UTC,b", [f"12:00:{i:02}" for i in SECONDS]),
}
IN_GPS_TIME = {
    "dates": table("GPST,a", [NOON + timedelta(seconds=18 + i) for i in SECONDS]),
    "weeks": table("time,a", ["{} {}".format(*divmod(GPS_NOON + i, 604800)) for i in SECONDS]),
    "seconds": table("GPST,a", [GPS_NOON + i for i in SECONDS]),
    "of the week": table("tow,a", [(GPS_NOON + i) % 604800 for i in SECONDS]),
}


@pytest.mark.parametrize(
    ("gps", "utc"),
    [(gps, utc) for gps in IN_GPS_TIME for utc in ("unix", "a zone")]
    + [("dates", "no date"), ("weeks", "no date")],
)
def test_each_form_of_gps_time_meets_each_of_utc(read, gps, utc):
    log = read(model_of(1, "ab"), IN_GPS_TIME[gps], IN_UTC[utc])
    assert log.y.T.tolist() == [list(SECONDS)] * 2
    assert log.t.tolist() == list(SECONDS)


def test_the_leap_seconds_are_those_of_the_systems_list():
    listing = Path("/usr/share/zoneinfo/leap-seconds.list")
    if not listing.exists():
        pytest.skip("the system has no list of leap seconds")
    since_1900 = -datetime(1900, 1, 1, tzinfo=UTC).timestamp()
    lines = [line.split() for line in listing.read_text().splitlines() if line[:1].isdigit()]
    for stamp, tai_ahead, *_ in lines:
        ahead = int(tai_ahead) - 19
        if ahead > 0:
            gps_time = int(stamp) - since_1900 + ahead
            assert (gps_ahead_of_utc(gps_time - 1), gps_ahead_of_utc(gps_time)) == (
                ahead - 1,
                ahead,
            )


def test_files_without_dates_go_on_over_midnight():
    for files in (("rot_a.nmea", "rot_b.nmea"), ("rot_b.nmea", "rot_a.nmea")):
        log = case("enu", *files, **GEODETIC)
        assert log.k.tolist() == list(range(120))
        np.testing.assert_allclose(log.y[:, 2], range(120), atol=1e-6)


def test_a_morning_and_an_evening_stay_in_one_day(read):
    files = [table("time,z", hours(NOON, "%H:%M:%S", within)) for within in ([-4, -3], [10, 11])]
    assert read(model_of(3600), *files).k.tolist() == [0, 1, 14, 15]


@pytest.mark.parametrize("cut", ["2024-03-31 03:0", "2024-03-3", "2024-0"])
def test_a_last_row_that_is_cut_inside_its_date_leaves_summer_time_mended(read, cut):
    start = datetime(2024, 3, 31, 1, 59, 50)
    stamps = [start + timedelta(seconds=i + 3600 * (i >= 10)) for i in range(20)]
    log = read(model_of(1), table("time,z", stamps) + cut)
    assert log.k.tolist() == list(range(20))
    assert "cut short" in " ".join(log.notes)


@pytest.mark.parametrize("first_day", ["2024-03-30", "2024-10-26"])
def test_daily_files_go_on_over_a_change_of_summer_time(read, monkeypatch, first_day):
    monkeypatch.setattr(text, "_CHUNK", 500)
    stamps = pd.date_range(first_day, periods=800, freq="5min", tz="Europe/Berlin")
    frame = pd.DataFrame({"time": stamps.tz_localize(None), "z": range(800)})
    days = [day.to_csv(index=False) for _, day in frame.groupby(frame.time.dt.day)]
    log = read(model_of(300), *days)
    assert log.k.tolist() == log.y[:, 0].tolist() == list(range(800))


def test_a_spreadsheets_serial_days_are_dates(read):
    serial = table("time,a", [f"{45356.5 + hour / 24:.8f}" for hour in range(9)])
    log = read(model_of(3600, "ab"), serial, table("time,b", hours(NOON, "%F %T", range(9))))
    assert log.y.T.tolist() == [list(range(9))] * 2


def test_stamps_may_begin_late_in_a_log_that_numbers_its_steps(read, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 50)
    stamps = [f"{k},{NOON + timedelta(seconds=k) if k >= 30 else ''}" for k in range(40)]
    assert read(model_of(1), table("k,t,z", stamps)).t[30:].tolist() == list(range(10))


@pytest.mark.parametrize(("name", "first"), [("anchors.csv", 10.34), ("comma.xlsx", 1.125)])
def test_an_unused_column_does_not_set_the_decimal_mark(name, first):
    assert case("z1", name).y[0, 0] == first


def test_the_parts_of_a_log_share_their_decimal_mark(read):
    assert read(model_of(1), "k;z\n0;1,234\n", "k;z\n1;0,5\n").y[:, 0].tolist() == [1.234, 0.5]
    assert read(model_of(1), "k;z\n0;1.234\n", "k;z\n1;0,5\n").y[:, 0].tolist() == [1234, 0.5]
    assert read(model_of(1, "ab"), "k,a\n0,1.234\n", "k;b\n0;0,5\n").y.tolist() == [[1.234, 0.5]]
    assert read(model_of(1), "k;z;other\n0;1,234;0,5\n").y[0, 0] == 1.234


def test_a_point_beside_unused_decimal_commas_gets_a_note(read):
    log = read(model_of(1), "k;z;other\n0;10.340;20,5\n")
    assert (log.y[0, 0], "--decimal ," in log.notes[0]) == (10.34, True)


def test_a_count_from_the_same_zero_as_gps_time_is_not_moved(read):
    log = read(
        model_of(1, "ab"), IN_GPS_TIME["seconds"], IN_GPS_TIME["seconds"].replace("GPST,a", "t,b")
    )
    assert log.y.T.tolist() == [list(SECONDS)] * 2


def test_an_empty_list_of_names_is_refused(read):
    with pytest.raises(InputError, match="is empty"):
        read(model_of(1), "k,z\n0,1\n", columns={"z": []})
