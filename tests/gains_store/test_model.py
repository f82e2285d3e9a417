"""Model files: what they mean, and how bad ones are refused."""

import json
import tomllib

import numpy as np
import pytest
from jumpfilter.gains_store import InputError, load_model, make_model
from support import EXAMPLES, FIXTURES, assert_same, example

pytestmark = pytest.mark.once

BURST = (EXAMPLES / "burst.toml").read_text()
Q_LINE = next(line for line in BURST.splitlines() if line.startswith("Q ="))


def test_toml_json_and_python_arrays_give_one_model(tmp_path):
    keys = tomllib.loads(BURST)
    (tmp_path / "m.json").write_text(json.dumps(keys))
    assert_same(load_model(tmp_path / "m.json"), example("burst"))
    stacked = keys | {"A": np.array([keys["A"]] * 2), "Q": np.array(keys["Q"])}
    assert_same(make_model(**stacked), example("burst"))


def test_the_version_1_fixture_opens_whole():
    model = load_model(FIXTURES / "model-v1.toml")
    assert (model.modes, model.missing, model.dt) == (
        ("fix", "float", "single", "none"),
        "none",
        0.1,
    )
    assert model.R.ravel().tolist() == [0.0004, 0.09, 9, 0]
    assert model.transition[3].tolist() == [0.01, 0.03, 0.06, 0.9]


def test_the_papers_letters():
    model = example("paper_scaled")
    assert model.modes == ("1", "2", "3", "4")
    assert (model.Q[3].tolist(), model.R[3].tolist()) == ([[25, 0], [0, 0]], [[100]])
    assert model.C[:, 0, 0].tolist() == [1, 1, 1, 10]


def test_a_mode_may_give_matrices_for_just_its_own_outputs():
    shared = {
        "A": np.eye(2),
        "Q": np.eye(2),
        "initial_covariance": np.eye(2),
        "outputs": ["a", "b"],
    }
    whole = make_model(**shared, C=np.eye(2), R=np.diag([1, 2]), mode=[{"outputs": ["b"]}])
    assert_same(make_model(**shared, mode=[{"outputs": ["b"], "C": [[0, 1]], "R": 2}]), whole)
    swapped = {"outputs": ["b", "a"], "C": [[0, 1], [1, 0]], "R": np.diag([2, 1])}
    assert_same(
        make_model(**shared, mode=[swapped]), make_model(**shared, C=np.eye(2), R=np.diag([1, 2]))
    )


def test_an_integer_is_a_name_and_never_a_position():
    keys = tomllib.loads(BURST) | {"mode": [{"name": 4}, {"name": 0}], "missing": 0}
    model = make_model(**keys)
    assert (model.mode_index(4), model.mode_index("0")) == (0, 1)
    with pytest.raises(InputError, match="unknown mode 1"):
        model.mode_index(1)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("C = [[1, 0]]", "C = [[1, 0, 0]]", ["C", "1x2", "1x3"]),
        ("C = [[1, 0]]", "C = [1, 0]", ["C", "list of rows"]),
        (Q_LINE, "Q = 0.1", ["Q", "2x2", "1x1"]),
        ("A = [[1, 0.1], [0, 1]]", "A = [[1, 0.1], [0]]", ["A", "different lengths"]),
        ("transition =", "transtion =", ["'transtion'", "did you mean 'transition'"]),
        ("outputs = []", "output = []", ["mode 'lost'", "did you mean 'outputs'"]),
        ("outputs = []", "outputs = []\ndt = 1", ["dt", "above the first [[mode]]"]),
        ("[[0.95, 0.05], [0.2, 0.8]]", "[[0.9, 0.05], [0.2, 0.8]]", ["row 1", "0.95"]),
        ("[[0.95, 0.05], [0.2, 0.8]]", "[[0.95, 0.2], [0.05, 0.8]]", ["columns do sum to 1"]),
        ("[[0.95, 0.05], [0.2, 0.8]]", "[[1.5, -0.5], [0.2, 0.8]]", ["negative"]),
        (Q_LINE, "Q = [[1, 0.5], [0.4, 1]]", ["Q", "not symmetric"]),
        (Q_LINE, "Q = [[1, 2], [2, 1]]", ["Q", "not positive semidefinite"]),
        (Q_LINE, "Q = [[1e6, 0], [0, -1e-12]]", ["Q", "not positive semidefinite"]),
        ("R = 0.25", "R = 0.25\nS = [[1], [1]]", ["S is too large"]),
        ("R = 0.25", "R = nan", ["R", "nan", "finite"]),
        ("R = 0.25", "R = 1e200", ["R", "1e+200"]),
        ("R = 0.25", "R = true", ["R", "must hold numbers"]),
        ("R = 0.25", 'R = "0.25"', ["R", "must hold numbers"]),
        ("R = 0.25", "", ["mode 'received'", "R is missing"]),
        ("C = [[1, 0]]", "H = [[1, 0]]", ["H without L", "call it C"]),
        ('missing = "lost"', 'missing = "lots"', ["'lots'", "did you mean 'lost'"]),
        ('name = "lost"', 'name = "received"', ["'received' twice"]),
        ('name = "lost"', 'name = "\\u001b[2J"', ["printable"]),
        ('outputs = ["z"]', 'outputs = ["mode"]', ["'mode'", "two columns"]),
        ("dt = 0.1", "dt = 0", ["dt", "positive"]),
        ("dt = 0.1", "dt = 0,1", ["not valid TOML", "line 3"]),
        ("R = 0.25", "R = " + "[" * 5000, ["not valid TOML"]),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_bad_model_gets_one_message_and_no_file(cli, tmp_path, old, new, words):
    assert old in BURST
    (tmp_path / "bad.toml").write_text(BURST.replace(old, new))
    cli("compile", "bad.toml", "-o", "t").refused("bad.toml", *words)
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]


def test_g_and_h_that_may_mean_correlated_noise_are_refused():
    with pytest.raises(InputError, match="G H' is not 0"):
        make_model(A=1, L=1, G=[[1, 0]], H=[[1, 1]], initial_covariance=1)
    assert make_model(A=1, L=1, G=[[1, 0]], H=[[0, 2]], initial_covariance=1).R.item() == 4


def test_limits_on_size(cli, tmp_path):
    with open(tmp_path / "big.toml", "wb") as file:
        file.truncate(2**30)
    cli("compile", "big.toml", "-o", "t").refused("limit of 8.0 MiB")
    with pytest.raises(InputError, match="at most 100 states"):
        make_model(A=np.eye(101))


def test_an_output_never_replaces_its_input(cli, tmp_path):
    (tmp_path / "m.toml").write_text(BURST)
    cli("compile", "m.toml", "-o", "./m.toml").refused("also an input")
    cli("compile", "m.toml", "-o", "nowhere/t").refused("folder does not exist")
    assert (tmp_path / "m.toml").read_text() == BURST
