"""Models from Windows editors, MATLAB, numpy, python-control and scipy, and in continuous time."""

import struct
from importlib import import_module

import numpy as np
import pytest
import scipy.integrate
import scipy.io
import scipy.linalg
from jumpfilter.gains_store import (
    InputError,
    compile_table,
    load_model,
    load_table,
    make_model,
    save_model,
    save_table,
)
from support import EXAMPLES, assert_same, example, public_file, random_model

pytestmark = pytest.mark.once

GNSS = example("gnss")
NAMED = (EXAMPLES / "burst.toml").read_text().replace('"z"', '"höhe"') + "# bei 20 °C\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_from_windows_editors(tmp_path, encoding, end):
    (tmp_path / "m").write_bytes(NAMED.replace("\n", end).encode(encoding))
    assert load_model(tmp_path / "m").outputs == ("höhe",)


def test_names_in_an_unknown_code_page_are_not_guessed(tmp_path):
    text = (EXAMPLES / "burst.toml").read_text()
    (tmp_path / "m").write_bytes(f"# высота\n{text}".encode("cp1251"))
    assert_same(load_model(tmp_path / "m"), example("burst"))
    (tmp_path / "m").write_bytes(text.replace('"z"', '"высота"').encode("cp1251"))
    with pytest.raises(InputError, match="save it as UTF-8"):
        load_model(tmp_path / "m")


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_saved_model_reads_back_exactly(tmp_path, suffix):
    odd = random_model(
        0, q=2, partial=True, angles=["y1"], missing="3", states=['a"b', "c\\d", "é𝑥"]
    )
    for model in (GNSS, odd):
        save_model(model, tmp_path / f"m.{suffix}")
        assert_same(load_model(tmp_path / f"m.{suffix}"), model)


def cell(*items):
    array = np.empty((1, len(items)), dtype=object)
    for i, item in enumerate(items):
        array[0, i] = item
    return array


def variables(**more):
    shared = {
        key: getattr(GNSS, key) for key in ("transition", "initial_covariance", "dt", "missing")
    }
    return (
        shared
        | {
            "A": GNSS.A[0],
            "Q": GNSS.Q[0],
            "states": GNSS.states,
            "outputs": "z",
            "modes": GNSS.modes,
        }
        | more
    )


CELLS = variables(
    C=cell(*GNSS.C[:3], np.zeros((0, 0))),
    R=cell(4e-4, 0.09, 9, np.zeros((0, 0))),
    modes=cell(*GNSS.modes),
    x0=np.zeros((2, 1)),
)
STACKS = variables(
    C=GNSS.C[0],
    R=np.moveaxis(GNSS.R, 0, 2),
    A=np.moveaxis(GNSS.A, 0, 2),
    measured=GNSS.measured,
    D=0,
)


@pytest.mark.parametrize(
    "saved", [CELLS, STACKS, {"model": CELLS}], ids=["cells", "stacks", "a struct"]
)
def test_mat_files(tmp_path, saved):
    scipy.io.savemat(tmp_path / "gnss.mat", saved, do_compression=True)
    assert_same(load_model(tmp_path / "gnss.mat"), GNSS)


def test_npz_files(tmp_path):
    np.savez(
        tmp_path / "gnss.npz", **variables(C=GNSS.C, R=GNSS.R, measured=GNSS.measured, scratch=1)
    )
    with pytest.warns(UserWarning, match="scratch"):
        assert_same(load_model(tmp_path / "gnss.npz"), GNSS)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"D": np.ones((2, 1))}, "D must have shape 1x1"),
        ({"R": cell(1, 2)}, "number of modes differs"),
        ({"initial_mod": 1}, "did you mean 'initial_mode'"),
        ({"A": GNSS.A[0] * 1j}, "A must hold numbers"),
    ],
)
def test_bad_mat_files(tmp_path, change, words):
    scipy.io.savemat(tmp_path / "m.mat", CELLS | change)
    with pytest.raises(InputError, match=words):
        load_model(tmp_path / "m.mat")


