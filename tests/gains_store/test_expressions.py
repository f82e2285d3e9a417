"""The language of equations: its values and derivatives against SymPy, its errors and limits."""

import math
import pickle
import random
import re
from collections import Counter

import numpy as np
import pytest
import sympy
from jumpfilter.gains_store import InputError, make_model
from jumpfilter.gains_store.equations.assembly import Row, Vocabulary, assemble
from jumpfilter.gains_store.equations.graph import Budget
from jumpfilter.gains_store.equations.program import BINARY, ON_CURVES, Op
from support import example, long

pytestmark = pytest.mark.once

XS = [-1.0, 0.25, 1.0, 3.0]
YS = [2.0, -1.0, 0.5, 0.75]
VARIABLES = sympy.symbols("x y z u", real=True)


def program_of(*texts, **definitions):
    constants = {"k": 2.5, "xs": XS, "ys": YS}
    vocabulary = Vocabulary(("x", "y", "z"), ("u",), 0.1, constants, definitions)
    return assemble([Row("row", text) for text in texts], vocabulary, Budget()).program


def at(text, x=0.0, y=0.0, z=0.0, u=0.0):
    """The value, and the derivatives by x, y, z and u."""
    program = program_of(text)
    values, entries = program.evaluate(np.array([x, y, z], float), np.array([u], float))
    return values[0], program.jacobian(entries)[0].tolist()


def assert_well_formed(program):
    """What the kernel relies on."""
    for place, (op, a, b, c) in enumerate(program.code.tolist()):
        own = program.first_result + place
        assert 0 <= a < own
        if Op(op) in ON_CURVES:
            assert program.first_constant <= b < b + 2 * c <= program.first_result
        else:
            assert c == 0
            assert 0 <= b < (own if op in BINARY else 1)
    assert np.isfinite(program.constants).all()
    assert (program.values < program.first_result + program.value_instructions).all()
    places = [tuple(place) for place in program.derivatives[:, :2].tolist()]
    assert places == sorted(set(places))
    assert all(0 <= column < program.n + program.q for _, column in places)
    read = {*program.code[:, 1:3].flat, *program.values, *program.derivatives[:, 2]}
    results = set(range(program.first_result, program.first_result + len(program.code)))
    assert results <= read
    assert max(read) < program.first_result + len(program.code)


def choice(condition, a, b):
    return sympy.Piecewise((a, condition), (b, True))


def curve(a):
    lines = [
        YS[i] + (YS[i + 1] - YS[i]) / (XS[i + 1] - XS[i]) * (a - XS[i]) for i in range(len(XS) - 1)
    ]
    return choice(a < XS[1], lines[0], choice(a < XS[2], lines[1], lines[2]))


# Each is our text beside SymPy's meaning, and is defined for all real a and b.
FORMS = {
    "{a} + {b}": lambda a, b: a + b,
    "{a} - {b}": lambda a, b: a - b,
    "-{a} - {b}": lambda a, b: -a - b,
    "{a} * {b}": lambda a, b: a * b,
    "-{a} * {b}": lambda a, b: -a * b,
    "{a} / (2 + sin({b}))": lambda a, b: a / (2 + sympy.sin(b)),
    "{a}^2": lambda a, b: a**2,
    "tanh({a})**5": lambda a, b: sympy.tanh(a) ** 5,
    "(1 + {a}^2)^-2": lambda a, b: (1 + a**2) ** -2,
    "(1 + {a}^2)^0.7": lambda a, b: (1 + a**2) ** 0.7,
    "(2 + cos({a}))^sin({b})": lambda a, b: (2 + sympy.cos(a)) ** sympy.sin(b),
    "2^cos({a})": lambda a, b: 2 ** sympy.cos(a),
    "sqrt(1 + {a}^2)": lambda a, b: sympy.sqrt(1 + a**2),
    "exp(sin({a}))": lambda a, b: sympy.exp(sympy.sin(a)),
    "log(2 + cos({a}))": lambda a, b: sympy.log(2 + sympy.cos(a)),
    "tan(sin({a}))": lambda a, b: sympy.tan(sympy.sin(a)),
    "asin(sin({a}) / 2)": lambda a, b: sympy.asin(sympy.sin(a) / 2),
    "acos(cos({a}) / 2)": lambda a, b: sympy.acos(sympy.cos(a) / 2),
    "atan({a})": lambda a, b: sympy.atan(a),
    "atan2({a} + 0.01, {b} + 0.02)": lambda a, b: sympy.atan2(a + 0.01, b + 0.02),
    "hypot({a}, -{b}, 0.5)": lambda a, b: sympy.sqrt(a**2 + b**2 + 0.25),
    "abs({a})": lambda a, b: choice(a < 0, -a, a),
    "min({a}, {b})": lambda a, b: choice(a < b, a, b),
    "max({a}, {b})": lambda a, b: choice(a > b, a, b),
    "interp({a}, xs, ys)": lambda a, b: curve(a),
}


