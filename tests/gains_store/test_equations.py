"""Models written as equations and by name: their matrices, their errors and their files."""

import json
import pickle
import random
import subprocess
import sys
import tomllib
from collections import Counter
from copy import deepcopy
from dataclasses import replace

import msgpack
import numpy as np
import pytest
import sympy
from jumpfilter.gains_store import (
    InputError,
    certify,
    compile_table,
    load_model,
    load_table,
    make_model,
    save_model,
    save_table,
)
from jumpfilter.gains_store.model.keys import build_model, with_dt
from jumpfilter.gains_store.table.file import checksum, load_table_or_model, packed, unpacked
from scipy.linalg import expm
from support import EXAMPLES, FIXTURES, assert_same, example, long

pytestmark = pytest.mark.once

EXTENDED = ("anchors", "battery", "navigator", "rover")
CART = {
    "dt": 0.1,
    "states": ["x", "v"],
    "inputs": ["push"],
    "initial_sd": {"x": 2, "v": 0.1},
    "process_sd": {"v": 0.3},
    "measurement_sd": {"z": 0.1},
    "constants": {"drag": 0.5},
    "motion": {"x": "v", "v": "push - drag * v"},
    "measurement": {"z": "x"},
    "continuous": True,
}
TWO_MODES = {"transition": [[0.9, 0.1], [0.2, 0.8]]}


def cart(**changes):
    return make_model(**CART | changes)


def boat():
    """Every new key, in three modes."""
    return load_model(FIXTURES / "model-v1-equations.toml")


def value_of(program, x, u=()):
    return program.evaluate(np.array(x, float), np.array(u, float)).values.tolist()


@pytest.mark.parametrize("continuous", [True, long(False)])
def test_affine_equations_are_the_matrices_to_the_last_bit(continuous):
    written = cart(
        continuous=continuous,
        initial_state={"v": 1},
        define={"force": "2 * push - 9.81"},
        motion={"x": "x / 4 + v", "v": "force - drag * v"},
        measurement={"z": "-(x - 3) + push * dt"},
    )
    matrices = make_model(
        **{key: CART[key] for key in ("dt", "states", "inputs")},
        continuous=continuous,
        outputs=["z"],
        initial_state=[0, 1],
        initial_covariance=[[4, 0], [0, 0.01]],
        A=[[0.25, 1], [0, -0.5]],
        B=[[0], [2]],
        state_offset=[0, -9.81],
        C=[[-1, 0]],
        D=0.1,
        output_offset=[3],
        Q=[[0, 0], [0, 0.09]],
        R=0.01,
    )
    assert written.equations is None
    assert packed(written) == packed(matrices)
    table = compile_table(written, memory=1)
    assert checksum(table) == checksum(compile_table(matrices, memory=1))
    assert certify(table).stability == "stable"


def test_a_state_that_is_left_out_stays():
    only_v = {"motion": {"v": "drag * v"}}
    assert cart(**only_v, continuous=False).A[0].tolist() == [[1, 0], [0, 0.5]]
    np.testing.assert_allclose(cart(**only_v).A[0], np.diag([1, np.exp(0.05)]))


def test_rates_without_continuous_get_a_note():
    with pytest.warns(UserWarning, match="if .motion. gives rates, add continuous = true"):
        cart(continuous=None)
    assert not cart(continuous=False).notes
    assert not cart(continuous=None, motion={"x": "x + dt * v", "v": "drag * v"}).notes


def test_the_noise_of_an_input_enters_through_B():
    noisy = {"input_sd": {"push": 2}, "motion": {"x": "drag * push", "v": "push"}}
    np.testing.assert_allclose(cart(**noisy, continuous=False).Q[0], [[1, 2], [2, 4.09]])
    np.testing.assert_allclose(cart(**noisy).Q[0], np.array([[1, 2], [2, 4.09]]) * 0.1)


