"""One random log in random forms gives the same estimates, or a refusal that names the remedy."""

import re
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import scipy.io
from jumpfilter.gains_store import InputError, make_model
from jumpfilter.logs import read_log, replay
from support import long

pytestmark = pytest.mark.once

GPS_FROM_UNIX = 18 - 315964800  # seconds, since 2017
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
DATE_FORMS = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d", "%d %b %Y"]
JUNK = ["1,2", "3.5", "1.234", "12:00", "13/01/2020", "n/a", "", "a;b", 'say "x"', "True", "é\tß"]
CAUSES = (
    "may be in .* or in .*--time-unit|may be .*--date-order.* or .*--date-order|"
    "may have a decimal comma or .*--decimal|do not share a clock"
)


class Truth(NamedTuple):
    """A log. Its frame has the steps `k`, the Unix time in whole microseconds, `a` and `b`."""

    dt: float
    frame: pd.DataFrame


def one_of(random, choices):
    return choices[random.integers(len(choices))]


def random_log(random):
    dt = one_of(random, [0.001, 0.02, 0.1, 1, 60, 3600])
    k = np.flatnonzero(np.append(True, random.random(80) < 0.9))
    k[40:] += one_of(random, [0, 0, 30])
    midnight = datetime(2024, random.integers(1, 13), random.integers(1, 16), tzinfo=UTC)
    start = midnight.timestamp() + one_of(random, [0, 36_000, -round(30 * dt)])
    frame = pd.DataFrame({"k": k, "us": int(start) * 10**6 + k * round(dt * 10**6)})
    for name in "ab":
        frame[name] = random.normal(one_of(random, [0, 50, 5000]), 10, len(k)).round(3)
    frame.loc[k % one_of(random, [1, 1, 5]) > 0, "b"] = np.nan
    return Truth(dt, frame)


def dated(us, form, zone=UTC):
    start = datetime(1970, 1, 1, tzinfo=UTC)
    return [(start + timedelta(microseconds=each)).astimezone(zone).strftime(form) for each in us]


def counted(random, us):
    unit = one_of(random, list(PER_SECOND))
    ticks = [each * PER_SECOND[unit] for each in us]
    is_whole = not any(tick % 10**6 for tick in ticks)
    values = [tick // 10**6 if is_whole else tick / 10**6 for tick in ticks]
    return {one_of(random, ["t", "timestamp", f"time ({unit})"]): values}


def absolute_clock(random, us, date_form):
    """Any of those that can be merged with one another."""
    zone = timezone(timedelta(minutes=one_of(random, [-300, 60, 330])))
    gps = [divmod(each + GPS_FROM_UNIX * 10**6, 604_800 * 10**6) for each in us]
    clocks = [
        lambda: counted(random, us),
        lambda: {"time": dated(us, "%Y-%m-%dT%H:%M:%S.%f%z", zone)},
        lambda: {"time": dated(us, "%Y%m%dT%H%M%S.%fZ")},
        lambda: {"UTC": dated(us, f"{date_form} %H:%M:%S.%f")},
        lambda: {"Date": dated(us, date_form), "UTC": dated(us, "%I:%M:%S.%f %p")},
        lambda: {"GPST": dated([each + 18 * 10**6 for each in us], "%Y/%m/%d %H:%M:%S.%f")},
        lambda: {"GPST": [f"{week} {second / 10**6:.6f}" for week, second in gps]},
    ]
    return one_of(random, clocks)()


def clock_maker(random, truth):
    """Gives each file's stamps from their Unix time."""
    date_form = one_of(random, DATE_FORMS)
    zero = int(truth.frame.us[0]) - one_of(random, [0, 5, 1700, 86_000]) * 10**6
    makers = [
        lambda us: absolute_clock(random, us, date_form),
        lambda us: absolute_clock(random, us, date_form),
        lambda us: counted(random, [each - zero for each in us]),
        lambda us: {"time": dated(us, f"{date_form} %H:%M:%S.%f")},
    ]
    if truth.dt <= 60:  # A log without dates must be shorter than a day.
        makers.append(lambda us: {"time": dated(us, "%H:%M:%S.%f")})
    return one_of(random, makers)


def parts(random, frame):
    by_sensor = [frame[["us", "a"]], frame[["us", "b"]].dropna()]
    for whole in one_of(random, [[frame[["us", "a", "b"]]], by_sensor]):
        cuts = np.sort(random.choice(range(1, len(whole)), random.integers(3), replace=False))
        for rows in np.split(np.arange(len(whole)), cuts):
            yield whole.iloc[rows]


def write(random, frame, path):
    def mat():
        cells = {name: np.array(column.tolist(), object) for name, column in frame.items()}
        numbers = {
            name: column.to_numpy() for name, column in frame.select_dtypes("number").items()
        }
        scipy.io.savemat(path, cells | numbers, appendmat=False)

    writers = [
        lambda: frame.to_csv(path, index=False),
        lambda: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
        lambda: frame.to_csv(path, sep="\t", na_rep="NaN", compression="gzip", index=False),
        lambda: frame.to_json(path, orient="records", lines=True, double_precision=6),
        lambda: frame.to_parquet(path),
    ]
    if len(frame) > 1 and all(name.isidentifier() for name in frame):
        writers.append(mat)
    if frame.select_dtypes("number").abs().max().max() < 10**8:  # Excel keeps 15 digits.
        writers.append(lambda: frame.to_excel(path, index=False, engine="openpyxl"))
    one_of(random, writers)()


def files_of(random, truth, folder):
    clock = clock_maker(random, truth)
    paths = []
    for part in parts(random, truth.frame):
        columns = clock(part.us.tolist()) | {name: part[name].tolist() for name in part.columns[1:]}
        for number in range(random.integers(3)):
            columns[f"junk{number}"] = [one_of(random, JUNK) for _ in range(len(part))]
        frame = pd.DataFrame(columns)
        paths.append(folder / f"part{len(paths)}.xlsx")  # The name must not matter.
        write(random, frame[random.permutation(frame.columns)], paths[-1])
    return [paths[i] for i in random.permutation(len(paths))]


def refusal_of(seed, folder):
    """None if the estimates are the right ones."""
    random = np.random.default_rng(seed)
    truth = random_log(random)
    eye = np.eye(2)
    model = make_model(
        A=eye, C=eye, Q=eye, R=eye, initial_covariance=eye, dt=truth.dt, outputs=["a", "b"]
    )
    try:
        log = read_log(model, *files_of(random, truth, folder))
    except InputError as error:
        return str(error)
    expected = replay(model, truth.frame[["k", "a", "b"]])
    result = replay(model, log)
    np.testing.assert_array_equal(result.x, expected.x, f"seed {seed}")
    np.testing.assert_allclose(
        log.t - log.t[0], log.k * truth.dt, atol=1e-6, err_msg=f"seed {seed}"
    )
    return None


@pytest.mark.parametrize("seeds", [range(3), long(range(3, 200))], ids=["few", "many"])
def test_no_form_gives_other_numbers(tmp_path, seeds):
    refusals = {seed: text for seed in seeds if (text := refusal_of(seed, tmp_path))}
    for seed, text in refusals.items():
        assert re.search(CAUSES, text), f"seed {seed}: {text}"
    assert len(refusals) <= max(1, len(seeds) // 10)