def random_definitions(chance, count):
    """Texts that build on each other, and SymPy's meaning of each in the names that it uses."""
    names = [*map(str, VARIABLES), "k"]
    texts = {}
    meanings = {}
    for number in range(count):
        form = chance.choice(list(FORMS))
        a = chance.choice(names[-3:])
        b = chance.choice(names)
        texts[f"d{number}"] = form.format(a=a, b=b)
        meanings[f"d{number}"] = FORMS[form](*sympy.symbols([a, b], real=True))
        names.append(f"d{number}")
    return texts, meanings


def by_sympy(meanings, point):
    """Each name's value and gradient, by SymPy's derivatives and the chain rule."""
    values = dict(zip(map(str, VARIABLES), point, strict=True)) | {"k": 2.5}
    gradients = dict(zip(values, np.eye(5, 4), strict=True))
    for name, meaning in meanings.items():
        here = {symbol: values[str(symbol)] for symbol in meaning.free_symbols}
        values[name] = float(meaning.xreplace(here))
        gradients[name] = np.zeros(4)
        for symbol in here:
            gradients[name] += float(meaning.diff(symbol).xreplace(here)) * gradients[str(symbol)]
    return values, gradients


@pytest.mark.parametrize("seeds", [range(12), long(range(12, 400))])
def test_values_and_derivatives_are_sympys(seeds):
    for seed in seeds:
        chance = random.Random(seed)
        texts, meanings = random_definitions(chance, 12)
        rows = chance.sample(list(texts), 4)
        program = program_of(*rows, **texts)
        assert_well_formed(program)
        point = np.array([chance.uniform(-2, 2) for _ in VARIABLES])
        values, entries = program.evaluate(point[:3], point[3:])
        right_values, gradients = by_sympy(meanings, point.tolist())
        close = {"rtol": 1e-10, "atol": 1e-12, "err_msg": str(texts)}
        np.testing.assert_allclose(values, [right_values[row] for row in rows], **close)
        np.testing.assert_allclose(program.jacobian(entries), [gradients[r] for r in rows], **close)


@pytest.mark.parametrize("form", FORMS)
def test_each_function_in_a_batch_and_in_single_precision(form):
    program = program_of(form.format(a="x", b="u"), "3", "y")
    meaning = FORMS[form](VARIABLES[0], VARIABLES[3])
    points = np.random.default_rng(0).uniform(-2, 4, (6, 4))
    values, entries = program.evaluate(points[:, :3], points[:, 3:])
    for point, row, jacobian in zip(points, values, program.jacobian(entries), strict=True):
        right_values, gradients = by_sympy({"row": meaning}, point.tolist())
        np.testing.assert_allclose(row, [right_values["row"], 3, point[1]], rtol=1e-12)
        np.testing.assert_allclose(jacobian[0], gradients["row"], rtol=1e-10, atol=1e-14)

    singles = points.astype(np.float32)
    for x in (singles, singles[0]):
        rough = program.evaluate(x[..., :3], x[..., 3:])
        assert rough.values.dtype == rough.entries.dtype == np.float32
        np.testing.assert_allclose(np.atleast_2d(rough.values)[0], values[0], rtol=1e-5)
    alone = program.evaluate(points[:, :3], points[0, 3:], with_derivatives=False)
    assert alone.values[0].tolist() == values[0].tolist()
    assert alone.entries.shape == (6, 0)


def test_sympys_own_text_is_read():
    x, y, z, u = VARIABLES
    meaning = sympy.Max(x, y, 1) * abs(z) ** sympy.Rational(3, 2) - sympy.Min(u, 2) / sympy.pi
    value, _ = at(str(meaning), 2, 3, -4, 1)
    assert value == pytest.approx(3 * 8 - 1 / math.pi)


