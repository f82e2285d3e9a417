"""Logs as other tools save them: each gives the clean log's result, or a message with the cause."""

import gzip
import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from jumpfilter.gains_store import InputError, compile_table, make_model, save_table
from jumpfilter.logs import read_log
from jumpfilter.logs.reading.opening import MAX_LOG_BYTES
from support import CONSTANT_VELOCITY, EXAMPLES, columns, example, public_data, read_csv

pytestmark = pytest.mark.once

BURST = example("burst")
CLEAN = """\
t,mode,z
0.0,received,1.5
0.1,received,-2.25
0.2,lost,
0.3,received,1234.5
0.4,received,0.125
0.5,lost,
0.6,received,4
"""
Z = [1.5, -2.25, None, 1234.5, 0.125, None, 4]
EXPECTED = [(k, "lost" if z is None else "received", [z]) for k, z in enumerate(Z)]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    """Gives (k, mode, y) for each row, and leaves the reader's notes in `read.notes`."""

    def read(content, model=BURST, decimal=None, **mapping):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        log = read_log(model, path, columns=mapping, decimal=decimal)
        read.notes, ys = " / ".join(log.notes), np.where(np.isnan(log.y), None, log.y).tolist()
        return list(zip(log.k.tolist(), log.modes, ys, strict=True))

    return read


def stamped(stamp, header="t"):
    """The clean log with other time stamps."""
    rows = (
        f"{stamp(k)},{line.partition(',')[2]}\n" for k, line in enumerate(CLEAN.splitlines()[1:])
    )
    return f"{header},mode,z\n" + "".join(rows)


def dated(form, start=datetime(2024, 1, 1, 23, 59, 59, 700_000)):
    return stamped(lambda k: (start + timedelta(seconds=k / 10)).strftime(form))


SAME = {
    "semicolons and decimal commas": SEMICOLONS,
    "thousands separators": SEMICOLONS.replace("1234,5", "1.234,5"),
    "thousands with spaces": SEMICOLONS.replace("1234,5", "1\u00a0234,5"),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",\n", ",NaN\n").replace(",", "   "),
    "blanks with units": CLEAN.replace(",\n", ",-\n")
    .replace(",", " ")
    .replace("t mode z", "# t [s] mode z (m)"),
    "spaces around cells": CLEAN.replace(",", " , "),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "a code page": ("Meßreihe bei 20°C\n" + CLEAN.replace(",z", ",z (µm)")).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "a title": "Test run 7, z axis\nRate,10,Hz\n\n" + CLEAN,
    "a padded title": "Run 7,,\n,,\n" + CLEAN,
    "excel's sep line": "sep=;\n" + SEMICOLONS,
    "comments": "% by a logger\n# t is time, z is height\n"
    + CLEAN.replace("0.3,", "# a pause\n0.3,"),
    "a comment sign on the header": "%" + CLEAN,
    "a row of units": CLEAN.replace("z\n", "z\ns,-,m\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "a repeated header": CLEAN.replace("0.3,", "t,mode,z\n0.3,"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trimmed empty cells": CLEAN.replace(",\n", "\n"),
    "pandas' index": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "a note over two lines": CLEAN.replace("z\n", "z,note\n").replace("1.5\n", '1.5,"a,\nb"\n'),
    "other case, spaces and units": CLEAN.replace("t,mode,z", " Time (s) ,MODE,Z [m]").replace(
        "lost", "Lost"
    ),
    "other spellings of numbers": CLEAN.replace("-2.25", "\u22122.25")
    .replace("1234.5", "1.2345D+03")
    .replace(",4\n", ",+4e0\n"),
    "no mode column": re.sub("mode,|received,|lost,", "", CLEAN),
    "steps": stamped(lambda k: k, "k"),
    "steps as floats": stamped(lambda k: f"{k}.0", "Step"),
    "epoch seconds": stamped(lambda k: 1732085150.57 + k / 10),
    "milliseconds": stamped(lambda k: 5000 + 100 * k),
    "microseconds": stamped(lambda k: 20328449 + 100_000 * k, "timestamp"),
    "19 digits": stamped(lambda k: 1732085150571773934 + 10**8 * k, "%time"),
    "a stated unit": stamped(lambda k: 0.5 + 100 * k, "time_ms"),
    "iso dates": dated("%Y-%m-%dT%H:%M:%S.%fZ"),
    "dates with a zone": dated("%Y-%m-%d %H:%M:%S.%f+01:00"),
    "month first, over midnight": dated("%m/%d/%Y %I:%M:%S.%f %p"),
    "day first, over midnight": dated("%d.%m.%Y %H:%M:%S.%f"),
    "named months": dated("%d-%b-%Y %H:%M:%S.%f"),
    "times of day": dated("%H:%M:%S.%f"),
    "date and time split by the blank": dated("%Y/%m/%d %H:%M:%S.%f")
    .replace(",\n", ",NA\n")
    .replace(",", " "),
    "gps week and second": stamped(lambda k: f"2270 {194670 + k / 10:.3f}", "% GPST")
    .replace(",\n", ",NA\n")
    .replace(",", " "),
} | {
    f"missing as {word}": CLEAN.replace(",\n", f",{word}\n")
    for word in (
        "NaN",
        "NA",
        "#N/A",
        "n/a",
        "null",
        "None",
        "-",
        "?",
        "inf",
        "-nan(ind)",
        "1.#QNAN",
    )
}