def test_either_half_may_be_matrices_and_a_mode_may_change_one_sd():
    model = make_model(
        **TWO_MODES,
        A=np.eye(2),
        process_sd={"x2": 3},
        initial_sd={"x1": 1, "x2": 0},
        measurement={"a": "x1^2", "b": "x2"},
        R=[[4, 1], [1, 1]],
        mode=[{"measurement_sd": {"b": 10}, "Q": np.eye(2)}, {"process_sd": {"x1": 2}}],
    )
    assert model.equations.motion is None
    assert model.R.tolist() == [[[4, 10], [10, 100]], [[4, 1], [1, 1]]]
    assert model.Q.tolist() == [[[1, 0], [0, 1]], [[4, 0], [0, 9]]]

    curved = {"motion": {"v": "-drag * v^3"}, "outputs": ["z"]}
    other = cart(**curved, measurement=None, C=[[1, 0]], process_sd=None, Q=[[2, 1], [1, 2]])
    assert other.equations.measurement is None
    assert other.equations.process_noise.tolist() == [[[2, 1], [1, 2]]]


def test_a_mode_gives_some_entries_and_takes_the_rest():
    model = boat()
    equations = model.equations
    calm, rough, blind = equations.motion
    assert blind is calm
    x, u = [3, 4, 0, 2], [0.5, 1]
    assert value_of(calm, x, u) == [2, 0, 1, 3 - 0.25 * 4]
    assert value_of(rough, x, u) == [2.5, 0, 1, 3 - 0.5 * 4]
    assert value_of(equations.measurement[0], x, u) == [5, np.arctan2(4, 3), 0]
    assert value_of(equations.measurement[2], x, u) == [0, 0, 0]
    assert equations.input_variances.tolist() == [[0, 0.0001], [0.04, 0.0001], [0, 0.0001]]
    assert [R.diagonal().tolist() for R in model.R] == [
        [1, 0.0004, 0.0025],
        [9, 0.0004, 0.0025],
        [0, 0, 0.0025],
    ]
    assert (equations.continuous, equations.iterations) == (True, 5)


def test_a_modes_definition_may_use_a_new_one_of_its_own():
    model = cart(
        **TWO_MODES,
        continuous=False,
        define={"a": "1", "b": "a + 1"},
        measurement={"z": "b * x"},
        mode=[{}, {"define": {"extra": "5", "a": "2 * extra"}}],
    )
    assert model.C[:, 0, 0].tolist() == [2, 11]


def test_sympys_expressions_and_symbols_serve(tmp_path):
    x, v, push = sympy.symbols("x v push")
    motion = {x: v, v: push - sympy.Rational(1, 2) * v * abs(v)}
    model = cart(states=[x, v], motion=motion, constants=None, initial_state={v: np.float32(2)})
    assert value_of(model.equations.motion[0], [0, -2], [1]) == [-2, 3]
    save_model(model, tmp_path / "cart.toml")
    assert_same(load_model(tmp_path / "cart.toml"), model)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"motion": {"v": "-drg * v"}}, 'motion.v = "-drg * v", character 2: unknown name'),
        ({"motion": {"w": "1"}}, "unknown state in [motion] 'w'"),
        ({"motion": {"v": ["x"]}}, "motion.v must be an expression in quotes"),
        ({"motion": {"v": "x\0"}}, "motion.v has a character that does not print"),
        ({"motion": "v"}, "motion must be a table by name"),
        ({"motion": {"v": "1e15 * 1e15 * x"}}, 'motion.v = "1e15 * 1e15 * x": its value or'),
        ({"A": np.eye(2)}, "give [motion] or A, not both"),
        ({"output_offset": [1]}, "give [measurement] or output_offset, not both"),
        ({"Q": np.eye(2)}, "give process_sd or Q, not both"),
        ({"initial_covariance": np.eye(2)}, "give initial_sd or initial_covariance, not both"),
        ({"states": None}, "states is missing"),
        ({"motion": None}, "A is missing; give it, or the equations of [motion]"),
        ({"outputs": ["z", "w"]}, "[measurement] lacks the output 'w'"),
        ({"outputs": ["w"]}, "unknown output in [measurement] 'z'"),
        ({"measurement_sd": {}}, "measurement_sd lacks the output 'z'"),
        ({"measurement_sd": None}, "R is missing; give it, or measurement_sd"),
        ({"initial_sd": {"x": 1}}, "initial_sd lacks the state 'v'"),
        ({"initial_state": {"V": 1}}, "unknown state in initial_state 'V'; did you mean 'v'?"),
        ({"input_sd": {"v": 1}}, "unknown input in input_sd 'v'"),
        ({"process_sd": {"v": -1}}, "process_sd.v is a standard deviation"),
        ({"process_sd": {"v": 1e11}}, "the square of process_sd.v"),
        ({"process_sd": {"v": [1, 2]}}, "process_sd.v must be one number"),
        ({"angle_states": ["z"]}, "unknown state in angle_states 'z'"),
        ({"iterations": 0}, "iterations must be a whole number from 1 to"),
        ({"constants": {"drag": "2 * pi"}}, "an expression belongs in [define]"),
        ({"constants": {"drag": 1, "v": 2}}, "'v' is both a state and a constant"),
        ({"define": {"pi": "3"}}, "'pi' is both built in and a definition"),
        ({"define": {"a b": "3"}}, "'a b' cannot be the name of a definition"),
        ({"define": {"a": "b", "b": "1"}}, "'b' is not defined yet"),
        ({"define": {"a": "a"}}, "'a' is not defined yet"),
        ({"measurement": {"z": "x", "iterations": 1}}, "put it above [measurement]"),
        ({"continuous": False, "dt": None, "motion": {"x": "dt"}}, "the model has none"),
        ({"continuous": False, "motion": {"x": "x^2"}, "S": [[0], [0.01]]}, "S needs a motion"),
        (TWO_MODES | {"mode": [{}, {"initial_sd": {"x": 1}}]}, "belongs to the whole model"),
        (TWO_MODES | {"mode": [{}, {"motion": {"x": "w"}}]}, "mode '2': motion.x = \"w\""),
    ],
)
def test_a_fault_is_named(changes, message):
    with pytest.raises(InputError) as raised:
        cart(**changes)
    assert message in str(raised.value)


