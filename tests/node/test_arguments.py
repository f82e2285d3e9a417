"""Arrays and modes as Python users have them."""

import subprocess
import sys
from enum import Enum, IntEnum

import numpy as np
import pandas as pd
import pytest
from jumpfilter.gains_store import InputError, make_model
from jumpfilter.node import Estimator
from support import EXAMPLES, example, random_model

MODEL = random_model(0, q=1, partial=True, outputs=["y1", "y2"], inputs=["push"], dt=0.5)
MODES, YS, US = ["1", "1", "2"], np.array([[1, 2], [np.nan, 4], [5, 6]]), [[1], [2], [3]]
FRAME = pd.DataFrame({"note": "text", "y2": YS[:, 1], "push": [1, 2, 3], "y1": YS[:, 0]})
MASKED = np.ma.masked_equal([[1, 2], [-999, 4], [5, 6]], -999)


def assert_alike(ours, expected):
    np.testing.assert_array_equal(ours.x, expected.x)
    assert ours.flags == expected.flags


@pytest.mark.parametrize(
    "ys",
    [
        MASKED,
        MASKED.astype(float),
        list(MASKED),
        [list(row) for row in MASKED],
        [[1, 2], [pd.NA, 4], [5, 6]],
        FRAME,
        FRAME.convert_dtypes(),
        pd.DataFrame(YS),
        pd.DataFrame(YS, columns=["a", "b"]).astype("Float64"),
        {"y2": YS[:, 1], "y1": MASKED[:, 0]},
    ],
)
def test_missing_values_and_names(ys):
    assert_alike(Estimator(MODEL).run(MODES, ys, US), Estimator(MODEL).run(MODES, YS, US))


@pytest.mark.parametrize(
    "y",
    [MASKED[1], [np.ma.masked, 4], (pd.NA, 4), {"y2": 4}, {"y2": 4, "y1": None}, FRAME.iloc[1]],
)
def test_the_same_for_one_step(y):
    assert_alike(Estimator(MODEL).step("1", y), Estimator(MODEL).step("1", YS[1]))


def test_a_masked_column_is_missing():
    model = make_model(A=1, C=1, Q=0.01, R=1, initial_covariance=1)
    ours = Estimator(model).run(None, np.ma.masked_equal([[1.0], [-999.0], [1.0]], -999))
    assert_alike(ours, Estimator(model).run(None, [1, np.nan, 1]))
    assert Estimator(model).step(None, np.ma.masked).flags == ("missing",)


def test_a_frame_may_bring_its_modes_and_inputs():
    expected = Estimator(MODEL).run(MODES, YS, US)
    for modes in (MODES, [1.0, 1.0, 2.0], pd.Categorical(MODES), pd.array([1, 1, 2])):
        assert_alike(Estimator(MODEL).run(None, FRAME.assign(mode=modes)), expected)
    assert_alike(Estimator(MODEL).run(pd.Series(MODES), FRAME, FRAME), expected)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((FRAME.drop(columns="y1"),), "one column named 'y1'"),
        ((FRAME[["y2", "push"]],), "one column named 'y1'"),
        ((FRAME[["y1", "y2", "y2"]],), "one column named 'y2'"),
        ((FRAME.assign(y1="7"),), "real numbers"),
        (({"y3": YS[:, 0]},), "unknown name in ys 'y3'"),
        ((YS, MASKED[:, :1]), "us must hold finite numbers"),
    ],
)
def test_what_could_be_misread_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        Estimator(MODEL).run(MODES, *arguments)


def test_floats_and_enum_members_find_their_mode():
    model = random_model(0, mode=[{"name": "fix"}, {"name": "4"}, {"name": "lost"}])
    by_name, by_value = Enum("A", {"LOST": 17, "fix": 18}), Enum("B", {"A": "lost", "B": 4.0})
    modes = [4.0, np.float32(4), by_name.LOST, by_name.fix, *by_value, IntEnum("C", {"RTK": 4}).RTK]
    names, ys = ["4", "4", "lost", "fix", "lost", "4", "4"], np.ones((7, 2))
    expected, stepper = Estimator(model).run(names, ys), Estimator(model)
    assert_alike(Estimator(model).run(modes, ys), expected)
    np.testing.assert_array_equal([stepper.step(mode, ys[0]).x for mode in modes], expected.x)
    for bad in (4.5, True, 0.0, Enum("D", "OTHER").OTHER):
        with pytest.raises(InputError, match="unknown mode"):
            stepper.step(bad, ys[0])
    with pytest.raises(InputError, match="more than one mode"):
        stepper.step(Enum("E", {"fix": 4}).fix, ys[0])


def test_without_a_mode_the_outputs_imply_one_or_the_last_is_held():
    ys, modes = [[1, 2], [None, 3], [None, None]], ["1", "2", "3"]
    assert_alike(Estimator(MODEL).run(None, ys), Estimator(MODEL).run(modes, ys))
    gnss, ys = example("gnss"), [1, 2, None, 3]
    ours, stepper = Estimator(gnss).run(["float", None, np.nan, pd.NA], ys), Estimator(gnss)
    assert list(ours.to_frame()["mode"]) == ["float", "float", "none", "single"]
    assert ours.flags == [(), ("mode_held",), (), ("mode_held",)]
    steps = [stepper.step(mode, y) for mode, y in zip(["float", *[None] * 3], ys, strict=True)]
    assert [step.flags for step in steps] == ours.flags
    np.testing.assert_array_equal([step.x for step in steps], ours.x)


def test_to_frame_has_the_columns_of_replay(cli):
    cli("sim", EXAMPLES / "pendulum.toml", "-o", "log.csv", "--steps", 50)
    assert cli("replay", EXAMPLES / "pendulum.toml", "log.csv", "-o", "out.csv").status == 0
    log, expected = (
        pd.read_csv(name, float_precision="round_trip") for name in ("log.csv", "out.csv")
    )
    ours = Estimator(example("pendulum")).run(None, log).to_frame()
    assert list(ours.columns) == list(expected.columns)
    pd.testing.assert_frame_equal(ours.drop(columns="flags"), expected.drop(columns="flags"))


def test_an_empty_run():
    ours = Estimator(MODEL).run([], [])
    assert (ours.cov.shape, ours.log_likelihood.shape, len(ours.to_frame())) == ((0, 3, 3), (0,), 0)


@pytest.mark.once
def test_the_estimator_imports_no_pandas():
    program = """if True:
        import sys
        from jumpfilter.gains_store import make_model
        from jumpfilter.node import Estimator
        Estimator(make_model(A=1, C=1, Q=1, R=1, initial_covariance=1), "99%").run(None, [1, None])
        assert not {"pandas", "scipy"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", program], check=True)
