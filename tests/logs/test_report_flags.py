"""The order of the flags in a replay's report."""

import numpy as np
from jumpfilter.logs import replay
from jumpfilter.node.estimator.flags import Flag
from jumpfilter.sim import simulate
from support import example


def test_the_flags_come_in_the_order_of_their_table():
    model = example("burst")
    rows = simulate(model, 200, seed=1).to_frame()
    rows["mode"] = model.modes[0]
    rows[list(model.outputs)] = 0.0
    # The log raises them in the opposite order.
    rows = rows.drop(index=20)
    rows.loc[100, model.outputs[0]] = 1e9
    rows.loc[140, model.outputs[0]] = np.nan

    words = list(replay(model, rows, gate=5).report["flags"])

    assert {"missing", "rejected", "lost"} <= set(words)
    assert words == [flag.word for flag in Flag if flag.word in words]
