"""Packed formats, and clocks and options beyond the small cases."""

import gzip
import re
import struct
import sys
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from jumpfilter.gains_store import InputError, compile_table, make_model, save_model, save_table
from jumpfilter.logs import read_log, replay
from jumpfilter.logs.reading.formats import arrays, text
from jumpfilter.sim import simulate
from support import CASES, example, public_data

pytestmark = pytest.mark.once

BURST = example("burst")
LOG = simulate(BURST, 300)
FRAME = LOG.to_frame()[["t", "mode", "z"]]
START = datetime(2024, 5, 1, 23, 59, 50)
DATED = FRAME.assign(t=[START + timedelta(seconds=k / 10) for k in range(300)])
LINE = {"A": [[0, 1], [0, 0]], "C": [[1, 0]], "Q": np.diag([0, 1.0]), "R": 1}
LINE |= {"initial_covariance": np.eye(2), "outputs": ["z"], "continuous": True}


def ulog(path, topics):
    """The format of docs.px4.io, for topics of a timestamp and one double."""

    def record(kind, data):
        return struct.pack("<HB", len(data), ord(kind)) + data

    names = dict.fromkeys(name for name, _, _ in topics)
    data = b"ULog\x01\x12\x35\x01" + bytes(8)
    data += b"".join(record("F", f"{name}:uint64_t timestamp;double z;".encode()) for name in names)
    for number, (name, instance, rows) in enumerate(topics):
        data += record("A", struct.pack("<BH", instance, number) + name.encode())
        data += b"".join(record("D", struct.pack("<HQd", number, *row)) for row in rows)
    Path(path).write_bytes(data)


def sheets(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["a run"]}).to_excel(book, sheet_name="notes")
        DATED.to_excel(book, sheet_name="data", startrow=2, index=False)


ROWS = [(5_000_000 + 100_000 * k, z) for k, z in enumerate(FRAME.z)]
WRITERS = {
    "a.parquet": FRAME.to_parquet,
    "dated.parquet": DATED.set_index("t").rename_axis(None).astype({"mode": "category"}).to_parquet,
    "a.xlsx": lambda path: FRAME.to_excel(path, index=False),
    "sheets.xlsx": sheets,
    "a.npz": lambda path: np.savez_compressed(path, t=FRAME.t, z=FRAME.z, other=np.eye(3)),
    "a.mat": lambda path: scipy.io.savemat(
        path, {"t": FRAME.t.to_numpy(), "z": FRAME[["z"]].values}
    ),
    "struct.mat": lambda path: scipy.io.savemat(
        path, {"run": {"time": FRAME.t.to_numpy(), "z": FRAME.z.to_numpy()}}, do_compression=True
    ),
    "a.ulg": lambda path: ulog(path, [("baro", 0, ROWS)]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_reads_as_the_log(tmp_path, name):
    WRITERS[name](tmp_path / name)
    log = read_log(BURST, tmp_path / name)
    assert (log.k.tolist(), list(log.modes)) == (list(range(300)), list(LOG.modes))
    np.testing.assert_allclose(log.y, LOG.y, rtol=1e-15)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_refused_or_read_in_part(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    if name == "a.ulg":  # a flight may well end so
        assert 150 < len(read_log(BURST, path)) < 300
        return
    with pytest.raises(InputError, match=name):
        read_log(BURST, path)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name)
    monkeypatch.setattr(arrays, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 1000 bytes"):
        read_log(BURST, tmp_path / name)


@pytest.mark.long
def test_a_zip_is_judged_by_its_directory_and_a_gzip_as_it_unpacks(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("z.npy", b"")
        archive.filelist[0].file_size = 2**31 - 1
    with pytest.raises(InputError, match=r"limit of 1\.0 GiB"):
        read_log(BURST, tmp_path / "a.npz")
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"t,z\n" + (b"#" * 9999 + b"\n") * 800) * 20)
    with pytest.raises(InputError, match="200 times its size"):
        read_log(BURST, tmp_path / "a.gz")


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.xlsx", "openpyxl", "excel"), ("a.ulg", "pyulog", "ulog")]
)
def test_a_missing_extra_gives_the_command_that_installs_it(
    tmp_path, monkeypatch, name, module, extra
):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=re.escape(f'pip install ".[{extra}]"')):
        read_log(BURST, tmp_path / name)


def test_a_ulogs_topics_and_instances_have_their_own_stamps(tmp_path):
    ulog(tmp_path / "a", [("gps", 0, ROWS), ("gps", 1, [(t + 9, 7.0) for t, _ in ROWS[::5]])])
    model = make_model(A=1, C=[[1], [1]], Q=1, R=np.eye(2), initial_covariance=1, dt=0.1)
    log = read_log(model, tmp_path / "a", columns={"y1": "/gps/z", "y2": "gps_1/z"})
    np.testing.assert_array_equal(log.y[:, 1], np.where(np.arange(300) % 5, np.nan, 7))