@pytest.mark.parametrize(
    "text",
    [
        *("-x**2", "2**-x", "x**y**z", "-2**2", "x - y - z", "x / y / z", "x / y * z", "x - -y"),
        *("+x * -y", "1e-3 * x + .5 + 2. + 1E2", "(x + y) * (z - (x - y))", "x ** 0 + 0 ** 2"),
        *("-x / -y", "0 - x - (0 - y)", "-(x - y) ** 3", "x ** -y * z", "x ** 17 / x ** 16"),
    ],
)
def test_precedence_is_that_of_python(text):
    right = eval(text, {"x": 1.5, "y": 0.75, "z": 2.25})
    assert at(text, 1.5, 0.75, 2.25)[0] == pytest.approx(right, rel=1e-14)
    assert at(text.replace("**", "^"), 1.5, 0.75, 2.25)[0] == pytest.approx(right, rel=1e-14)


def test_typeset_signs_are_read():
    assert at("\u2212x \u00d7 y \u2013 2\u00b7z", 2, 3, 4)[0] == -14


def test_a_curve_runs_on_past_its_ends():
    assert at("interp(x, xs, ys)", -2) == (pytest.approx(4.4), [-2.4, 0, 0, 0])
    assert at("interp(x, xs, ys)", 1) == (0.5, [0.125, 0, 0, 0])
    assert at("interp(x, xs, ys)", 5) == (1, [0.125, 0, 0, 0])
    assert at("interp(x, [0, k], [1, -k]) + interp(1, xs, ys) + dt", 2.5)[0] == pytest.approx(-1.9)


@pytest.mark.parametrize(
    ("text", "x", "slope"),
    [
        ("x * hypot(x, y)", 0, 0),  # drag at rest
        ("k * x * sqrt(x^2 + y^2 + z^2)", 0, 0),
        ("x * abs(x)", 0, 0),
        ("sqrt(max(x, 0))", -1, 0),  # an empty tank
        ("sqrt(2 * k * max(x - y, 0))", -1, 0),
        ("max(x, 0)^1.5", -1, 0),
        ("asin(min(x, 1))", 2, 0),
        ("x / max(hypot(x, y), 0.5)", 0, 2),
        ("max(x, 0)", 0, 1),
    ],
)
def test_a_guarded_root_has_a_derivative(text, x, slope):
    assert at(text, x)[1] == [slope, 0, 0, 0]


@pytest.mark.parametrize("text", ["hypot(x, y)", "2 * sqrt(x^2 + y^2) + z", "atan2(y, x)"])
def test_a_range_has_no_derivative_at_its_beacon(text):
    value, slopes = at(text)
    assert value == 0
    assert not np.isfinite(slopes[:2]).any()


@pytest.mark.parametrize(
    "text", ["min(log(x), 1)", "min(1, log(x))", "max(log(x), 1)", "interp(log(x), xs, ys)"]
)
def test_what_is_undefined_is_not_hidden(text):
    assert math.isnan(at(text, -1)[0])


def test_nested_definitions_cost_in_proportion():
    """Written out, the last of these would have 2^200 terms."""
    texts = {"d0": "x * y"} | {f"d{i + 1}": f"sin(d{i}) * cos(d{i} + z)" for i in range(200)}
    assert len(program_of("d200", **texts).code) < 200 * 14


def test_the_navigator_is_short_and_survives_a_pickle():
    (program,) = example("navigator").equations.motion
    assert len(program.code) <= 101
    x = np.linspace(0, 1, 15)
    before = program.evaluate(x, x[:6])
    np.testing.assert_equal(pickle.loads(pickle.dumps(program)).evaluate(x, x[:6]), before)


@pytest.mark.parametrize(
    ("text", "character", "cause"),
    [
        ("x + cos(kk)", 9, "unknown name 'kk'; did you mean 'k'?"),
        ("2 * arctan(x)", 5, "unknown function 'arctan'; did you mean 'atan'?"),
        ("2x", 2, "expected an operator such as *, found 'x'"),
        ("(x + y", 7, "expected ')', found the end"),
        ("x +", 4, "expected a number, a name or (, found the end"),
        ("", 1, "expected a number, a name or (, found the end"),
        ("x < 1", 3, "found '<'"),
        ("x.real", 2, "found '.'"),
        ("__import__('os')", 1, "unknown function '__import__'"),
        ("x; y", 2, "found ';'"),
        ("sin(x, y)", 1, "sin takes 1 argument, found 2"),
        ("atan2(x)", 1, "atan2 takes 2 arguments"),
        ("max(x)", 1, "max takes 2 arguments or more"),
        ("x / (k - 2.5)", 3, "divides by 0"),
        ("x + sqrt(-k)", 5, "not finite"),
        ("x * 1e999", 5, "not finite"),
        ("9^9^9^9", 4, "not finite"),
        ("(-2)^x", 5, "needs a positive base"),
        ("x * xs", 5, "'xs' is a list"),
        ("interp(x, k, ys)", 11, "needs a list here"),
        ("interp(x, ys, xs)", 1, "xs must rise, but 2 is followed by -1"),
        ("interp(x, xs, [1, 2])", 1, "as many xs as ys"),
        ("interp(x, [0, y], [1, 2])", 11, "must be constant"),
    ],
)
def test_an_error_points_at_its_place(text, character, cause):
    with pytest.raises(InputError) as raised:
        program_of(text)
    assert str(raised.value).startswith(f'row = "{text}", character {character}: ')
    assert cause in str(raised.value)


