"""Forms of files beyond the tidy table, and what their formats mark as invalid."""

import gzip
import json
import re
from functools import reduce
from operator import xor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
from jumpfilter.gains_store import InputError, load_model, make_model
from jumpfilter.logs import read_log
from jumpfilter.logs.reading.formats import json_text, text
from pyarrow import parquet
from support import CASES

pytestmark = pytest.mark.once

FILES = CASES / "files"
GEODETIC = {"geodetic": "latitude,longitude,altitude"}
RANGE = {"columns": {"z": "/range/data"}}
FRAME = pd.DataFrame({"t": np.arange(20.0), "z": np.arange(20) + 0.125})


def case(model, *files, **options):
    model = load_model(FILES / f"{model}.toml")
    return read_log(model, *(FILES / name for name in files), **options)


@pytest.fixture
def read(tmp_path):
    def read(content, model="z1", **options):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return case(model, tmp_path / "log", **options)

    return read


def assert_is_the_frame(log):
    assert (log.k.tolist(), log.y[:, 0].tolist()) == (list(range(20)), FRAME.z.tolist())


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("simulink.mat", {"z": "out/signals/values", "t": "out/time"}),
        ("v4.mat", {}),
        ("range.parquet", {}),
        ("part.parquet", {}),
        ("t64.parquet", {}),
        ("list.parquet", {"z": "p[0]"}),
        ("list.parquet", {"z": "p[1]"}),
    ],
)
def test_it_holds_the_frame(name, columns):
    assert_is_the_frame(case("z1", name, columns=columns))


@pytest.mark.parametrize(
    ("model", "name", "options", "rows", "last"),
    [
        ("cv", "exp_savetxt.txt", {}, 100, 1.078479785082572),
        ("cv", "comment_header.dat", {"columns": {"t": "#1", "z": "#3"}}, 9, 5.08),
        ("cv", "extra_cells.csv", {}, 9, 0.8),
        ("cv", "records.jsonl", {}, 9, 0.8),
        ("z1", "past24.xlsx", {}, 20, 19),
        ("z1", "plan920", RANGE, 20, 19.125),
        ("z1", "idl.mcap", RANGE, 20, 19.125),
    ],
)
def test_it_is_read(model, name, options, rows, last):
    log = case(model, name, **options)
    assert (log.k.tolist(), log.y[-1, 0]) == (list(range(rows)), last)


def test_true_and_false_are_1_and_0():
    assert case("bool", "bool.csv").u[:, 0].tolist() == [0, 1, 1]
    log = case("zu", "boolbag", columns={"z": "/range/data", "u": "/on/data"})
    assert set(log.u[:, 0]) == {0, 1}


@pytest.mark.parametrize(("model", "name"), [("z1", "formula.xlsx"), ("zu", "formula_u.xlsx")])
def test_a_formula_without_a_stored_value_is_named(model, name):
    with pytest.raises(InputError, match=r"row 2: column '[zu]' has a formula with no stored"):
        case(model, name)


def test_an_unused_formula_does_not_matter():
    assert len(case("z1", "formula_u.xlsx")) == 20


RECORDS = FRAME.to_dict("records")
JSON = {
    "lines": FRAME.to_json(orient="records", lines=True),
    "an array": FRAME.to_json(orient="records"),
    "indented": json.dumps(RECORDS, indent=2),
    "columns": FRAME.to_json(),
    "lists": json.dumps(FRAME.to_dict("list")),
    "split": FRAME.to_json(orient="split"),
    "wrapped": json.dumps({"rate": 1, "rows": RECORDS}, indent=1),
    "cut short": FRAME.to_json(orient="records", lines=True) + '{"t": 20, "z',
    "gzip": gzip.compress(FRAME.to_json(orient="records").encode()),
    "commented": "// a run\n" + FRAME.to_json(orient="records"),
    "above a table": '{"rate": 1}\n' + FRAME.to_csv(),
}


@pytest.mark.parametrize("form", JSON)
def test_json(read, monkeypatch, form):
    monkeypatch.setattr(text, "_CHUNK", 100)
    monkeypatch.setattr(json_text, "_BLOCK_RECORDS", 7)
    assert_is_the_frame(read(JSON[form]))


