"""Many runs at once. Each must get what it would get alone."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jumpfilter.gains_store import (
    InputError,
    compile_table,
    load_model,
    load_table,
    make_model,
    save_model,
)
from jumpfilter.logs import fit, read_log, replay
from jumpfilter.sim import simulate
from mcap.reader import make_reader
from support import LOOPBACK, example, long, random_model, rover

pytestmark = pytest.mark.once

FIXTURES = Path(__file__).parents[1] / "fixtures"
WALK = make_model(A=1, C=1, Q=1, R=1, dt=0.1, initial_covariance=1e4, outputs=["z"])


def walks(lengths, seed=0):
    """Trials whose Q is 0.01 and whose R is 0.25, each from its own place."""
    random = np.random.default_rng(seed)
    trials = []
    for steps in lengths:
        x = 30 * random.normal() + np.cumsum(random.normal(0, 0.1, steps))
        trials.append(pd.DataFrame({"t": np.arange(steps) * 0.1, "z": random.normal(x, 0.5)}))
    return trials


def in_one(trials):
    return pd.concat([each.assign(trial=i) for i, each in enumerate(trials)], ignore_index=True)


def assert_as_alone(model, together, trials, **options):
    frame = together.to_frame()
    assert frame.columns[0] == "run"
    assert np.count_nonzero(together.run[1:] != together.run[:-1]) == len(trials) - 1
    for (name, rows), trial in zip(frame.groupby("run", sort=False), trials, strict=True):
        alone = replay(model, trial, **options)
        rows = rows.drop(columns="run").reset_index(drop=True)
        pd.testing.assert_frame_equal(rows, alone.to_frame(), rtol=1e-8, atol=1e-10)
        figures = together.report["runs"][name]
        assert figures["steps"] == alone.report["steps"]
        assert figures["outliers"] == alone.report["outliers"]
        assert figures["rms"] == pytest.approx(alone.report["rms"])


def simulated(model, drop=()):
    """Some are regular. One has lost rows, one is jittered, and one begins late."""
    trials = [simulate(model, 40 + seed, seed=seed).to_frame() for seed in range(6)]
    trials = [trial.drop(columns=["k", *drop]) for trial in trials]
    trials[2] = trials[2].drop(index=[5, 6, 20])
    trials[3]["t"] += np.random.default_rng(0).normal(0, 0.05 * model.dt, len(trials[3]))
    trials[4]["t"] += 1000
    return trials


def switching():
    return random_model(3, q=1, dt=0.1)


@pytest.mark.parametrize(
    ("make", "drop", "options"),
    [
        (switching, [], {"gate": 2}),
        long(switching, ["mode"], {"infer_mode": True}),
        long(lambda: compile_table(example("uwb"), memory=2), [], {"table_only": True}),
        long(lambda: rover(gps={"delay": 0.1}), [], {}),
        long(lambda: example("rover"), [], {"gate": 4}),
        long(lambda: example("pendulum"), [], {}),
    ],
    ids=["modes", "inferred", "table", "sensors", "input sensors", "equations"],
)
def test_each_run_gets_what_it_would_alone(make, drop, options):
    source = make()
    model = getattr(source, "model", source)
    trials = simulated(model, drop)
    options = options | {"smooth": True}

    by_file = replay(source, *trials, each=True, **options)
    by_column = replay(source, in_one(trials), by="trial", **options)
    logs = [read_log(source, trial, infer_mode=bool(drop)) for trial in trials]
    by_log = replay(source, *logs, each=True, **options)

    for result in (by_file, by_column, by_log):
        assert_as_alone(source, result, trials, **options)
    assert by_column.report["messages"] == by_file.report["messages"]
    assert by_column.report["nis"] == pytest.approx(by_file.report["nis"])


def test_runs_may_be_interleaved_with_dates_and_names(tmp_path):
    trials = walks([30, 25, 40])
    for i, trial in enumerate(trials):
        trial["t"] = pd.Timestamp("2024-03-05") + pd.to_timedelta(trial["t"].round(1) + i, "s")
    trials[1] = trials[1].drop(index=7)
    ships = in_one(trials).sort_values("t", kind="stable")
    ships["trial"] = np.array(["Åland", "=Bo", "007"])[ships["trial"]]
    ships.to_csv(tmp_path / "ships.csv", index=False)

    result = replay(WALK, tmp_path / "ships.csv", by="Trial", output=tmp_path / "out.csv")

    assert list(result.report["runs"]) == ["Åland", "=Bo", "007"]
    assert_as_alone(WALK, result, trials)
    assert list(pd.read_csv(tmp_path / "out.csv")["run"].unique()) == ["Åland", "'=Bo", "007"]


def test_a_run_may_be_spread_over_the_files_of_its_sensors():
    model = rover()
    trials = [simulate(model, 60, seed=seed).to_frame()[["t", "speed", "fix"]] for seed in range(3)]
    whole = in_one(trials)
    fixes = (
        whole.drop(columns="speed").dropna().sort_values("trial", ascending=False, kind="stable")
    )
    assert_as_alone(model, replay(model, whole.drop(columns="fix"), fixes, by="trial"), trials)


@pytest.mark.parametrize("options", [{"columns": {"k": "#"}}, {"held": "z"}])
def test_nothing_is_carried_from_one_run_to_the_next(options):
    trials = walks([20, 20, 20])
    trials[1].loc[0, "z"] = trials[0]["z"].iloc[-1]
    result = replay(WALK, in_one(trials), by="trial", **options)
    assert_as_alone(WALK, result, trials, **options)


def test_files_may_each_hold_several_runs():
    trials = walks([20] * 4)
    result = replay(WALK, in_one(trials[:2]), in_one(trials[2:]), each=True, by="trial")
    assert list(result.report["runs"]) == ["frame1/0", "frame1/1", "frame2/0", "frame2/1"]
    assert_as_alone(WALK, result, trials)


@pytest.mark.parametrize("how", ["each", "by"])
def test_one_run_settles_the_step_of_a_continuous_model(how):
    model = make_model(
        continuous=True, A=0, C=1, Q=1, R=1, dt=0.09, outputs=["z"], initial_covariance=9
    )
    trials = walks([30, 30, 30])
    trials[2]["t"] *= 1.1
    if how == "each":
        result = replay(model, *trials, each=True)
    else:
        result = replay(model, in_one(trials), by="trial")
    assert result.model.dt == 0.1
    assert_as_alone(model, result, trials[:2])
    (why,) = result.report["failed_runs"].values()
    assert "a row every 0.11 s" in why


@pytest.mark.long
@pytest.mark.parametrize(("lengths", "by"), [([400, 600, 500], None), ([30] * 40, "trial")])
def test_fit_finds_one_model_for_all(lengths, by):
    trials = walks(lengths)
    result = fit(WALK, in_one(trials), by=by) if by else fit(WALK, *trials, each=True)
    assert result.report["steps"] == sum(lengths)
    assert result.model.Q.item() == pytest.approx(0.01, rel=0.3)
    assert result.model.R.item() == pytest.approx(0.25, rel=0.1)


def test_files_that_look_like_trials_get_a_note():
    def suggests_each(*logs, model=WALK):
        return any("--each" in note for note in replay(model, *logs).report["notes"])

    first, second = walks([40, 60])
    assert suggests_each(first, second)
    assert not suggests_each(first, second.assign(t=second["t"] + 4))
    drive = simulate(rover(), 40).to_frame()
    assert not suggests_each(drive.assign(fix=np.nan), drive.assign(speed=np.nan), model=rover())


def test_a_bad_run_is_named_and_the_others_are_written(cli):
    save_model(WALK, "m.toml")
    trials = walks([20] * 5)
    trials[1] = trials[1].astype(object)
    trials[1].loc[4, "z"] = "broken"
    trials[3]["t"] *= 0.37
    for i, trial in enumerate(trials):
        trial.to_csv(f"{i}.csv", index=False)
    in_one(trials).to_csv("all.csv", index=False)

    files = [f"{i}.csv" for i in range(6)]
    for words, bad in [([*files, "--each"], files[1::2]), (["all.csv", "--by", "trial"], "13")]:
        outcome = cli("replay", "m.toml", *words, "-o", "out.csv", "--json")
        assert outcome.status == 1
        failed = json.loads(outcome.out)["failed_runs"]
        assert list(failed) == list(bad)
        assert "'broken'" in failed[bad[0]]
        assert f"the run {bad[1]} was left out" in outcome.err
        written = pd.read_csv("out.csv", float_precision="round_trip")
        expected = np.vstack([replay(WALK, trial).x for trial in trials[::2]])
        np.testing.assert_array_equal(written[list(WALK.states)], expected)


def test_what_cannot_be_split_is_refused(cli):
    save_model(WALK, "m.toml")
    log = in_one(walks([20, 20]))
    log.to_csv("all.csv", index=False)
    words = ("replay", "m.toml", "all.csv", "-o", "out.csv")
    cli(*words, "--by", "trail").refused("trial")
    cli(*words, "--jobs", 2).refused("--each or --by")
    cli(*words, "--each", "--column", "z=w").refused("no run can be used")
    assert not Path("out.csv").exists()
    with pytest.raises(InputError, match="a Log is one run"):
        read_log(WALK, log, by="trial")


def test_rows_without_a_run_get_a_note():
    log = in_one(walks([20, 20])).astype(float)
    log.loc[39, "trial"] = np.nan
    report = replay(WALK, log, by="trial").report
    assert [run["steps"] for run in report["runs"].values()] == [20, 19]
    assert report["notes"] == ["rows name no run, and were left out (row 40)"]


def test_a_recording_is_a_run_with_its_own_settings():
    table = load_table(FIXTURES / "table-v1.gains")
    recording = FIXTURES / "recording-v1.mcap"
    assert_as_alone(
        table, replay(table, recording, each=True, smooth=True), [recording], smooth=True
    )


def test_an_executor_changes_no_result():
    log = in_one(walks([2000] * 20))
    alone = replay(WALK, log, by="trial", smooth=True)
    with ThreadPoolExecutor(3) as threads:
        shared = replay(WALK, log, by="trial", smooth=True, executor=threads)
    assert shared.report == alone.report
    assert shared.to_frame().equals(alone.to_frame())


@pytest.mark.long
def test_processes_and_a_cluster_change_no_result(cli):
    distributed = pytest.importorskip("distributed")
    save_model(example("rover"), "m.toml")
    files = [f"{seed}.csv" for seed in range(3)]
    for seed, name in enumerate(files):
        simulate(load_model("m.toml"), 100, seed=seed).to_frame().to_csv(name, index=False)

    def results(*workers):
        words = ("m.toml", *files, "absent.csv", "--each", "--smooth", "-o", "out.csv", "--json")
        return cli("replay", *words, *workers).out, Path("out.csv").read_bytes()

    alone = results()
    assert results("--jobs", 2) == alone
    with distributed.LocalCluster(n_workers=1, processes=False, **LOOPBACK) as cluster:
        assert results("--scheduler", cluster.scheduler_address) == alone
        assert cluster.scheduler.n_tasks >= len(files)


def stamps_and_messages(path):
    with open(path, "rb") as file:
        messages = [message for _, _, message in make_reader(file).iter_messages()]
    return [each.log_time / 1e9 for each in messages], [json.loads(each.data) for each in messages]


def test_mcap_keeps_negative_times_in_order(tmp_path):
    files = Path(__file__).parent / "cases" / "files"
    replay(load_model(files / "z1.toml"), files / "neg.csv", output=tmp_path / "out.mcap")
    stamps, messages = stamps_and_messages(tmp_path / "out.mcap")
    assert stamps == list(range(20))
    assert [message["t"] for message in messages] == list(range(-10, 10))


def test_mcap_has_one_run_after_the_other(tmp_path):
    replay(WALK, in_one(walks([3, 2])), by="trial", output=tmp_path / "out.mcap")
    stamps, messages = stamps_and_messages(tmp_path / "out.mcap")
    assert stamps == pytest.approx([0, 0.1, 0.2, 1.2, 1.3])
    assert [message["run"] for message in messages] == ["0", "0", "0", "1", "1"]


@pytest.mark.long
def test_the_plots_name_the_runs():
    model = example("rover")
    trials = [simulate(model, 60, seed=seed).to_frame() for seed in range(3)]
    result = replay(model, *trials, each=True, smooth=True)
    names = ["frame1", "frame2", "frame3"]
    (above,) = result.plot().axes[0].child_axes
    assert [label.get_text() for label in above.get_xticklabels()] == names
    assert [text.get_text() for text in result.plot(xy=["x", "y"]).axes[0].texts] == names


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_the_short_cuts_change_nothing(seed):
    """On runs that lie on both sides of their conditions."""
    random = np.random.default_rng(seed)
    model = [example("uwb"), random_model(seed, dt=0.1), switching(), WALK][seed % 4]
    trials = []
    for run in range(8):
        trial = simulate(model, int(random.integers(1, 90)), seed=run).to_frame()
        trial["t"] += 50 * run + random.choice([0, 0.004, 0.012]) * random.random(len(trial))
        trial.loc[random.random(len(trial)) < random.choice([0, 0.1]), model.outputs[0]] = np.nan
        kept = random.random(len(trial)) >= random.choice([0, 0.05, 0.3])
        kept[0] = True
        trials.append(trial[kept].drop(columns=[[], ["t"], ["k"]][seed % 3]))
    options = {"smooth": True, "gate": 2.5}
    together = replay(model, in_one(trials), by="trial", **options)
    assert_as_alone(model, together, trials, **options)
    apart = replay(model, *trials, each=True, **options).report
    for field in ("flags", "messages", "modes", "misfits"):
        assert together.report[field] == apart[field]


def test_a_short_run_does_not_settle_the_step():
    keys = {"A": 0, "C": 1, "Q": 1, "R": 1, "initial_covariance": 9}
    model = make_model(continuous=True, dt=0.09, outputs=["z"], **keys)
    result = replay(model, in_one(walks([1, 30, 30])), by="trial")
    assert result.model.dt == 0.1
    assert len(result) == 61


def test_runs_that_are_mixed_in_one_file_get_a_note():
    mixed = in_one(walks([30, 30])).sort_values("t")
    assert any("--by" in note for note in replay(WALK, mixed, dt=0.1).report["notes"])
    assert replay(WALK, mixed, by="trial").report["notes"] == []


@pytest.mark.parametrize("states", [2, 9])
def test_wild_values_in_one_run_leave_the_others_as_they_are(states):
    model = random_model(1, modes=1, n=states, m=1, dt=0.1)
    trials = [simulate(model, 30, seed=seed).to_frame() for seed in range(3)]
    trials[1].loc[5:9, model.outputs[0]] = [1e308, -1e308, 1e308, -1e308, 1e308]
    result = replay(model, in_one(trials), by="trial", smooth=True)
    for run in (0, 2):
        alone = replay(model, trials[run], smooth=True)
        np.testing.assert_allclose(result.smooth[result.run == str(run)], alone.smooth, atol=1e-9)
