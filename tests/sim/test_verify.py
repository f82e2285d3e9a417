"""Monte Carlo verification, and a table on a plant that differs from its model."""

from dataclasses import replace
from pathlib import Path

import pytest
import reference
from jumpfilter.gains_store import compile_table, load_model, load_table, save_model, save_table
from support import EXAMPLES, example, packet_loss, random_model

QUICK = ("--steps", 50_000)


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


@pytest.mark.parametrize("field", ["M", "Z", "steady_mse"])
@pytest.mark.once
def test_a_wrong_table_exits_1(cli, field):
    table = compile_table(example("paper"), memory=1)
    save_table(replace(table, **{field: getattr(table, field) * (3 if field == "M" else 1.1)}), "t")
    outcome = cli("verify", "t", *QUICK)
    assert outcome.status == 1
    assert "DISAGREES" in outcome.out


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


@pytest.mark.once
def test_a_plant_at_the_edge_of_stability_raises_no_false_alarm(cli):
    save_table(compile_table(packet_loss(0.37), memory=3), "t")
    assert [cli("verify", "t", *QUICK, "--seed", seed).status for seed in range(5)] == [0] * 5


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
