"""The table file: its format, its fixture, and what happens to damaged ones."""

import hashlib
from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jumpfilter.gains_store import (
    InputError,
    compile_table,
    load_model,
    load_table,
    make_model,
    save_table,
)
from jumpfilter.gains_store.files import atomic_writer
from jumpfilter.node import Estimator
from support import EXAMPLES, FIXTURES, MSGPACK_VALUES, assert_same, example, random_model

pytestmark = pytest.mark.once

VERSION_1 = FIXTURES / "table-v1.gains"
GPS = {"name": "gps", "outputs": ["y1"]}


def sealed(fields):
    """Pack a table with a right checksum, by the rule in the docs."""
    body = msgpack.packb(fields | {"checksum": "0" * 64})[:-66]
    return body + msgpack.packb(hashlib.sha256(body).hexdigest())


def test_any_msgpack_library_reads_it(tmp_path):
    table = compile_table(example("paper"), horizon=6, memory=1)  # both sizes of bin
    save_table(table, tmp_path / "t")
    data = (tmp_path / "t").read_bytes()
    fields = msgpack.unpackb(data)
    assert (fields["format"], fields["version"]) == ("jumpfilter-table", 1)
    M = np.frombuffer(fields["M"]["data"], fields["M"]["dtype"]).reshape(fields["M"]["shape"])
    np.testing.assert_array_equal(M, table.M)
    assert sealed(fields) == data


def test_it_reads_back_to_the_same_bytes(tmp_path):
    model = random_model(0, q=2, partial=True, dt=0.5, missing="3", angles=["y1"])
    save_table(compile_table(model, horizon=2, memory=1), tmp_path / "a")
    save_table(load_table(tmp_path / "a"), tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


@pytest.mark.long
def test_compile_is_deterministic_and_inspect_agrees(cli, tmp_path):
    first, _ = (
        cli("compile", EXAMPLES / "burst.toml", "-o", t, "--max-gains", 20, "--json").json
        for t in "ab"
    )
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert first == cli("inspect", "a", "--json").json
    assert first["bytes"] == (tmp_path / "a").stat().st_size
    assert first["gains"] <= 20
    assert f"{first['steady_mse']:.7g}" in cli("inspect", "a").out


def test_the_version_1_fixture_opens_whole(tmp_path):
    table = load_table(VERSION_1)
    fresh = compile_table(example("burst"), horizon=2, memory=1)
    for name in ("next", "possible", "K", "M", "Z", "mse", "outage_steps", "outage_covariance"):
        np.testing.assert_allclose(getattr(table, name), getattr(fresh, name), rtol=1e-9)
    assert Estimator(table).step("received", [1.25]).x == pytest.approx([1, 0])
    save_table(table, tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == VERSION_1.read_bytes()


def test_the_fixtures_with_offsets_open_whole():
    model = load_model(FIXTURES / "model-v1-offsets.toml")
    assert_same(load_table(FIXTURES / "table-v1-offsets.gains").model, model)
    assert (model.D.ravel().tolist(), model.output_offset.tolist()) == ([0.02, 0], [[0.3], [0]])
    assert model.state_offset.tolist() == [[-0.05, -1]] * 2


def test_the_fixtures_with_inputs_open_whole(tmp_path):
    model = load_model(FIXTURES / "model-v1-inputs.toml")
    table = load_table(FIXTURES / "table-v3-inputs.gains")
    assert_same(table.model, model)
    gps, imu = table.model.sensors
    assert (gps.delay, imu.inputs, imu.silent_sd) == (-0.2, ("push",), (3,))
    assert table.model.manoeuvre
    assert Estimator(table).step(None, [4.25], u=[0]).x == pytest.approx([4, 0])
    save_table(table, tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (FIXTURES / "table-v3-inputs.gains").read_bytes()


@pytest.mark.parametrize(
    ("keys", "version"),
    [
        ({"inputs": ["u"], "B": 1}, 1),
        ({"sensor": [GPS]}, 2),
        ({"sensor": [GPS | {"delay": -1}]}, 3),
        ({"sensor": [GPS | {"inputs": ["u"]}], "inputs": ["u"], "B": 1}, 3),
        ({"manoeuvre": {"u": "t"}, "inputs": ["u"], "B": 1}, 3),
        ({"angle_states": ["x1"]}, 3),
    ],
    ids=str,
)
def test_the_version_is_the_lowest_whose_readers_know_all_its_keys(tmp_path, keys, version):
    model = make_model(A=1, C=1, Q=1, R=1, dt=1, initial_covariance=1, **keys)
    save_table(compile_table(model, horizon=1), tmp_path / "t")
    assert msgpack.unpackb((tmp_path / "t").read_bytes())["version"] == version


def test_damaged_foreign_and_newer_files(cli, tmp_path):
    data = VERSION_1.read_bytes()
    fields = msgpack.unpackb(data)
    wild = np.full(fields["next"]["shape"], 99, "<i4").tobytes()
    not_finite = np.full(fields["K"]["shape"], np.nan).tobytes()
    cases = {
        "truncated": data[:-100],
        "checksum": data[:-200] + bytes([data[-200] ^ 1]) + data[-199:],
        "newer": msgpack.packb(fields | {"version": 4}),
        "not a gain table": (EXAMPLES / "burst.toml").read_bytes(),
        "next points outside": sealed(fields | {"next": fields["next"] | {"data": wild}}),
        "not finite": sealed(fields | {"K": fields["K"] | {"data": not_finite}}),
        "Z must be": sealed(fields | {"Z": fields["K"]}),
    }
    for words, content in cases.items():
        (tmp_path / "t").write_bytes(content)
        cli("inspect", "t").refused(words)
    cli("inspect", "absent").refused("No such file")


@pytest.mark.long
def test_every_changed_byte_is_noticed(tmp_path):
    data = VERSION_1.read_bytes()
    for at in range(len(data)):
        (tmp_path / "t").write_bytes(data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :])
        with pytest.raises(InputError):
            load_table(tmp_path / "t")


@pytest.mark.long
@settings(max_examples=400)
@given(st.data(), MSGPACK_VALUES)
def test_a_sealed_file_with_any_field_opens_or_raises_input_error(tmp_path_factory, data, value):
    place = fields = msgpack.unpackb(VERSION_1.read_bytes())
    key = data.draw(st.sampled_from(sorted(place)))
    while isinstance(place[key], dict) and data.draw(st.integers(0, 3)):
        place = place[key]
        key = data.draw(st.sampled_from(sorted(place)))
    place[key] = value
    path = tmp_path_factory.getbasetemp() / "fuzzed"
    path.write_bytes(sealed(fields))
    with suppress(InputError):
        table = load_table(path)
        assert np.isfinite(Estimator(table).step(table.model.modes[0], [1.0]).x).all()


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    (tmp_path / "t").write_text("earlier")

    def write():
        with atomic_writer(tmp_path / "t") as file:
            file.write(b"half")
            raise OSError(28, "No space left on device")

    with pytest.raises(InputError, match="No space left"):
        write()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("t", "earlier")]