def test_pickles_truncation_and_version_7_3_are_refused(tmp_path):
    np.savez(tmp_path / "m.npz", A=cell(1, 2))
    scipy.io.savemat(tmp_path / "m.mat", CELLS)
    cases = {
        "stack the matrices": (tmp_path / "m.npz").read_bytes(),
        "cannot read it as a .mat file": (tmp_path / "m.mat").read_bytes()[:300],
        "-v7.3": b"MATLAB 7.3 MAT-file",
        "Octave's own format; use save\\('-v7'": b"# Created by Octave 9.2.0\n# name: A\n",
    }
    for words, data in cases.items():
        (tmp_path / "m").write_bytes(data)
        with pytest.raises(InputError, match=words):
            load_model(tmp_path / "m")


def matlab_object(name):
    """A variable as MATLAB saves a string or a datetime: an opaque class, and a reference."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", "string"))
    number = [
        (6, struct.pack("<II", 13, 0)),
        (5, struct.pack("<ii", 1, 1)),
        (1, b""),
        (6, bytes(4)),
    ]
    inner = element(14, b"".join(element(*part) for part in number))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + inner)


def test_matlabs_objects_are_ignored_with_a_note_unless_they_are_keys(tmp_path):
    path = tmp_path / "gnss.mat"
    scipy.io.savemat(path, {key: value for key, value in CELLS.items() if key != "missing"})
    plain = path.read_bytes()
    path.write_bytes(plain + matlab_object("operator") + matlab_object("when"))
    with pytest.warns(UserWarning, match="'operator', 'when'"):
        assert load_model(path).modes == GNSS.modes
    path.write_bytes(plain + matlab_object("missing"))
    with pytest.raises(InputError, match=r"missing is a MATLAB object.*single quotes"):
        load_model(path)


@pytest.mark.parametrize("name", ["with_string.mat", "with_time.mat"])
def test_files_that_matlab_itself_wrote(name):
    with pytest.warns(UserWarning, match="no part of a model"):
        assert load_model(public_file(f"cases/outside/{name}")).states


# These libraries take a second to import, which only the tests that use them should pay.
@pytest.fixture
def control():
    return import_module("control")


@pytest.fixture
def signal():
    return import_module("scipy.signal")


def test_python_controls_unspecified_time_is_refused(control):
    with pytest.raises(InputError, match=r"dt is None.*dt=0"):
        make_model(system=control.ss(0.5, 1, 1, 0, dt=None), Q=1, R=1, initial_covariance=1, dt=1)


def test_continuous_time_is_discretised_exactly_noise_included(signal):
    A, B, Q = np.array([[0, 1], [-4, -0.5]]), np.array([[0], [2]]), np.diag([0.1, 3])
    model = make_model(
        A=A, B=B, C=[[1, 0]], Q=Q, R=1, initial_covariance=Q, continuous=True, dt=1.5
    )
    expected = signal.cont2discrete((A, B, np.eye(2), 0 * B), 1.5)
    noise, _ = scipy.integrate.quad_vec(lambda t: (E := scipy.linalg.expm(A * t)) @ Q @ E.T, 0, 1.5)
    for got, wanted in zip((model.A, model.B, model.Q), (*expected[:2], noise), strict=True):
        np.testing.assert_allclose(got[0], wanted, atol=1e-12)
    stiff = make_model(A=-1e5, C=1, Q=2, R=1, initial_covariance=1, continuous=True, dt=1)
    assert (stiff.A.item(), stiff.Q.item()) == (0, pytest.approx(1e-5))


@pytest.mark.parametrize("kind", ["ss", "StateSpace"])
def test_state_space_objects(control, signal, kind):
    library = control.ss if kind == "ss" else signal.StateSpace
    noise = {"Q": np.diag([0, 1]), "R": 1, "initial_covariance": np.eye(2)}
    system = library([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    model = make_model(system=system, dt=0.1, **noise)
    np.testing.assert_allclose(model.Q[0], example("burst").Q[0])
    np.testing.assert_allclose(model.B[0], [[0.005], [0.1]])
    sampled = [library(a * model.A[0], model.B[0], model.C[0], 0, dt=0.1) for a in (1, 0.5)]
    both = make_model(system=sampled, transition=np.eye(2), **noise)
    assert (both.dt, both.A[1, 0, 0]) == (0.1, pytest.approx(0.5))
    with pytest.raises(InputError, match="needs dt"):
        make_model(system=system, **noise)
    for B in (0, 1):
        direct = make_model(system=library(0.5, B, 1, 3, dt=1), Q=1, R=1, initial_covariance=1)
        assert (direct.inputs, direct.B.item(), direct.D.item()) == (("u1",), B, 3)


SHIFTED = random_model(0, q=2, partial=True, shifts=True, name="m")


@pytest.mark.parametrize("source", ["toml", "json", "table", "npz", "mat stacks", "mat cells"])
def test_feedthrough_and_offsets_from_every_source(tmp_path, source):
    keys = ("A", "B", "C", "D", "Q", "R", "S", "output_offset", "state_offset")
    stacks = {key: getattr(SHIFTED, key) for key in keys}
    rest = ("transition", "initial_mode", "initial_state", "initial_covariance", "measured")
    rest, path = {key: getattr(SHIFTED, key) for key in rest}, tmp_path / f"m.{source.split()[0]}"
    if source == "npz":
        np.savez(path, **stacks, **rest)
    elif source.startswith("mat"):
        arrange = (lambda X: cell(*X)) if "cells" in source else (lambda X: np.moveaxis(X, 0, -1))
        scipy.io.savemat(path, {key: arrange(X) for key, X in stacks.items()} | rest)
    elif source == "table":
        save_table(compile_table(SHIFTED, memory=0), path)
    else:
        save_model(SHIFTED, path)
    assert_same(load_table(path).model if source == "table" else load_model(path), SHIFTED)


def test_offsets_are_inherited_or_given_for_a_modes_own_outputs():
    keys = {"A": 1, "C": [[1], [2]], "Q": 1, "R": np.eye(2), "initial_covariance": 1}
    own = {"outputs": ["y2"], "output_offset": 7, "D": 8, "state_offset": [0]}
    shared = {"output_offset": [1, 2], "D": [[3], [4]], "state_offset": 5}
    model = make_model(**keys, **shared, mode=[{}, own], transition=np.eye(2))
    assert model.output_offset.tolist() == [[1, 2], [0, 7]]
    assert (model.D[..., 0].tolist(), model.state_offset.tolist()) == ([[3, 4], [0, 8]], [[5], [0]])
    with pytest.raises(InputError, match=r"output_offset must have shape 2 \(outputs\), found 1"):
        make_model(**keys, output_offset=1)


def test_a_continuous_state_offset_is_a_rate():
    keys = {"A": [[0, 1], [0, 0]], "C": [[1, 0]], "Q": np.eye(2), "R": 1, "dt": 0.5}
    model = make_model(**keys, continuous=True, state_offset=[0, -8], initial_covariance=np.eye(2))
    np.testing.assert_allclose(model.state_offset, [[-1, -4]])


def test_a_workspace_may_hold_other_offsets(tmp_path):
    scipy.io.savemat(tmp_path / "gnss.mat", CELLS | {"rate_offset": 1})
    with pytest.warns(UserWarning, match="rate_offset"):
        assert_same(load_model(tmp_path / "gnss.mat"), GNSS)


def test_python_controls_names_carry_over(control):
    system = control.ss(
        0.5, 1, 1, 0, dt=True, states=["level"], outputs=["gauge"], inputs=["valve"]
    )
    model = make_model(system=system, Q=1, R=1, initial_covariance=1)
    assert (model.states, model.outputs, model.inputs, model.dt) == (
        ("level",),
        ("gauge",),
        ("valve",),
        None,
    )
