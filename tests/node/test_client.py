"""What a controller sees of a node that dies."""

import time

import pytest
from jumpfilter.gains_store import InputError
from jumpfilter.node import Client
from rig import PATIENCE

pytestmark = pytest.mark.once


def until(condition):
    for _ in range(PATIENCE // 10):
        if condition():
            return
        time.sleep(0.01)
    raise AssertionError("it never came to pass")


def test_a_dead_node_does_not_look_fresh(rig, table_file):
    source = rig.address()
    node = rig.node(table_file("burst"), sub=source)
    with Client(node.address, source, timeout=30) as client:
        ks = iter(range(10**6))

        def is_fresh_after_a_step():
            k = next(ks)
            client.send(k, "received", [1.0])
            client.wait(k, 30)
            return not client.status["stale"]

        until(is_fresh_after_a_step)
        node.process.kill()
        newest = client.latest(max_age=3600)
        assert newest is not None

        until(lambda: client.status["stale"])
        assert client.latest(max_age=0.4) is None
        assert client.latest() == newest
        with pytest.raises(InputError, match="max_age must be seconds"):
            client.latest(max_age=float("nan"))