@pytest.mark.parametrize("kind", SAME)
def test_it_reads_as_the_clean_log(read, kind):
    assert read(SAME[kind]) == EXPECTED


REFUSED = {
    "is empty": "\n\n",
    "no rows": "t,mode,z\n",
    "is a header": "1,2,3\n4,5,6\n",
    "no column holds 'z'.*'t', 'mode', 'height'": CLEAN.replace(",z", ",height"),
    "no column holds the step k or the time t": CLEAN.replace("t,mode", "clock,mode"),
    "could be 'z'": CLEAN.replace("\n", ",0\n").replace("z,0", "z (m),z (ft)"),
    "line 3: unknown mode 'recieved'; did you mean 'received'": CLEAN.replace(
        "0.1,received", "0.1,recieved"
    ),
    "line 3: '2 m' in column 'z' is not a number": CLEAN.replace("-2.25", "2 m"),
    "line 3 has 4 cells.*decimal commas": CLEAN.replace("-2.25", "-2,25"),
    "line 3 has 2 cells": CLEAN.replace(",-2.25", ""),
    "line 4 has 2 cells.*blanks": CLEAN.replace(",", " "),
    "line 3: '-2,25'.*decimal mark": CLEAN.replace("-2.25", '"-2,25"'),
    "line 2: '1,234'.*--decimal": "k;z\n0;1,234\n1;2,345\n",
    "line 3 opens a quote": CLEAN.replace("-2.25", '"-2.25'),
    "line 3: the time is missing": CLEAN.replace("0.1,", ",", 1),
    "line 2: k must be a whole number": "k,z\n0.5,1\n",
    r"every 0.25 s \(4 Hz\), but the model's dt is 0.1 s \(10 Hz\)": stamped(lambda k: k / 4),
    "every 0.05 s": stamped(lambda k: k / 20),
    "every 0.125 s": stamped(lambda k: k / 8),
    "line 2 is longer than the limit": "t,z\n" + "1" * 2**21,
    "binary": b"t,z\n0,\0\0\x011\n",
    "zip archive": b"PK\x03\x04\x14\0",
}


@pytest.mark.parametrize("words", REFUSED)
def test_it_is_refused_with_the_cause(read, words):
    with pytest.raises(InputError, match=words):
        read(REFUSED[words])


def test_options_settle_what_the_log_cannot(read):
    text = "k;z\n0;1,234\n"
    assert (read(text, decimal=",")[0][2], read(text, decimal=".")[0][2]) == ([1.234], [1234])
    assert read(CLEAN.replace("t,mode,z", "a,b,c"), t="a", mode="b", z="c") == EXPECTED
    assert read(stamped(lambda k: "x", "label"), k="#") == EXPECTED
    with pytest.raises(InputError, match="unknown name in --column 'zz'"):
        read(CLEAN, zz="z")


def test_names_in_any_code_page_are_matched_against_the_model(read):
    modes = [{"name": "приём"}, {"name": "4", "R": 2}]
    model = make_model(
        **CONSTANT_VELOCITY, R=1, outputs=["высота"], transition=np.full((2, 2), 0.5), mode=modes
    )
    assert read("k;mode;высота\n0;приём;1\n1;4,0;2\n".encode("cp1251"), model) == [
        (0, "приём", [1]),
        (1, "4", [2]),
    ]


def test_a_mode_that_the_outputs_do_not_tell_needs_a_column(read):
    with pytest.raises(InputError, match=r"line 2.*fix, float, single.*--column mode="):
        read("t,z\n0,1\n0.1,2\n", example("gnss"))


@pytest.mark.parametrize("drift", [0, 0.001, -0.01])
def test_jitter_drift_and_absent_rows(read, drift):
    rng = np.random.default_rng(0)
    ks = np.flatnonzero(rng.random(6000) < 0.7)
    ks = ks[(ks < 3000) | (ks > 3300)]
    wander = 0.002 * 6000 / (2 * np.pi) * np.sin(2 * np.pi * ks / 6000) * bool(drift) / 4
    times = 0.1 * (ks * (1 + drift) + wander + rng.uniform(-0.25, 0.25, len(ks))) + 1e9
    got = read("t,z\n" + "".join(f"{t:.6f},{k}\n" for t, k in zip(times, ks, strict=True)))
    assert [k for k, _, _ in got] == list(ks - ks[0])