def test_json_records_may_be_nested_and_unlike(read):
    lines = ['{"t": 0, "a": 1}', '{"t": 1, "gps": {"xy": [5, 2.5]}}', '{"t": 2, "a": null}']
    log = read("\n".join(lines), "ab", columns={"b": "gps.xy[1]"})
    np.testing.assert_array_equal(log.y, [[1, np.nan], [np.nan, 2.5], [np.nan, np.nan]])


def test_broken_json_is_refused_with_its_line(read):
    with pytest.raises(InputError, match="line 2 is not JSON"):
        read('{"t": 0, "z": 1}\n{"t": 1, z: 1}\n{"t": 2, "z": 1}\n')


@pytest.mark.parametrize(
    "content",
    [
        "t,z\n0,1.5\n1,2.5,engine on\n2,3.5\n",
        "t,z,remark\n0,1.5,\n1,2.5,on, at last\n2,3.5,\n",
        "t;z\n0;1,5;7;8\n1;2,5;7;8\n2;3,5;7;8\n",
    ],
)
def test_cells_past_the_header_are_left_out(read, content):
    assert read(content).y[:, 0].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    "content",
    [
        "t,z\n0,1,5\n1,2,5\n2,3,5\n",
        "t,z\n0,1,234.5\n1,2,345.5\n2,3,456.5\n",
        "t,z,label\n0,1,5,a\n1,2,b\n2,3,c\n",
        '"t","z"\n"1",0,1.5\n"2",1,2.5\n"3",2,3.5\n',
        "t name z\n0 Tag 3 1.5\n1 Tag 3 2.5\n2 Tag 3 3.5\n",
    ],
    ids=["decimal commas", "thousands", "one decimal comma", "row names", "a blank in a name"],
)
def test_cells_that_may_have_moved_the_columns_are_refused(read, content):
    with pytest.raises(InputError, match=r"line 2 has \d cells"):
        read(content)


WIDE = {
    "csv": lambda frame, path: frame.to_csv(path),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "parquet": pd.DataFrame.to_parquet,
    "xlsx": pd.DataFrame.to_excel,
    "mat": lambda frame, path: scipy.io.savemat(path, frame.to_dict("list")),
    "npz": lambda frame, path: np.savez(path, **frame),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", WIDE)
def test_more_columns_than_the_limit_are_refused(tmp_path, kind):
    names = ["t", "z", *(f"other{i}" for i in range(10_000))]
    WIDE[kind](pd.DataFrame(np.ones((2, len(names))), columns=names), tmp_path / f"log.{kind}")
    with pytest.raises(InputError, match="more columns than the limit of 10,000"):
        case("z1", tmp_path / f"log.{kind}")


def test_a_json_record_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 100)
    monkeypatch.setattr(json_text, "MAX_RECORD", 500)
    with pytest.raises(InputError, match="limit of 500 bytes; write the log as JSON Lines"):
        read(JSON["wrapped"])


def gga(time, quality=1):
    body = f"GPGGA,{time},4807.038,N,01131.000,E,{quality},08,0.9,545.4,M,46.9,M,,"
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n"


@pytest.mark.parametrize("name", ["nock.nmea", "ubx.nmea", "ais.nmea"])
def test_nmea_among_other_traffic(name):
    log = case("enu", name, **GEODETIC)
    assert (log.k.tolist(), np.abs(log.y).max()) == (list(range(20)), 0)


@pytest.mark.parametrize("name", ["cold9.nmea", "cold15.nmea"])
def test_the_time_before_the_first_fix_is_not_believed(name):
    log = case("enu", name, **GEODETIC)
    assert log.k.tolist() == list(range(120))
    assert re.search(r"no fix.*line 1 and 29 more", " ".join(log.notes))


def test_rows_without_a_fix_stay_if_their_time_runs_on(read):
    seconds = [gga(100000, 0), gga(100001), gga(100002, 0), gga(100003)]
    restart = [gga(235942, 0), gga(235943, 0), gga(100006)]
    log = read("".join(seconds + restart), "enu", **GEODETIC)
    assert log.k.tolist() == [0, 1, 2, 3, 6]
    assert np.isfinite(log.y[:, 0]).tolist() == [False, True, False, True, True]


def test_a_sentence_without_its_checksum_among_others_is_damaged(read):
    log = read(gga(100000) + gga(100001)[:-5] + "\n" + gga(100002), "enu", **GEODETIC)
    assert (log.k.tolist(), "damaged" in log.notes[0]) == ([0, 2], True)


def test_a_table_may_have_sentences_in_an_unused_column(read):
    assert_is_the_frame(read(FRAME.assign(raw=gga(100000).strip()).to_csv()))