def test_an_error_in_a_long_text_quotes_its_surroundings():
    with pytest.raises(InputError, match=r'"\.\.\..{25,35}oops.{20,30}\.\.\.", character 401'):
        program_of("x + " * 100 + "oops" + " + y" * 100)


def series(term, count):
    return "+".join(term.format(i=i + 2) for i in range(count))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"measurement": {"y": "x+" * 10_000 + "x"}}, "an expression may have 20,000"),
        ({"measurement": {"y": "(" * 5000 + "x" + ")" * 5000}}, "nested over 50 deep"),
        ({"measurement": {"y": "sin(" * 51 + "x" + ")" * 51}}, "nested over 50 deep"),
        ({"measurement": {"y": "-" * 5000 + "x"}}, "nested over 50 deep"),
        ({"measurement": {"y": "x^" * 5000 + "x"}}, "nested over 50 deep"),
        ({"define": {f"d{i}": "x" for i in range(1001)}}, "at most 1,000 entries"),
        ({"constants": {"xs": list(range(10_001))}}, "a list of at most 10,000"),
        long({"define": {f"d{i}": series("x", 9000) for i in range(1000)}}, "too large"),
        long(
            {
                "define": {f"d{i}": series(f"sin({{i}}*x+{i})", 1000) for i in range(4)},
                "measurement": {"y": "d0 + d1 + d2 + d3"},
            },
            "the limit is 20,000",
        ),
    ],
)
def test_the_limits(keys, cause):
    plain = {"A": 1, "Q": 1, "R": 1, "initial_covariance": 1, "measurement": {"y": "x"}}
    with pytest.raises(InputError, match=cause):
        make_model(states=["x"], **plain | keys)


def test_what_is_just_within_the_limits_is_read():
    assert at("sin(" * 50 + "x" + ")" * 50)[1][0] == 1
    assert at(series("x", 3000), 1) == (3000, [3000, 0, 0, 0])


WORDS = [
    *"xyzuk()(),+-*/^[]. '\\#;=%\u00e9\u0663\u00b2",
    *("**", "xs", "ys", "pi", "dt", "0", "1", "0.5", "1e308", "1e-320", "1e", "nan", "inf"),
    *("sin(", "sqrt(", "log(", "hypot(", "max(", "atan2(", "interp(", "lambda", "__class__"),
]


@pytest.mark.parametrize("seeds", [range(600), long(range(600, 40_000))])
def test_damaged_text_is_refused_or_gives_a_sound_program(seeds):
    outcomes = Counter()
    for seed in seeds:
        chance = random.Random(seed)
        text = "x"
        for _ in range(chance.randrange(4)):
            other = chance.choice(["y", "u", "0", "1", "-1", "1e308", "1e-320", text])
            text = chance.choice(list(FORMS)).format(a=f"({text})", b=f"({other})")
        words = re.findall(r"\w+|.", text)
        for _ in range(chance.randrange(3)):
            place = chance.randrange(len(words) + 1)
            words[place : place + chance.randrange(2)] = chance.choices(
                WORDS, k=chance.randrange(3)
            )
        try:
            program = program_of("".join(words))
        except InputError:
            outcomes["refused"] += 1
            continue
        outcomes["read"] += 1
        assert_well_formed(program)
        points = np.array([[0, 0, 0, 0], [1, -1, 1e300, np.inf], [np.nan, 2, 3, 0.5]])
        batch = program.evaluate(points[:, :3], points[:, 3:])
        for point, values, entries in zip(points, *batch, strict=True):
            alone = program.evaluate(point[:3], point[3:])
            np.testing.assert_allclose(np.concatenate(alone), [*values, *entries], rtol=1e-9)
    assert min(outcomes["read"], outcomes["refused"]) > len(seeds) / 4
