"""Monte Carlo verification, and a table on a plant that differs from its model."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import reference
from jumpfilter.gains_store import (
    InputError,
    compile_table,
    load_model,
    load_table,
    save_model,
    save_table,
)
from jumpfilter.node.estimator.runner import Runner
from jumpfilter.sim import verify
from support import (
    CONSTANT_VELOCITY,
    EXAMPLES,
    default_table,
    example,
    long,
    lossy,
    packet_loss,
    random_model,
)

QUICK = ("--steps", 50_000)


@pytest.mark.once
@pytest.mark.long
def test_a_right_table_agrees_in_its_trie_and_its_steady_part(cli):
    save_table(
        compile_table(random_model(0, q=1, partial=True), clusters="1,2|3", horizon=3, memory=1),
        "t",
    )
    report = cli("verify", "t", *QUICK, "--json", "--plot", "v.png").json
    assert report["agrees"]
    for part in ("trie", "steady"):
        assert report[part]["nees"]["predicted"] == pytest.approx(3)
        assert report[part]["mse"]["high"] < 1.2 * report[part]["mse"]["predicted"]
    assert Path("v.png").stat().st_size
    assert (
        cli("verify", "t", *QUICK, "--json").json
        == report
        != cli("verify", "t", *QUICK, "--json", "--seed", 1).json
    )


@pytest.mark.parametrize("field", ["M", long("Z"), long("steady_mse")])
@pytest.mark.once
def test_a_wrong_table_exits_1(cli, field):
    table = compile_table(example("paper"), memory=1)
    save_table(replace(table, **{field: getattr(table, field) * (3 if field == "M" else 1.1)}), "t")
    outcome = cli("verify", "t", *QUICK)
    assert outcome.status == 1
    assert "DISAGREES" in outcome.out


@pytest.mark.long
@pytest.mark.parametrize(
    "options", [{"memory": 1}, {"clusters": "one", "horizon": 10, "finite": True}]
)
@pytest.mark.once
def test_heavy_tails_widen_the_band_and_raise_no_false_alarm(cli, options):
    save_table(compile_table(example("paper_scaled"), **options), "t")
    for seed in range(5):
        report = cli("verify", "t", "--steps", 20_000, "--seed", seed, "--json").json
        assert report["agrees"]
    if "finite" in options:
        assert report["trie"]["mse"]["heavy_tailed"]


@pytest.mark.long
@pytest.mark.once
def test_a_plant_at_the_edge_of_stability_raises_no_false_alarm(cli):
    save_table(compile_table(packet_loss(0.37), memory=3), "t")
    assert [cli("verify", "t", *QUICK, "--seed", seed).status for seed in range(5)] == [0] * 5


@pytest.mark.once
def test_another_plant_gets_its_exact_error(cli, table_file):
    text = (EXAMPLES / "burst.toml").read_text()
    Path("plant.toml").write_text(
        text.replace("R = 0.25", "R = 1").replace("[0.95, 0.05]", "[0.8, 0.2]")
    )
    report = cli("verify", table_file("burst"), "--plant", "plant.toml", *QUICK, "--json").json
    exact = reference.steady_mse(load_table(table_file("burst")), load_model("plant.toml"))
    assert report["steady_mse"] == pytest.approx(exact, rel=1e-8)
    assert report["steady"]["nis"]["measured"] > 1.5
    Path("plant.toml").write_text(text.replace("[[1, 0.1]", "[[1, 0.2]"))
    cli("verify", table_file("burst"), "--plant", "plant.toml").refused("differs", "in A")


@pytest.mark.once
def test_a_plant_that_loses_too_much_is_unstable(cli):
    save_table(compile_table(packet_loss(0.8), memory=0), "t")
    save_model(packet_loss(0.3), "plant.toml")
    outcome = cli("verify", "t", "--plant", "plant.toml")
    assert outcome.status == 1
    assert "not stable" in outcome.out


@pytest.mark.parametrize(("name", "jumps"), [("parked", 1), long("rocket", 5), long("odometry", 2)])
@pytest.mark.once
def test_the_default_estimator_is_honest_through_every_jump(name, jumps):
    result = verify(default_table(name), steps=200_000)
    assert (result.agrees, result.sd.honest, result.sd.jumps) == (True, True, jumps)
    assert result.sd.overconfident.limit < 2


@pytest.mark.long
@pytest.mark.once
def test_one_way_branches_and_the_rarest_jumps_are_all_made():
    transition = [[0.9, 0.1 - 2e-12, 1e-12, 1e-12], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    model = random_model(0, modes=4, transition=transition, initial_mode=[1, 0, 0, 0])
    assert verify(compile_table(model, memory=1), steps=20_000).sd.jumps == 4


@pytest.mark.long
@pytest.mark.once
def test_an_estimator_that_stays_on_the_table_as_it_parks_fails(cli, monkeypatch):
    """As the first release's did. The table's own long-run figures are all in order."""
    monkeypatch.setattr("jumpfilter.sim.checks.honesty.Runner", partial(Runner, table_only=True))
    save_table(table := default_table("parked"), "t")
    result = verify(table, steps=100_000)
    assert all(check.agrees for check in result.steady.values())
    worst = result.sd.overconfident
    assert (worst.mode, worst.after) == ("parked", "moving")
    assert worst.ratio == pytest.approx(1.27 / 0.0316, rel=0.2)
    outcome = cli("verify", "t", *QUICK)
    assert outcome.status == 1
    assert "DISHONEST" in outcome.out


@pytest.mark.long
@pytest.mark.once
def test_an_sd_that_is_too_large_is_seen_too_but_only_reported_for_another_plant():
    table = compile_table(lossy(0.05, 0.2, **CONSTANT_VELOCITY, R=1), memory=2)
    calm = {key: np.array(CONSTANT_VELOCITY[key]) / 9 for key in ("Q", "initial_covariance")}
    result = verify(table, lossy(0.05, 0.2, **CONSTANT_VELOCITY | calm, R=1 / 9), steps=50_000)
    assert (result.agrees, result.sd.honest) == (True, False)
    assert result.sd.cautious.ratio > 3 > 1 > result.sd.overconfident.ratio


@pytest.mark.long
@pytest.mark.once
def test_an_error_that_dies_out_altogether_raises_no_false_alarm():
    model = lossy(0.05, 0.2, **CONSTANT_VELOCITY | {"Q": np.zeros((2, 2))}, R=1)
    assert verify(compile_table(model), steps=50_000).agrees


@pytest.mark.parametrize("keys", [{"steps": 5}, {"steps": 1e5 + 0.5}, {"seed": -1}, {"plant": "m"}])
@pytest.mark.once
def test_bad_arguments(keys):
    with pytest.raises(InputError):
        verify(compile_table(example("burst"), memory=0), **keys)


@pytest.mark.once
def test_inferring_the_modes_beats_holding_them(cli, table_file):
    report = cli("verify", table_file("gnss"), "--steps", 20_000, "--infer-mode", "--json").json
    inferred = report["inferred"]
    assert inferred["kalman_mse"] < inferred["mse"] < inferred["held_mse"]


@pytest.mark.long
@pytest.mark.once
def test_the_cost_of_not_knowing_the_modes(cli, table_file):
    words = ("verify", table_file("gnss"), "--steps", 200_000, "--json")
    none, some = (
        cli(*words, *more).json["inferred"] for more in (["--infer-mode"], ["--hide-modes", 0.2])
    )
    assert 1.01 * none["kalman_mse"] < none["mse"] < 1.15 * none["kalman_mse"] < none["held_mse"]
    assert some["mse"] == pytest.approx(some["kalman_mse"], rel=0.02)
    assert (none["modes_right"], some["modes_right"]) == pytest.approx((0.92, 0.99), abs=0.015)