def test_what_is_never_used_gets_a_note(cli):
    spare = {
        "inputs": ["push", "idle"],
        "input_sd": {"idle": 1},
        "constants": {"drag": 0.5, "mass": 2},
        "define": {"weight": "9.81 * mass"},
    }
    with pytest.warns(UserWarning, match="never used|no effect") as warned:
        model = cart(**spare)
    assert [str(each.message) for each in warned] == [
        "constants.mass is never used",
        "define.weight is never used",
        "input_sd.idle has no effect, since that input does not enter the motion",
    ]
    save_model(model, "cart.toml")
    printed = cli("sim", "cart.toml", "-o", "log.csv", "--steps", 5).err
    assert printed.count("note: define.weight is never used") == 1
    assert not any(example(name).notes for name in (*EXTENDED, "drone", "pendulum"))


@pytest.mark.parametrize(
    ("text", "is_angle"),
    [
        ("x", True),
        ("v - x + 0.1", True),
        ("x + 0.01 * sin(x)", True),
        ("atan2(v, 2)", True),
        ("1 - (atan2(v, 2) + v)", True),
        ("sin(x)", False),
        ("atan2(v, 2) * 180 / pi", False),
        ("v", False),
    ],
)
def test_an_output_that_adds_an_angle_is_one(text, is_angle):
    model = cart(angle_states=["x"], measurement={"z": text})
    assert model.is_angle.tolist() == [is_angle]
    assert model.is_angle_state.tolist() == [True, False]
    assert not model.notes


@pytest.mark.parametrize("curve", ["", " + v^2"])
def test_a_multiple_of_an_angle_state_gets_a_note(curve):
    with pytest.warns(UserWarning, match="the output 'z' takes a multiple of the angle state 'x'"):
        cart(angle_states=["x"], measurement={"z": "x * 180 / pi" + curve})
    with pytest.warns(UserWarning, match="the state 'v' takes a multiple of the angle state 'x'"):
        cart(angle_states=["x"], motion={"v": "-drag * x" + curve})


def test_a_table_keeps_the_angle_states_of_a_matrix_model(tmp_path):
    model = make_model(A=1, C=-1, Q=1, R=1, initial_covariance=1, angle_states=["x1"])
    assert model.angles == ("y1",)
    save_table(compile_table(model, memory=0), tmp_path / "t")
    assert msgpack.unpackb((tmp_path / "t").read_bytes())["version"] == 3
    assert_same(load_table(tmp_path / "t").model, model)
    save_model(model, tmp_path / "m.toml")
    assert_same(load_model(tmp_path / "m.toml"), model)


