"""Exported filters whose equations are not affine, or whose states are angles."""

import ctypes
import subprocess
from pathlib import Path

import numpy as np
import pytest
from curved import cart, cart_log, every_operation, nearly_affine, rough_log, wrap
from exporting import LANGUAGES, Exported, as_exported, export, run_example
from jumpfilter.gains_store import load_model, make_model
from jumpfilter.node import Estimator
from support import ROOT, long

pytestmark = pytest.mark.once


@pytest.mark.parametrize(
    ("language", "dtype", "tolerance"), [("c", np.float64, 1e-12), long("c++", np.float32, 2e-3)]
)
@pytest.mark.parametrize("continuous", [True, long(False)])
def test_every_step_agrees_with_python(cli, continuous, language, dtype, tolerance):
    model = nearly_affine(0.4)
    if continuous:
        motion = {"p": "v", "v": "a - 4 * sin(p) - v * abs(v)"}
        model = make_model(**{**model.written, "continuous": True, "motion": motion})
    export(cli, model, "--name", "f", "--infer-mode", *["--float32"] * (dtype == np.float32))
    ours = Exported(2, dtype, 5, language)
    python = Estimator(model, 5, infer_mode=True)
    modes, ys, us, _, _ = rough_log(100, seed=3)
    seen = 0
    for k, mode in enumerate(modes):
        if k % 30 == 29:
            python.skip("free", k)
            assert ours.call("f_skip", 0, k) == 0
        flags, out = ours.step(-1 if mode is None else model.mode_index(mode), ys[k], us[k])
        estimate = python.step(mode, ys[k], us[k])
        estimate.flags = tuple(flag for flag in estimate.flags if flag != "inferred")
        assert flags == as_exported(estimate)[0]
        np.testing.assert_allclose(out, as_exported(estimate)[1], tolerance, tolerance)
        seen |= flags
    assert seen & 2


@pytest.mark.long
@pytest.mark.parametrize("precision", [[], ["--float32"]])
def test_every_operation_is_printed_and_no_text_of_the_users(cli, precision):
    export(cli, every_operation(), "--name", "f", *precision)
    source = Path("out/f_filter.c").read_text()
    assert "interp(" not in source
    assert "y^3" not in source
    dtype = np.float32 if precision else np.float64
    ours = Exported(2, dtype, 0)
    for x in np.random.default_rng(0).normal(size=(30, 2)) * 1.5:
        python = Estimator(every_operation())
        python.reset(x=x)
        ours.reset(0)
        ours.call("f_set_prior", x, None)
        _, out = ours.step(0, [1, 2, 3])
        tolerance = 1e-3 if precision else 1e-12
        np.testing.assert_allclose(
            out, as_exported(python.step(None, [1, 2, 3]))[1], tolerance, tolerance
        )


def test_an_undefined_output_is_flagged(cli):
    export(cli, cart(initial_state={"x": 8, "y": 3}), "--name", "f")
    flags, out = Exported(3, np.float64, 0).step(0, cart_log(1)[1][0])
    assert flags == 2048 | 1
    assert out[:3].tolist() == [8, 3, 0]


@pytest.mark.long
@pytest.mark.parametrize("precision", [[], ["--float32"]])
@pytest.mark.parametrize("name", ["rover", "anchors", "battery", "navigator"])
def test_an_example_passes_its_self_test_in_the_memory_that_was_reported(cli, name, precision):
    report = export(cli, load_model(ROOT / "examples" / f"{name}.toml"), "--name", "f", *precision)
    assert run_example("c", "-lm").stdout.endswith("0 steps failed\n")
    Path("size.c").write_text(
        '#include "out/f_filter.h"\n'
        "int size(void) { return sizeof(f_filter) + sizeof(f_estimate); }\n"
    )
    subprocess.run(["cc", "-shared", "size.c", "-o", "size.so"], check=True)
    assert ctypes.CDLL(str(Path("size.so").resolve())).size() == report["ram_bytes"]


SPIN = """
#include <math.h>
#include <stdio.h>
#include "out/f_filter.h"
int main(void)
{
    static f_filter filter;
    f_estimate estimate;
    f_reset(&filter, 0);
    for (long k = 0; k <= 3600000; k++) {
        const f_real y = (f_real)remainder(0.314 * (double)k, 6.283185307179586);
        if (f_step(&filter, 0, &y, 0, &estimate)) return 1;
    }
    printf("%g %g %g %g", estimate.x[0], estimate.x[1], estimate.sd[0], estimate.sd[1]);
    return 0;
}
"""


@pytest.mark.long
def test_an_angle_that_spins_for_an_hour_keeps_its_digits_in_single_precision(cli):
    motor = make_model(
        continuous=True,
        dt=0.001,
        states=["angle", "speed"],
        angle_states=["angle"],
        initial_state=[0, 314],
        initial_covariance=np.diag([1, 100]),
        A=[[0, 1], [0, 0]],
        C=[[1, 0]],
        Q=np.diag([0, 1]),
        R=4e-6,
    )
    export(cli, motor, "--name", "f", "--float32")
    Path("spin.c").write_text(SPIN)
    subprocess.run(
        [*LANGUAGES["c"], "-O1", "spin.c", "out/f_filter.c", "-o", "spin", "-lm"], check=True
    )
    angle, speed, angle_sd, speed_sd = map(float, subprocess.check_output(["./spin"]).split())
    assert abs(angle - wrap(0.314 * 3_600_000)) < 0.1 * angle_sd
    assert abs(speed - 314) < 0.1 * speed_sd