def test_a_matrix_has_numbered_columns(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"data": FRAME[["t", "z"]].to_numpy()})
    for columns in ({"t": "#1", "z": "#2"}, {"t": "data[0]", "z": "data/1"}):
        np.testing.assert_array_equal(read_log(BURST, tmp_path / "a.mat", columns=columns).y, LOG.y)


@pytest.mark.parametrize(
    "frame",
    [
        DATED.set_index("t"),
        DATED.assign(t=DATED.t.dt.tz_localize("Asia/Tokyo")),
        FRAME.assign(t=pd.to_timedelta(FRAME.t, "s")),
        FRAME.convert_dtypes(),
        FRAME.astype(str),
    ],
    ids=["an index", "a zone", "spans", "nullable", "text"],
)
def test_a_dataframe_of_any_types(frame):
    log = read_log(BURST, frame)
    assert (log.k.tolist(), list(log.modes)) == (list(range(300)), list(LOG.modes))
    np.testing.assert_array_equal(log.y, LOG.y)


@pytest.mark.parametrize("quoted", [False, True])
def test_blocks_may_end_anywhere(tmp_path, monkeypatch, quoted):
    frame = pd.concat([DATED, DATED[::7]]).sort_values("t", kind="stable")
    frame.assign(note="a,\nb" if quoted else "a").to_csv(tmp_path / "log", index=False)
    whole = read_log(BURST, tmp_path / "log")
    monkeypatch.setattr(text, "_CHUNK", 400)
    pieces = read_log(BURST, tmp_path / "log")
    assert pieces.notes == whole.notes
    pd.testing.assert_frame_equal(pieces.to_frame(), whole.to_frame())
    np.testing.assert_allclose(pieces.y, LOG.y)


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("seconds_elapsed", 0.1),
        ("Time[s]", 0.1),
        ("Time since start in ms", 100),
        ("TimeUS", 10**5),
        ("time_boot_ms", 100),
        ("time (seconds since epoch)", 0.1),
        ("Elapsed Time (min)", 1 / 600),
        ("time / d", 1 / 864_000),
    ],
)
def test_common_names_of_the_time_are_known(name, step):
    log = read_log(BURST, pd.DataFrame({name: 7 * step + step * np.arange(50), "z": 1.0}))
    assert (log.k.tolist(), log.notes) == (list(range(50)), ())


def test_a_unit_in_the_header_is_obeyed_or_refused():
    frame = pd.DataFrame({"time (ticks)": np.arange(50) * 100, "z": 1.0})
    with pytest.raises(InputError, match="'ticks' is not known; give --time-unit"):
        read_log(BURST, frame)
    assert len(read_log(BURST, frame, time_unit="ms")) == 50
    with pytest.raises(InputError, match=r"every 0\.0001 s"):
        read_log(BURST, frame.set_axis(["time (us)", "z"], axis=1))


@pytest.mark.parametrize(
    ("stamps", "unit", "words"),
    [
        ((2**32 - 10**6 + 10**5 * np.arange(50)) % 2**32, None, "32-bit"),
        ((86_398 + np.arange(50) / 10) % 86_400, None, "midnight"),
        (np.where(np.arange(50) < 20, 235_958, -2) + np.arange(50) / 10, "hhmmss", "midnight"),
    ],
)
def test_a_clock_that_wraps_goes_on(stamps, unit, words):
    log = read_log(BURST, pd.DataFrame({"t": stamps, "z": 1.0}), time_unit=unit)
    assert log.k.tolist() == list(range(50))
    assert words in " ".join(log.notes)


def test_a_gap_of_exactly_an_hour_is_named_and_one_of_40_seconds_is_not():
    for gap, named in ((3600, True), (40, False)):
        t = np.arange(1200) / 10 + gap * (np.arange(1200) >= 600)
        log = read_log(BURST, pd.DataFrame({"t": t, "z": 1.0}))
        assert (log.k[-1], "clock change" in " ".join(log.notes)) == (1199 + 10 * gap, named)


def test_the_hour_that_comes_twice_in_autumn():
    start = datetime(2024, 10, 27, 2, 59, 58)
    t = [str(start + timedelta(seconds=k / 10 - 3600 * (k >= 20))) for k in range(50)]
    assert read_log(BURST, pd.DataFrame({"t": t, "z": 1.0})).k.tolist() == list(range(50))


