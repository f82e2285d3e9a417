"""Messages from bytes, and estimates to them."""

import msgpack
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from jumpfilter.gains_store import compile_table
from jumpfilter.node.estimator.runner import Runner
from jumpfilter.node.stream import Rules, Stream, wire
from support import MSGPACK_VALUES, random_model, sensor_model

MODEL = random_model(0, q=1, partial=True)
REALS = st.floats() | st.floats(-9, 9)
USUAL = st.fixed_dictionaries(
    {
        "k": st.integers(0, 300) | st.integers(0, 2**64 - 1),
        "y": st.lists(REALS | st.none(), min_size=2, max_size=2),
    },
    optional={
        "mode": st.sampled_from(["1", "3", "4"]),
        "t": REALS,
        "run": st.text(max_size=40),
        "u": st.lists(REALS, min_size=1, max_size=1),
        "u_prev": st.lists(REALS, min_size=1, max_size=1),
    },
)
ODD = st.dictionaries(st.sampled_from(wire.Measurement._fields), MSGPACK_VALUES, max_size=1)


@pytest.mark.once
@settings(max_examples=300)
@given(USUAL, ODD, st.integers(0, 99), st.binary(max_size=2), st.booleans())
def test_any_bytes_are_malformed_or_a_message_that_packs_again(fields, odd, at, junk, cut):
    whole = msgpack.packb(fields | odd)
    for payload in (whole, whole[:at] + junk + (b"" if cut else whole[at + len(junk) :])):
        message = wire.decode(MODEL, [b"meas", payload])
        if not isinstance(message, wire.Malformed):
            assert wire.decode(MODEL, wire.pack_message(message, MODEL)) == message


def test_the_usual_message_is_decoded():
    payload = msgpack.packb({"k": 70_000, "y": [0.5, None], "mode": "2", "u": [1.0], "run": "é"})
    expected = wire.Measurement(70_000, [0.5, None], "2", u=[1.0], run="é")
    assert wire.decode(MODEL, [b"meas", payload]) == expected


@pytest.mark.parametrize("model", [MODEL, random_model(1, n=17), sensor_model(0)], ids=repr)
def test_a_message_has_the_numbers_of_its_estimate(model):
    """The message reads the estimate's record without numpy, and the estimate's fields with it."""
    modes, _, ys, _ = reference.simulate(model, 60, 0)
    ys[7, 0], ys[11, -1], ys[30] = np.nan, 99, np.nan
    table = compile_table(model, memory=0 if model.sensors else 2)
    stream, sources = Stream(Runner(table, gate=5), Rules()), set()
    for k, (mode, y) in enumerate(zip(modes, ys.tolist(), strict=True), 230):
        frames = [b"meas", wire.pack_fields(k=k, y=y, mode=mode)]
        (result,) = stream.receive(wire.decode(model, frames), 0)
        estimate = result.estimate
        fields = msgpack.unpackb(msgpack.packb(wire.estimate_fields(result, False)))
        assert fields["sd"] == estimate.sd.tolist()
        assert tuple(fields.get("rejected", estimate.rejected)) == estimate.rejected
        if model.sensors:
            owners = set(model.owners[np.isfinite(estimate.innovation)])
            present = {model.sensors[owner].name for owner in owners}
            assert {*fields["sensors"], *fields["rejected"]} == present
        sources.add(estimate.source)
    assert model is not MODEL or sources == {"table", "online"}
