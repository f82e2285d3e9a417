"""Models of equations in the node, as real processes."""

import signal
import sys

import numpy as np
import pytest
from curved import cart, cart_log
from jumpfilter.gains_store import compile_table, save_model, save_table
from jumpfilter.logs import replay
from jumpfilter.node import Estimator
from roving import MODEL, errors, messages
from support import long
from vehicle import in_order

pytestmark = pytest.mark.once

XS, YS, US = cart_log(60)
_TELLS_ITS_IMPORTS = """
import sys
before = set(sys.modules)
from jumpfilter.cli.main import main
main(sys.argv[1:])
packages = {name.partition(".")[0] for name in set(sys.modules) - before}
print(*(name for name in packages - sys.stdlib_module_names if name[0] != "_"), file=sys.stderr)
"""


def served(node, ks):
    for k in ks:
        node.send(k=k, y=YS[k].tolist(), u=US[k].tolist(), run="a")
    return [node.receive() for _ in ks]


def logged(node, words):
    return next(line for line in node.process.stderr if words in line)


def assert_replayed(replayed, live):
    """It may have more, which the node published as it stopped."""
    count = len(live)
    assert replayed.x[:count].tolist() == [est["x"] for est in live]
    assert replayed.sd[:count].tolist() == [est["sd"] for est in live]
    assert list(map(list, replayed.flags[:count])) == [est["flags"] for est in live]


@pytest.mark.parametrize("file", ["m.toml", long("m.gains")])
def test_a_node_gives_the_estimators_bits_and_imports_nothing_heavy(rig, cli, file):
    save_model(cart(), rig.folder / "m.toml")
    if file == "m.gains":
        assert cli("compile", rig.folder / "m.toml", "-o", rig.folder / file).status == 0
    (rig.folder / "node.py").write_text(_TELLS_ITS_IMPORTS)
    node = rig.node(file, command=[sys.executable, "-P", "node.py"])
    live = served(node, range(20))
    imported = set(node.stop().splitlines()[-1].split())
    run = Estimator(cart()).run(None, YS[:20], US[:20])
    assert [est["x"] for est in live] == run.x.tolist()
    assert {est["source"] for est in live} == {"extended"}
    assert imported - {"cython_runtime"} == {"jumpfilter", "numpy", "zmq", "msgpack"}


@pytest.mark.long
def test_a_rover_goes_on_from_its_state_and_its_recording_replays(rig):
    save_model(MODEL, rig.folder / "m.toml")
    sent = in_order(messages(12))
    for start, end in [(0, 4), (6, 12)]:
        node = rig.node("m.toml", "--gate", 5, "--state", "s", "--record", f"{end}.mcap")
        for each in sent:
            if start <= each.arrival < end:
                node.send(each.topic, **each.fields)
        live = [node.receive()]
        while live[-1]["k"] < 50 * end - 5:
            live.append(node.receive())
        node.stop()
        assert errors(live).max() < 5
        assert_replayed(replay(MODEL, rig.folder / f"{end}.mcap"), live)
    assert {"resumed", "doubtful"} <= set(live[0]["flags"])
    assert "doubtful" not in live[-1]["flags"]


@pytest.mark.long
def test_sighup_from_a_table_to_equations_and_back(rig, cli):
    table = compile_table(cart().linearised(XS[2], US[2]), memory=0)
    save_table(table, rig.folder / "m")
    node = rig.node("m", "--record", "r.mcap")
    live = served(node, range(3))
    later = cart().linearised(cart().wrapped(XS[50]), US[50])
    for model, ks in [(cart(), range(3, 50)), (later, range(50, 53))]:
        save_model(model, rig.folder / "m.toml")
        assert cli("compile", rig.folder / "m.toml", "-o", rig.folder / "m").status == 0
        node.process.send_signal(signal.SIGHUP)
        logged(node, "the estimate carries over")
        live += served(node, ks)
    node.stop()
    assert [est["k"] for est in live if est["source"] == "extended"] == [*range(3, 50)]
    flags = {est["k"]: est["flags"] for est in live if est["flags"]}
    assert flags == {3: ["resumed"], 50: ["resumed"]}
    x, sd = (np.array([est[name] for est in live]) for name in ("x", "sd"))
    assert (abs(cart().wrapped(x - XS[:53])) < 4 * sd).all()
    assert_replayed(replay(table, rig.folder / "r.mcap"), live)


@pytest.mark.long
def test_an_expression_that_is_not_finite_is_named(rig, cli):
    save_model(cart(motion={"x": "x + log(speed)"}, input_sd={}), rig.folder / "m.toml")
    node = rig.node("m.toml")
    for k in range(5):
        node.send(k=k, y=[None, None], u=[-1, 0])
    *_, last = (node.receive() for _ in range(5))
    status = node.status(lambda status: status["published"] == 5)
    shown = cli("monitor", node.address, "--count", 1)
    log = node.stop()
    expression = 'motion.x = "x + log(speed)"'
    assert {"undefined", "doubtful"} <= set(last["flags"])
    assert (status["undefined"], status["counters"]["undefined"]) == (expression, 5)
    assert status["alarms"] == ["undefined:motion.x"]
    assert log.count(expression) == 1
    assert "ALARM: motion.x: it or its derivative" in shown.out
    assert expression in shown.out


@pytest.mark.long
def test_a_table_that_runs_alone_is_not_replaced_by_equations(rig, cli):
    save_table(compile_table(cart().linearised(XS[2], US[2]), memory=0), rig.folder / "m")
    node = rig.node("m", "--table-only")
    save_model(cart(), rig.folder / "m.toml")
    assert cli("compile", rig.folder / "m.toml", "-o", rig.folder / "m").status == 0
    node.process.send_signal(signal.SIGHUP)
    assert "nothing has changed" in logged(node, "reload")
    assert served(node, [0])[0]["source"] == "table"
