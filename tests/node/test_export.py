"""Exported C: compiled strictly, as C and as C++, and compared with Python at every step."""

import ctypes
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import reference
from jumpfilter.gains_store import compile_table, save_table
from jumpfilter.node import Estimator
from jumpfilter.node.estimator.prepared import prepare
from jumpfilter.sim.vectors import GATE, make_vectors
from support import example, random_model

pytestmark = pytest.mark.skipif(not shutil.which("c++"), reason="needs a C and a C++ compiler")

STRICT = ["-O2", "-Wall", "-Wextra", "-Werror", "-pedantic"]
LANGUAGES = {"c": ["cc", "-std=c99", *STRICT], "c++": ["c++", "-x", "c++", "-std=c++11", *STRICT]}
FLAGS = {"missing": 1, "rejected": 2, "impossible": 4, "outage": 8, "diffuse": 32}
NO_STEP = 64


def export(cli, table, *options):
    save_table(table, "table")
    return cli("export", "table", "-o", "out", "--json", *options).json


def run_example(language):
    subprocess.run([*LANGUAGES[language], *Path("out").glob("*.c"), "-o", "example"], check=True)
    return subprocess.run(["./example"], capture_output=True, text=True, check=False)


class Exported:
    """The filter named f, called through ctypes."""

    def __init__(self, n, dtype, gate, language="c"):
        subprocess.run(
            [*LANGUAGES[language], "-shared", "-fPIC", "out/f_filter.c", "-o", "f.so"], check=True
        )
        self.library, self.n, self.dtype = ctypes.CDLL(str(Path("f.so").resolve())), n, dtype
        self.filter = ctypes.create_string_buffer(4096)
        self.library.f_reset(self.filter, np.ctypeslib.as_ctypes_type(dtype)(gate))

    def step(self, mode, y, u=None):
        out = np.zeros(3 * self.n + 1, self.dtype)
        y, u = (None if v is None else np.array(v, self.dtype) for v in (y, u))
        pointers = [None if v is None else ctypes.c_void_p(v.ctypes.data) for v in (y, u, out)]
        return self.library.f_step(self.filter, mode, *pointers), out


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize(
    ("dtype", "n", "tolerance"), [(np.float64, 9, 1e-12), (np.float32, 3, 2e-5)]
)
def test_every_step_agrees_with_python(cli, language, dtype, n, tolerance):
    model = random_model(0, n=n, q=2, partial=True, angles=["y1"])
    table = compile_table(model, horizon=2, memory=2)
    export(cli, table, "--name", "f", *["--float32"] * (dtype == np.float32))
    assert run_example(language).stdout.endswith("0 steps failed\n")
    modes, _, ys, us = reference.simulate(model, 500, seed=1)
    ys[::17, 1], ys[::29, 1] = np.nan, 100
    ours, python, seen = Exported(n, dtype, 5, language), Estimator(table, 5, table_only=True), 0
    for k, mode in enumerate(modes):
        y, u = None if k % 31 == 0 else ys[k], None if k % 7 == 0 else us[k]
        flags, out = ours.step(model.mode_index(mode), y, u)
        expected = python.step(mode, y, u)
        assert flags & ~16 == sum(FLAGS[flag] for flag in expected.flags)
        wanted = np.hstack([expected.x, expected.x_next, expected.sd, np.nan_to_num(expected.nis)])
        np.testing.assert_allclose(out, wanted, rtol=tolerance, atol=tolerance)
        seen |= flags
    assert seen & 3 == 3


def test_bad_calls_change_nothing_and_a_finite_table_ends(cli):
    export(cli, compile_table(random_model(0, q=1), horizon=2, finite=True), "--name", "f")
    assert run_example("c").returncode == 0
    ours = Exported(3, np.float64, 0)
    before = ours.filter.raw
    assert [ours.step(j, [1, 2], u)[0] for j, u in ((-1, None), (3, None), (0, [np.nan]))] == [
        NO_STEP
    ] * 3
    assert ours.filter.raw == before
    assert [ours.step(0, [1, 2])[0] for _ in range(3)] == [0, 0, NO_STEP]


@pytest.mark.once
def test_it_is_deterministic_and_floats_read_back_exactly(cli):
    table = compile_table(example("paper_scaled"), memory=1)
    for options, dtype in (([], np.float64), (["--float32"], np.float32)):
        report = export(cli, table, *options)
        first = {path: path.read_bytes() for path in Path("out").iterdir()}
        assert export(cli, table, *options) == report
        assert first == {path: path.read_bytes() for path in Path("out").iterdir()}
        text = re.search(
            r"table_gains\[\d+\] = \{(.*?)\}", Path("out/paper_scaled_filter.c").read_text(), re.S
        )
        values = [dtype(word.strip().rstrip("f")) for word in text[1].split(",")]
        np.testing.assert_array_equal(values, prepare(table).gains.astype(dtype).ravel())
        assert run_example("c").returncode == 0


def test_the_reported_float32_loss_is_that_of_the_compiled_code(cli):
    table = compile_table(example("burst"), memory=2)
    reported = export(cli, table, "--float32", "--name", "f")["float32_loss"]
    vectors, ours = make_vectors(table, reported["steps"]), Exported(2, np.float32, GATE)
    x = [ours.step(int(j), y)[1][:2] for j, y in zip(vectors.modes, vectors.y, strict=True)]
    assert reported["largest"] == pytest.approx(np.abs(x - vectors.x).max(), rel=0.5)


@pytest.mark.once
def test_the_self_test_notices_a_wrong_table(cli):
    export(cli, compile_table(example("burst"), memory=0), "--float32")
    source = Path("out/burst_filter.c")
    source.write_text(source.read_text().replace("1.0f, 0.0f, 0.1f", "1.0f, 0.0f, 0.101f"))
    assert run_example("c").returncode == 1


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.once
def test_any_name_becomes_a_safe_identifier_and_comment(cli, language):
    names = {"states": ["a b", "a-b", "*/ #error ??/"], "outputs": ["höhe\\", "高度"]}
    modes = [{"name": name} for name in ("int", "INT", "/* $x")]
    export(cli, compile_table(random_model(0, name="9 */ ../lives", mode=modes, **names), memory=0))
    assert run_example(language).returncode == 0
    assert Path("out/model_9_lives_filter.h").read_text().isascii()


def test_a_users_own_file_is_not_replaced(cli, table_file):
    Path("example.c").write_text("int main;\n")
    cli("export", table_file("burst"), "-o", ".").refused("example.c", "not written by jumpfilter")
    assert [path.name for path in Path().iterdir()] == ["example.c"]