def test_the_structure_holds_where_the_tangent_has_zeros():
    rover = example("rover")
    assert not rover.A[0, 0, 2]  # At a speed of 0, the heading moves nothing.
    structure = rover.structure
    assert structure.A[0, 0].tolist() == [True, False, True, True, True]
    assert structure.B[0].tolist() == [[1, 1], [1, 1], [0, 1], [0, 0], [0, 0]]
    assert structure.nonlinear_states.tolist() == [False, False, True, False, True]
    assert example("battery").structure.D.all()
    assert boat().structure.C[:, 0, :].tolist() == [[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 0, 0]]
    pendulum = example("pendulum")
    assert np.array_equal(pendulum.structure.B, pendulum.B != 0)
    assert not pendulum.structure.nonlinear_states.any()


@pytest.mark.parametrize("text", ["hypot(x, v)", "log(x - v)", "sqrt(-1 - x^2)", "exp(1e9 * x)"])
def test_the_scales_are_finite_wherever_the_model_begins(text):
    model = cart(constants=None, motion={"x": text}, measurement={"z": text})
    assert all(np.isfinite(getattr(model, letter)).all() for letter in "ABCDQR")
    assert model.C.any() == (text != "sqrt(-1 - x^2)")


def test_the_scales_are_the_linear_model_at_the_start():
    navigator = example("navigator")
    linear = navigator.linearised()
    for letter in ("A", "B", "C", "Q", "state_offset"):
        np.testing.assert_allclose(getattr(navigator, letter), getattr(linear, letter), atol=1e-15)


def test_linearised_agrees_at_its_point_and_stays_continuous(tmp_path):
    model = cart(motion={"x": "v", "v": "push^2 - drag * v^3"}, measurement={"z": "x * v + push"})
    linear = model.linearised({"x": 3, "v": 2}, [5])
    assert linear.equations is None
    assert linear.C.tolist() == [[[2, 3]]]
    assert (linear.D.item(), linear.output_offset.item()) == (1, -6)
    rates = np.zeros((4, 4))  # of x, v, push and 1
    rates[:2] = [[0, 1, 0, 0], [0, -6, 10, (25 - 4) + 12 - 50]]
    for dt in (0.1, 0.5):
        stepped = with_dt(linear, dt)
        ours = np.column_stack([stepped.A[0], stepped.B[0], stepped.state_offset[0]])
        np.testing.assert_allclose(ours, expm(rates * dt)[:2], atol=1e-13)
    assert compile_table(linear, memory=0).gains == 1
    save_model(linear, tmp_path / "linear.toml")
    assert_same(load_model(tmp_path / "linear.toml"), linear)


def test_linearised_serves_modes_and_stored_models_and_names_what_has_no_tangent():
    model = boat()
    linear = model.linearised([3, 4, 0, 2], {"throttle": 0.5})
    assert linear.angles == model.angles == ("bearing", "compass")
    assert linear.A[0, 3, 3] == pytest.approx(np.exp(-0.1))
    assert linear.A[1, 3, 3] == pytest.approx(np.exp(-0.2))
    assert_same(unpacked(packed(model)).linearised([3, 4, 0, 2], [0.5, 0]), linear)
    with pytest.raises(InputError, match=r'measurement.range = "hypot\(x, y\)": its value or'):
        model.linearised({"x": 0, "y": 0})
    with pytest.raises(InputError, match="x must have shape 4"):
        model.linearised([1, 2])


def test_no_linear_method_takes_the_scales():
    model = example("anchors")
    for method in (lambda: model.system, lambda: certify(compile_table(model))):
        with pytest.raises(InputError, match="linearised"):
            method()


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_saved_model_keeps_its_equations(tmp_path, suffix):
    path = tmp_path / f"saved.{suffix}"
    odd = cart(states=["x", "v", "a.b θ"], initial_sd={"x": 1, "v": 1, "a.b θ": 1})
    for model in (boat(), odd, *map(example, (*EXTENDED, "drone", "pendulum"))):
        save_model(model, path)
        assert_same(load_model(path), model)
        keys = (json if suffix == "json" else tomllib).loads(path.read_text())
        assert keys["motion"] == model.written["motion"]
        assert keys.get("continuous") == model.written.get("continuous")


@pytest.mark.filterwarnings("ignore:constants")  # those of an affine half, now matrices
@pytest.mark.parametrize("name", ["battery", "rover"])
def test_a_model_changed_by_its_fields_is_saved_with_the_change(tmp_path, name):
    model = example(name)
    changed = replace(model, R=4 * model.R)
    save_model(changed, tmp_path / "changed.toml")
    assert packed(load_model(tmp_path / "changed.toml")) == packed(changed) != packed(model)


