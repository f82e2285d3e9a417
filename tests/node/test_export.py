"""Exported C: compiled strictly, as C and as C++, and compared with Python at every step."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import reference
from exporting import LANGUAGES, NO_STEP, Exported, as_exported, export, run_example
from jumpfilter.gains_store import compile_table, load_table, save_model
from jumpfilter.node import Estimator
from jumpfilter.node.estimator.design import prepare
from jumpfilter.node.estimator.export.sources import TEST_GATE
from jumpfilter.node.estimator.export.target import Target
from jumpfilter.sim.checks.vectors import make_vectors
from support import case, example, long, random_model, sensed, sensor_model

pytestmark = [
    pytest.mark.once,
    pytest.mark.skipif(not shutil.which("c++"), reason="needs a C and a C++ compiler"),
]


DOUBLE_IN_C = ("c", np.float64, 9, 1e-12)
SINGLE_IN_CPP = ("c++", np.float32, 3, 2e-5)


@pytest.mark.parametrize(
    ("language", "dtype", "n", "tolerance", "use"),
    [
        (*DOUBLE_IN_C, "table"),
        long(*DOUBLE_IN_C, "table_only"),
        long(*DOUBLE_IN_C, "model"),
        long(*SINGLE_IN_CPP, "table"),
        long(*SINGLE_IN_CPP, "table_only"),
        long(*SINGLE_IN_CPP, "model"),
    ],
)
def test_every_step_agrees_with_python(cli, use, language, dtype, n, tolerance):
    model = random_model(0, n=n, q=2, partial=True, shifts=True, angles=["y1"])
    only = use == "table_only"
    table = model if use == "model" else compile_table(model, horizon=2, memory=3)
    options = ["--float32"] * (dtype == np.float32) + ["--table-only"] * only
    export(cli, table, "--name", "f", "--gate", "99.99%", "--patience", 4, *options)
    assert run_example(language).stdout.endswith("0 steps failed\n")
    modes, _, ys, us = reference.simulate(model, 500, seed=1)
    ys[::17, 1], ys[::29, 1], ys[300:320, 1] = np.nan, 100, 60
    gate = float(re.search(r"F_GATE ([\d.]+)", Path("out/f_filter.h").read_text())[1])
    ours, seen, sources = Exported(n, dtype, gate, language, "-O2"), 0, set()
    python = Estimator(table, "99.99%", patience=4, table_only=only)
    for k, mode in enumerate(modes):
        y, u = None if k % 31 == 0 else ys[k], None if k % 7 == 0 else us[k]
        u_prev = us[k - 1] if k % 5 == 0 else None
        if k % 97 == 96 and not only:
            python.skip("2", k * k)
            assert ours.call("f_skip", 1, k * k) == 0
        flags, out = ours.step(model.mode_index(mode), y, u_prev, u)
        expected = python.step(mode, y, u_prev, u=u)
        assert flags & ~(16 * only) == as_exported(expected)[0]
        np.testing.assert_allclose(out, as_exported(expected)[1], rtol=tolerance, atol=tolerance)
        seen, sources = seen | flags, sources | {expected.source}
    assert seen & 131 == (3 if only else 131)
    assert len(sources) == 1 + (use == "table")


@pytest.mark.long
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_tight_and_wide_priors(cli, dtype, tolerance):
    model, random = case("wide_prior"), np.random.default_rng(0)
    export(
        cli, compile_table(model, horizon=3), "--name", "f", *["--float32"] * (dtype == np.float32)
    )
    ours, ys = Exported(2, dtype, 0), random.normal(size=(6, 1))
    for P in (1e16 * np.eye(2), np.array([[2e-4, 1e-4], [1e-4, 1e-4]])):
        ours.reset(0)
        assert ours.call("f_set_prior", None, P) == 0
        for y, x, cov in zip(ys, *reference.kalman_in_fractions(model, ys, P), strict=True):
            (flags, out), sd = ours.step(0, y), np.sqrt(cov.diagonal())
            assert flags == 0
            np.testing.assert_allclose([(out[:2] - x) / sd, out[4:6] / sd - 1], 0, atol=tolerance)
    for x, P in (([np.nan, 0], None), (None, [[1, 2], [2, 1]]), (None, [[1, 0], [0, np.inf]])):
        assert ours.call("f_set_prior", x, P) == NO_STEP


@pytest.mark.long
@pytest.mark.parametrize("name", ["wide_prior", "constbias", "thermal"])
def test_a_prior_that_the_table_ignores_needs_exact_steps_and_table_only_says_so(cli, name):
    table = compile_table(case(name), memory=0)
    assert "ignores the prior" in export(cli, table, "--table-only")["warnings"][0]
    assert export(cli, table, "--name", "f")["warnings"] == []
    ours, n = Exported(len(table.model.states), np.float64, 5), len(table.model.states)
    for seed in range(10):
        modes, _, ys, us = reference.simulate(table.model, 30, seed)
        ours.reset(5)
        steps = [
            ours.step(table.model.mode_index(j), *row)
            for j, *row in zip(modes, ys, [None] * 30, us, strict=True)
        ]
        x, P, *_ = reference.kalman(table.model, modes, ys, us)
        assert not any(flags for flags, _ in steps)
        assert (np.abs(steps[-1][1][:n] - x[-1]) < 0.1 * np.sqrt(P[-1].diagonal())).all()


def test_table_only_warns_of_jumps_and_is_silent_where_it_is_safe(cli):
    (*_, warning) = export(cli, compile_table(case("parked")), "--table-only")["warnings"]
    assert "after some jumps" in warning
    safe = compile_table(case("wide_prior"), horizon=100)
    assert export(cli, safe, "--table-only")["warnings"] == []
    save_model(safe.model, "model.toml")
    cli("export", "model.toml", "-o", "out", "--table-only").refused("needs a table")


@pytest.mark.long
@pytest.mark.parametrize("options", [[], ["--table-only"], ["--float32"]])
def test_the_self_test_allows_for_rounding_in_a_badly_scaled_model(cli, options):
    export(cli, compile_table(case("dcmotor"), memory=3), *options)
    assert run_example("c").returncode == 0


@pytest.mark.long
@pytest.mark.parametrize("name", ["burst", "gnss", "paper", "paper_scaled", "pendulum", "uwb"])
def test_float32_stays_within_a_tenth_of_an_sd(cli, table_file, name):
    target = Target(load_table(table_file(name)))
    assert cli("export", table_file(name), "-o", "out", "--name", "f", "--float32").status == 0
    vectors, ours = make_vectors(target, 2000), Exported(2, np.float32, TEST_GATE)
    for start, j, y, u, flags, x, sd in zip(*vectors, strict=True):
        if start:
            ours.reset(TEST_GATE)
        found, out = ours.step(int(j), y, u)
        assert found == flags
        assert (np.abs(out[:2] - x) <= 0.1 * sd).all()


@pytest.mark.parametrize("options", [long([]), ["--table-only"], long(["--infer-mode"])])
def test_it_needs_no_library_and_its_ram_is_as_reported(cli, options):
    model = random_model(0, n=9, m=5, q=2, partial=True, shifts=True)
    report = export(cli, compile_table(model, memory=1), "--name", "f", *options)
    for level in ("-O0", "-Os", "-O3"):
        subprocess.run(["cc", level, "-fno-stack-protector", "-c", "out/f_filter.c"], check=True)
        assert subprocess.check_output(["nm", "-u", "f_filter.o"]) == b""
    size = f"sizeof(f_filter) + sizeof(f_estimate) == {report['ram_bytes']}"
    Path("size.c").write_text(f'#include "out/f_filter.h"\n_Static_assert({size}, "");')
    subprocess.run(["cc", "-c", "size.c"], check=True)


@pytest.mark.long
@pytest.mark.parametrize("options", [[], ["--infer-mode"]])
def test_a_single_state_compiles_without_a_warning_when_optimised(cli, options):
    export(cli, compile_table(random_model(0, n=1, m=1), memory=1), "--name", "f", *options)
    subprocess.run(
        [*LANGUAGES["c"], "-O2", "-fno-stack-protector", "-c", "out/f_filter.c"], check=True
    )
    assert subprocess.check_output(["nm", "-u", "f_filter.o"]) == b""


AVR_MAIN = """#include <avr/io.h>
#include <avr/sleep.h>
#include "burst_filter.h"
int main(void) {
    const char *verdict = burst_self_test() ? "failed\\n" : "passed\\n";
    UCSR0B = 1 << TXEN0;
    while (*verdict) { while (!(UCSR0A & 1 << UDRE0)) {} UDR0 = *verdict++; }
    sleep_mode(); /* with interrupts off, this ends the simulation */
}"""


@pytest.mark.skipif(
    not (shutil.which("avr-gcc") and shutil.which("simavr")), reason="needs avr-gcc and simavr"
)
@pytest.mark.parametrize("options", [long([]), ["--table-only"]])
def test_on_an_8_bit_avr(cli, options):
    table, avr = compile_table(example("burst"), memory=3), ["avr-gcc", "-mmcu=atmega1284p", "-Os"]
    export(cli, table, *options)
    refusal = subprocess.run([*avr, "-c", "out/burst_filter.c"], capture_output=True, check=False)
    assert refusal.returncode
    assert b"--float32" in refusal.stderr
    report = export(cli, table, "--float32", *options)

    subprocess.run([*avr, "-std=c99", "-Wall", "-Werror", "-c", "out/burst_filter.c"], check=True)
    sections = subprocess.check_output(["avr-size", "-A", "burst_filter.o"], text=True)
    static = sum(map(int, re.findall(r"^\.(?:data|bss|rodata)\S* +(\d+)", sections, re.M)))
    assert 0 <= report["avr_ram_bytes"] - static - report["ram_bytes"] <= 64
    Path("out/example.c").write_text(AVR_MAIN)
    subprocess.run([*avr, "-std=c99", *Path("out").glob("*.c"), "-o", "firmware"], check=True)
    simulated = ["simavr", "-m", "atmega1284p", "-f", "16000000", "firmware"]
    assert b"passed" in subprocess.check_output(simulated, stderr=subprocess.STDOUT, timeout=60)


def test_bad_calls_change_nothing_and_a_finite_table_ends(cli):
    export(
        cli,
        compile_table(random_model(0, q=1), horizon=2, finite=True),
        "--name",
        "f",
        "--table-only",
    )
    assert run_example("c").returncode == 0
    ours = Exported(3, np.float64, 0)
    before = ours.filter.raw
    assert [ours.step(j, [1, 2], u)[0] for j, u in ((-1, None), (3, None), (0, [np.nan]))] == [
        NO_STEP
    ] * 3
    assert ours.filter.raw == before
    assert [ours.step(0, [1, 2])[0] for _ in range(3)] == [0, 0, NO_STEP]


@pytest.mark.long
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
        np.testing.assert_array_equal(values, prepare(table).gains[..., :5].astype(dtype).ravel())
        assert run_example("c").returncode == 0


@pytest.mark.long
def test_the_reported_float32_loss_is_that_of_the_compiled_code(cli):
    table = compile_table(example("burst"), memory=2)
    reported = export(cli, table, "--float32", "--name", "f")["float32_loss"]
    vectors = make_vectors(Target(table), reported["steps"])
    ours = Exported(2, np.float32, TEST_GATE)
    x = [ours.step(int(j), y)[1][:2] for j, y in zip(vectors.modes, vectors.y, strict=True)]
    assert reported["largest"] == pytest.approx(np.abs(x - vectors.x).max(), rel=0.5)


@pytest.mark.long
@pytest.mark.parametrize("options", [[], ["--table-only"]])
def test_the_self_test_notices_a_wrong_table(cli, options):
    export(cli, compile_table(example("burst"), memory=3), "--float32", *options)
    source = Path("out/burst_filter.c")
    source.write_text(source.read_text().replace(" 0.1f, 1.0f,", " 0.101f, 1.0f,"))
    assert run_example("c").returncode == 1


@pytest.mark.long
@pytest.mark.parametrize("language", LANGUAGES)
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


@pytest.mark.long
@pytest.mark.parametrize("use", ["table", "table_only", "model"])
def test_sensors_are_gated_apart_as_in_python(cli, use):
    model, only = sensor_model(0, pair={"gate": 3, "patience": 2}), use == "table_only"
    table = model if use == "model" else compile_table(model, memory=0)
    export(cli, table, "--name", "f", "--gate", 5, *["--table-only"] * only)
    assert run_example("c").stdout.endswith("0 steps failed\n")
    modes, _, ys, us = sensed(model, 400, seed=1)
    ys[::29, 1] += 100
    ys[300:330, 0] += 60
    ours, python = Exported(3, np.float64, 5), Estimator(table, 5, table_only=only)
    seen = set()
    for k, mode in enumerate(modes):
        sd, out = None if k % 50 or only else [np.nan, 2, np.nan, 0.1], np.zeros(14)
        j, expected = model.mode_index(mode), python.step(mode, ys[k], u=us[k], sd=sd)
        if sd:
            flags = ours.call("f_step_sd", j, ys[k], sd, None, us[k], out)
        else:
            flags = ours.call("f_step_u", j, ys[k], None, us[k], out)
        assert flags & ~(16 * only) == as_exported(expected)[0]
        np.testing.assert_allclose(out[:10], as_exported(expected)[1], atol=1e-11)
        marks = zip(model.sensors, out[13:].view(np.uint8), strict=False)
        assert tuple(sensor.name for sensor, mark in marks if mark) == expected.rejected
        seen.add(expected.rejected)
    assert seen >= {(), ("fast",), ("pair",)}


@pytest.mark.long
@pytest.mark.parametrize(
    ("language", "dtype", "tolerance"), [("c", np.float64, 1e-11), ("c++", np.float32, 2e-4)]
)
def test_modes_are_inferred_as_in_python(cli, language, dtype, tolerance):
    model = random_model(0, 4, q=1, partial=True, shifts=True)
    table, single = compile_table(model, memory=1), ["--float32"] * (dtype == np.float32)
    export(cli, table, "--name", "f", "--infer-mode", "--patience", 3, *single)
    assert run_example(language).stdout.endswith("0 steps failed\n")
    modes, _, ys, us = reference.simulate(model, 200, seed=1)
    ys[::29, 1] += 100
    ys[150:170] += 60
    ours, python = Exported(3, dtype, 5, language), Estimator(table, 5, patience=3, infer_mode=True)
    for k, mode in enumerate(modes):
        if k == 99:
            python.skip("2", 77)
            assert ours.call("f_skip", 1, 77) == 0
        mode, out = mode if k % 40 < 10 else None, np.zeros(15, dtype)
        flags = ours.call(
            "f_step_u", model.mode_index(mode) if mode else -1, ys[k], None, us[k], out
        )
        expected = python.step(mode, ys[k], u=us[k])
        expected.flags = tuple(flag for flag in expected.flags if flag != "inferred")
        assert flags == as_exported(expected)[0]
        wanted = [*as_exported(expected)[1], *expected.probabilities]
        np.testing.assert_allclose(out[:14], wanted, tolerance, tolerance)
