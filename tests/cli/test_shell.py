"""The commands inside a shell's redirections, and the demo."""

import os
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
from jumpfilter.gains_store import compile_table, load_table
from jumpfilter.node.estimator.runner import Prior, Runner
from jumpfilter.sim.checks.expectations import expect_path
from jumpfilter.sim.checks.runs import Noises, held_at_zero
from rig import COMMAND
from support import EXAMPLES, random_model

pytestmark = pytest.mark.once

BURST = EXAMPLES / "burst.toml"


def shell(line):
    command = line.replace("JF", shlex.join(COMMAND)).replace("MODEL", shlex.quote(str(BURST)))
    return subprocess.run(["sh", "-c", command], capture_output=True, text=True)


@pytest.mark.long
def test_a_redirected_file_is_appended_to_and_gets_no_report(cli):
    cli("sim", BURST, "-o", "log.csv", "--steps", 50)
    cli("replay", BURST, "log.csv", "-o", "one.csv")
    Path("all.csv").write_text("mine\n")
    os.symlink("/dev/fd/3", "link")
    first = shell("JF replay MODEL log.csv -o /dev/stdout >> all.csv")
    shell("{ JF replay MODEL log.csv -o link; echo end >&3; } 3>> all.csv")
    expected = "mine\n" + 2 * Path("one.csv").read_text() + "end\n"
    assert (Path("all.csv").read_text(), "on the table" in first.stderr) == (expected, True)

    Path("log.csv").write_text(Path("log.csv").read_text() + "50,5,nope,1,1,1\n51,5.1,lost,,1,1\n")
    assert shell("JF replay MODEL log.csv -o /dev/stdout >> all.csv").returncode == 2
    assert Path("all.csv").read_text() == expected
    shell("JF compile MODEL --memory 1 -o /dev/stdout > t.gains")
    assert load_table("t.gains").model.name == "burst"


@pytest.mark.long
def test_the_prediction_for_a_path_agrees_with_simulation():
    table = held_at_zero(compile_table(random_model(0, partial=True, radius=1.2), memory=0))
    model, random, means = table.model, np.random.default_rng(0), []
    modes, estimator = random.integers(3, size=40, dtype=np.int32), Runner(table)
    for _ in range(3000):
        estimator.start(Prior(np.sqrt(2) * random.standard_normal(3), model.initial_covariance))
        out = (noise := Noises(model, random).along(modes)).run(estimator)
        means.append(((out.x_next - noise.w)[5:] ** 2).sum(axis=1).mean())
    squares, spread = expect_path(model, modes, out.cov, 5)
    assert np.mean(means) == pytest.approx(squares.mean(), abs=4 * spread / np.sqrt(3000))
    assert np.std(means) == pytest.approx(spread, rel=0.07)


@pytest.mark.long
def test_the_demo_agrees_with_its_prediction_and_draws_it(cli):
    shown = cli("demo", "--steps", 2000, "--plot", "demo.png").out
    assert "which agrees" in shown
    assert Path("demo.png").stat().st_size
    cli("demo", "--plot", "demo.txt").refused(".png")