def test_nanoseconds_lose_no_digit(read):
    fast = make_model(A=1, C=1, Q=1, R=1, initial_covariance=1, dt=1e-8)
    rows = "".join(f"{1732085150571773934 + 10 * k},1\n" for k in (0, 1, 2, 3, 5, 6))
    assert [k for k, _, _ in read("t,y1\n" + rows, fast)] == [0, 1, 2, 3, 5, 6]


def test_a_row_stamped_late_keeps_its_own_step(read):
    assert read(stamped(lambda k: k / 10 + 0.06 * (k == 3))) == EXPECTED


def test_repeated_and_backward_stamps_and_a_cut_row_are_reported(read):
    got = read(CLEAN + "0.6,received,5\n0.4,received,6\n0.7,rec")
    assert [k for k, _, _ in got[7:]] == [4]
    assert re.search(r"cut short.*line 11", read.notes)
    assert re.search(r"repeat.*\(line 9\)", read.notes)
    assert re.search(r"go back.*\(line 10\)", read.notes)


def test_a_repeated_stamp_without_outputs_does_not_erase_the_measurement(read):
    assert read(CLEAN + "0.6,lost,\n") == EXPECTED
    assert "repeat" in read.notes


def test_rows_of_separate_topics_join_into_steps(read):
    eye = np.eye(2)
    model = make_model(A=eye, C=eye, Q=eye, R=eye, initial_covariance=eye, dt=0.1)
    rows = [f"{k / 10},{k},,\n{k / 10 + 0.01},,{-k},\n{k / 10 + 0.04},,,7\n" for k in range(9)]
    assert read("t,y1,y2,other\n" + "".join(rows), model) == [(k, "1", [k, -k]) for k in range(9)]


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "big", "wb") as file:
        file.truncate(MAX_LOG_BYTES + 1)
    with pytest.raises(InputError, match="limit of 16"):
        read_log(BURST, tmp_path / "big")


def test_the_untouched_uwb_log_agrees_with_the_gridded_one(cli, table_file):
    common = ("replay", table_file("uwb"), "--gate", 5, "--json", "-o")
    raw = cli(
        *common, "raw.csv", public_data("uwb/A3.csv"), "--column", "range=field.distanceFromTag"
    )
    assert (
        raw.json["steps"]
        == cli(*common, "grid.csv", public_data("uwb/range_10hz.csv")).json["steps"]
        == 2592
    )
    ours, gridded = (columns(read_csv(name), "range") for name in ("raw.csv", "grid.csv"))
    np.testing.assert_allclose(ours, gridded, atol=1e-3)  # the gridded ranges are rounded


def one_output_table(dt, **keys):
    save_table(
        compile_table(
            make_model(A=1, C=1, Q=1, R=1, initial_covariance=1e6, dt=dt, **keys), memory=0
        ),
        "table",
    )
    return "table"


def test_rtklibs_own_output(cli):
    modes = [{"name": 1}, {"name": 2}, {"name": "none", "outputs": []}]
    table = one_output_table(0.2, transition=np.full((3, 3), 1 / 3), mode=modes, missing="none")
    mapping = ("--column", "y1=height", "--column", "mode=Q")
    report = cli("replay", table, public_data("rtk/rover_rtk.pos"), *mapping, "--json").json
    gridded = [row["mode"] for row in read_csv(public_data("rtk/enu_5hz.csv"))]
    assert list(report["modes"].values()) == [
        gridded.count(mode) for mode in ("fix", "float", "none")
    ]


@pytest.mark.parametrize(
    ("name", "column", "dt", "first"),
    [
        ("turtle.csv", "/turtle2/cmd_vel/linear/x", 0.1, 1.723382),
        ("px4_air_data.csv", "baro_alt_meter", 0.0536, 86.150185),
        ("simple_parse_timestamp.csv", "B", 0.2, 1),
    ],
)
def test_logs_of_robotics_tools(cli, name, column, dt, first):
    outcome = cli(
        "replay",
        one_output_table(dt),
        public_data(f"formats/{name}"),
        "--column",
        f"y1={column}",
        "-o",
        "out.csv",
    )
    assert outcome.status == 0, outcome.err
    assert float(read_csv("out.csv")[0]["x1"]) == pytest.approx(first, rel=1e-5)


def test_a_failed_replay_leaves_an_earlier_output_as_it_was(cli, table_file):
    cli("sim", EXAMPLES / "burst.toml", "-o", "log.csv", "--steps", 3000)
    Path("log.csv").write_text(Path("log.csv").read_text() + "3000,300,received,oops,0,0\n")
    Path("out.csv").write_text("earlier")
    cli("replay", table_file("burst"), "log.csv", "-o", "out.csv").refused(
        "log.csv: line 3002", "'oops'"
    )
    assert Path("out.csv").read_text() == "earlier"
    assert sorted(path.name for path in Path().iterdir()) == ["log.csv", "out.csv"]