def test_another_dt():
    path = EXAMPLES / "anchors.toml"
    assert load_model(path, dt=0.05).A[0, 2, 2] == pytest.approx(np.exp(-0.025), rel=1e-14)
    assert_same(with_dt(load_model(path), 0.05), load_model(path, dt=0.05))
    with pytest.raises(InputError, match="--dt needs a continuous model"):
        load_model(EXAMPLES / "pendulum.toml", dt=0.05)


def test_stored_equations_give_the_same_instructions_and_matrices():
    for model in (boat(), *map(example, EXTENDED)):
        assert_same(unpacked(packed(model)), model)
        assert_same(pickle.loads(pickle.dumps(model)), model)


ODD_VALUES = [
    *(0, 1, -1, 0.5, 1e20, 1e-300, float("nan"), True, "", "x", "heading", "x / y", "1 / x", b"x"),
    *([], [1, 2], ["x"], [[1]], [{}], {}, {"x": 1}, {"x": "speed^2"}, {"x": {}}, {"drag": 1e20}),
]


def damage(value, chance):
    """Drop, replace or add one item, at any depth."""
    place = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if isinstance(value[place], dict | list) and value[place] and chance.random() < 0.7:
        damage(value[place], chance)
    elif chance.random() < 0.3:
        del value[place]
    else:
        if isinstance(value, dict) and chance.random() < 0.3:
            place = chance.choice(["motion", "measurement", "define", "constants", "x", "Q", "D"])
        value[place] = deepcopy(chance.choice(ODD_VALUES))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seeds", [range(60), long(range(60, 2000))])
def test_damaged_keys_are_refused_or_give_a_model_that_is_stored_whole(tmp_path, seeds):
    sources = [boat().written, example("battery").written, example("pendulum").written]
    outcomes = Counter()
    for seed in seeds:
        chance = random.Random(seed)
        keys = deepcopy(chance.choice(sources))
        for _ in range(chance.choice([1, 1, 2])):
            damage(keys, chance)
        try:
            model = build_model(keys)
        except InputError:
            outcomes["refused"] += 1
            continue
        outcomes["read"] += 1
        assert_same(unpacked(packed(model)), replace(model, notes=()))
        save_model(model, tmp_path / "saved.toml")
        assert_same(load_model(tmp_path / "saved.toml"), model)
    assert min(outcomes["read"], outcomes["refused"]) > len(seeds) / 20


def test_compile_writes_a_file_without_gains_and_says_so(cli):
    compiled = cli("compile", EXAMPLES / "rover.toml", "-o", "rover.gains")
    assert "no gains and no certificate" in compiled.out
    assert cli("inspect", "rover.gains").out == compiled.out
    report = json.loads(cli("inspect", "rover.gains", "--json").out)
    assert (report["gains"], report["source"], report["steady_mse"]) == (0, "extended", None)
    model = load_table_or_model("rover.gains")
    assert_same(model, example("rover"))
    assert report["checksum"] == checksum(model)
    assert load_table("rover.gains").gains == 0
    assert "its own dt" in cli("export", "rover.gains", "--dt", 0.01, "-o", "c").err
    assert "linearised" in cli("clusters", EXAMPLES / "battery.toml").err
    with pytest.warns(UserWarning, match="the options have no effect"):
        compile_table(model, max_gains=10)


def test_the_fixture_opens():
    assert_same(load_table(FIXTURES / "table-v3-equations.gains").model, boat())


def test_loading_needs_no_scipy_and_matrices_need_no_parser():
    source = f"""if True:
        import sys
        from jumpfilter.gains_store.table.file import load_table_or_model, packed, unpacked
        load_table_or_model({str(EXAMPLES / "burst.toml")!r})
        assert "jumpfilter.gains_store.equations.parser" not in sys.modules
        load_table_or_model({str(FIXTURES / "table-v3-equations.gains")!r})
        for name in {EXTENDED}:
            unpacked(packed(load_table_or_model({str(EXAMPLES)!r} + f"/{{name}}.toml")))
        assert not {{"scipy", "sympy"}} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", source], check=True)