def test_the_height_of_a_fix_is_above_the_ellipsoid():
    log = case("enu", "geoid.nmea", **GEODETIC, origin=(48.1173, 11.516667, 592.3))
    np.testing.assert_allclose(log.y[:, 2], 0, atol=1e-6)
    assert case("z1", "geoid.nmea", columns={"z": "altitude"}).y[0, 0] == 545.4


def test_a_navsatfix_without_a_fix_is_absent(read):
    log = case("enu", "nofix", **GEODETIC)
    assert np.isnan(log.y[0]).all()
    assert np.nanmax(np.abs(log.y)) == 0
    exported = "t,field.status.status,field.altitude\n0,-1,5\n1,0,6\n2,-2,7\n"
    log = read(exported, columns={"z": "field.altitude"})
    np.testing.assert_array_equal(log.y[:, 0], [np.nan, 6, np.nan])


def test_a_partition_is_a_column():
    assert case("z1", "part.parquet", where={"day": 1}).t.tolist() == list(range(10, 20))
    with pytest.raises(InputError, match="no row passes --where"):
        case("z1", "part.parquet", where={"day": 2})


def test_parquets_lists_may_be_short_and_lie_in_structs(tmp_path):
    poses = [{"p": [1.0, 2.0]}, None, {"p": [3.0]}, {"p": None}, {"p": [4.0, 5.0]}]
    parquet.write_table(pa.table({"t": range(5), "pose": poses}), tmp_path / "log")
    log = case("z1", tmp_path / "log", columns={"z": "pose.p[1]"})
    np.testing.assert_array_equal(log.y[:, 0], [2, np.nan, np.nan, np.nan, 5])


def test_simulinks_signals_may_be_several(tmp_path):
    signals = np.array([(FRAME.t.values,), (FRAME.z.values,)], [("values", object)])
    scipy.io.savemat(tmp_path / "a.mat", {"out": {"time": FRAME.t.values, "signals": signals}})
    assert_is_the_frame(case("z1", tmp_path / "a.mat", columns={"z": "signals/1/values"}))


def test_a_pickled_array_matters_only_if_it_is_needed(tmp_path):
    np.savez(tmp_path / "a.npz", **FRAME, settings={"rate": 1})
    assert_is_the_frame(case("z1", tmp_path / "a.npz"))
    with pytest.raises(InputError, match="'settings' cannot be read"):
        case("z1", tmp_path / "a.npz", columns={"z": "settings"})


@pytest.mark.parametrize("absent", ["speed=0", "0", "gps=0"])
def test_zeros_that_stand_for_no_report(cli, absent):
    options = ("--geodetic", "lat,lon", "--sd", "speed=speed_sd", "--absent", absent)
    cli("replay", FILES / "zeros.toml", FILES / "zeros.csv", *options, "-o", "out.csv")
    assert pd.read_csv("out.csv").v.iloc[-1] == pytest.approx(10, abs=0.1)


def test_the_advice_names_a_value_that_fills_most_rows(cli):
    replay = (
        "replay",
        FILES / "zeros.toml",
        FILES / "zeros.csv",
        "--geodetic",
        "lat,lon",
        "--json",
    )
    assert "75% of the values of 'speed' are 0" in cli(*replay).json["advice"][0]
    assert cli(*replay).json["advice"][0].endswith("--absent speed=0")


def test_absent_values_are_compared_as_the_file_has_them():
    model = make_model(A=1, B=1, C=1, Q=1, R=1, initial_covariance=1, outputs=["z"], inputs=["u"])
    frame = pd.DataFrame({"k": range(3), "mm": np.float32([5, -999.9, 0]), "u": [1, 0, 0]})
    frame["acc"] = ["1", "-1", "ERR"]
    options = {"columns": {"z": "mm"}, "scale": {"z": 2}, "sd": {"z": "acc"}}
    log = read_log(model, frame, **options, absent=[0, {"mm": -999.9, "acc": "ERR"}])
    np.testing.assert_array_equal(np.hstack([log.y, log.u]), [[10, 1], [np.nan, 0], [np.nan, 0]])
    with pytest.raises(InputError, match="unknown name in --absent 'zz'; did you mean 'z'"):
        read_log(model, frame, **options, absent={"zz": 0})
    with pytest.raises(InputError, match="--absent takes numbers and words"):
        read_log(model, frame, absent=[None])