@pytest.mark.parametrize("off", [-0.07, 0.07])
def test_a_logger_off_its_rate_needs_no_edit_of_a_continuous_model(off):
    t = np.arange(3000) * 0.1 * (1 + off) + np.random.default_rng(0).normal(0, 0.002, 3000)
    model, frame = make_model(**LINE, dt=0.1), pd.DataFrame({"t": t, "z": 2 * t})
    result = replay(model, read_log(model, frame))
    assert (len(result), result.x[-1, 1]) == (3000, pytest.approx(2, abs=0.01))
    assert "the model was made for that" in result.report["notes"][0]
    with pytest.raises(InputError, match="make the model for a dt of"):
        replay(compile_table(model, memory=0), frame)


@pytest.mark.parametrize(
    "gaps",
    [
        np.full(300, 0.04),
        np.full(300, 0.25),
        np.random.default_rng(0).uniform(0.01, 0.2, 300),
        np.random.default_rng(0).exponential(0.1, 3000) + 0.002,
        np.repeat([0.1, 0.03], 3000),
    ],
    ids=["quicker", "slower", "uneven", "at random", "changing"],
)
def test_the_dt_that_a_refusal_suggests_works(cli, gaps):
    save_model(model := make_model(**LINE | {"continuous": False}, dt=0.1), "discrete.toml")
    save_table(compile_table(model, memory=0), "table")
    pd.DataFrame({"t": gaps.cumsum(), "z": 2 * gaps.cumsum()}).to_csv("log.csv")
    (refusal := cli("replay", CASES / "no_header" / "model.toml", "log.csv")).refused("--dt")
    dt = re.search(r"--dt (\S+)", refusal.err)[1]
    report = cli("replay", CASES / "no_header" / "model.toml", "log.csv", "--dt", dt, "--json").json
    assert report["steps"] == pytest.approx(len(gaps), rel=0.002)
    cli("replay", "table", "log.csv", "--dt", dt).refused("its own dt")
    cli("replay", "discrete.toml", "log.csv", "--dt", dt).refused("continuous")


@pytest.mark.parametrize("form", ["%.7e", "%.2E", "%#.0e"])
def test_a_first_stamp_with_a_negative_exponent_is_no_date(tmp_path, form):
    t = np.arange(1, 10) / 10
    np.savetxt(tmp_path / "log.txt", np.c_[t, t], form, header="t z", comments="")
    log = read_log(make_model(**LINE, dt=0.1), tmp_path / "log.txt")
    np.testing.assert_allclose(log.t, t)


def test_scales_go_by_the_models_name_or_the_columns():
    frame = pd.DataFrame({"k": range(3), "mm": [1e3, 2e3, 3e3], "acc": [10, 0, None]})
    log = read_log(BURST, frame, columns={"z": "mm"}, sd={"z": "acc"}, scale={"z": 1e-3})
    np.testing.assert_allclose(np.hstack([log.y, log.sd]), [[1, 0.01], [2, np.nan], [3, np.nan]])
    assert "sd of 0" in log.notes[0]
    log = read_log(BURST, frame, columns={"z": "mm"}, sd={"z": "acc"}, scale={"mm": 1e-3})
    assert (log.y[0], log.sd[0]) == (1, 10)


def test_local_metres_agree_with_the_published_ones():
    axes = ["east", "north", "up"]
    model = make_model(
        A=np.eye(3),
        C=np.eye(3),
        Q=np.eye(3),
        R=np.eye(3),
        initial_covariance=np.eye(3),
        dt=0.2,
        outputs=axes,
    )
    log = read_log(model, public_data("rtk/rover_rtk.pos"), geodetic="latitude,longitude,height")
    theirs = pd.read_csv(public_data("rtk/enu_5hz.csv"))[axes[:2]].dropna().to_numpy()
    assert np.abs(log.y[:, :2] - (theirs - theirs[0])).max() < 0.02


def test_the_origin_may_be_an_array():
    frame = pd.DataFrame({"t": [0, 0.1], "lat": [1.0, 1.0], "lon": [0.001, 0.002]})
    options = {"geodetic": ["lat", "lon"], "columns": {"z": "east"}, "origin": np.array([1, 0.001])}
    assert read_log(example("burst"), frame, **options).y[:, 0] == pytest.approx(
        [0, 111.3], abs=0.1
    )


def test_the_origin_may_be_given_and_no_fix_is_no_place():
    frame = pd.DataFrame({"k": range(3), "lat": [0, 10**7, 10**7], "lon": [0, 0, 10**4]})
    options = {"geodetic": ["lat", "lon"], "columns": {"z": "east"}, "origin": (1, 0.001)}
    log = read_log(BURST, frame, **options, scale={"lat": 1e-7, "lon": 1e-7})
    np.testing.assert_allclose(log.y[:, 0], [np.nan, -111.303, 0], atol=1e-3)
    with pytest.raises(InputError, match=r"row 2: --geodetic needs degrees.*--scale"):
        read_log(BURST, frame, **options)
