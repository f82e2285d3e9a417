"""The C codec gives the very messages and bytes that the Python one does."""

import msgpack
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from jumpfilter.gains_store import compile_table
from jumpfilter.node import Estimator
from jumpfilter.node.stream import Rules, Stream, codec, wire
from support import MSGPACK_VALUES, random_model, sensor_model

pytestmark = pytest.mark.skipif(not codec._quick, reason="the numpy path is running")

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


@settings(max_examples=300)
@given(USUAL, ODD, st.integers(0, 99), st.binary(max_size=2), st.booleans())
def test_any_bytes_decode_alike(fields, odd, at, junk, cut):
    whole, quick = msgpack.packb(fields | odd), codec.Codec(MODEL)
    for payload in (whole, whole[:at] + junk + (b"" if cut else whole[at + len(junk) :])):
        assert repr(quick.decode([b"meas", payload])) == repr(
            wire.decode(MODEL, [b"meas", payload])
        )


def test_the_usual_message_is_decoded_in_c():
    payload = msgpack.packb({"k": 70_000, "y": [0.5, None], "mode": "2", "u": [1.0], "run": "é"})
    expected = wire.Measurement(70_000, [0.5, None], "2", u=[1.0], run="é")
    assert codec._quick.measurement(payload, codec.Codec(MODEL)._form) == expected


@pytest.mark.parametrize("model", [MODEL, random_model(1, n=17), sensor_model(0)], ids=repr)
@pytest.mark.parametrize("run", [None, "r", 2**40, -1, "r" * 40])
def test_estimates_encode_alike(model, run):
    modes, _, ys, _ = reference.simulate(model, 60, 0)
    ys[7, 0], ys[11, -1], ys[30] = np.nan, 99, np.nan
    table, quick = compile_table(model, memory=0 if model.sensors else 2), codec.Codec(model)
    stream, in_c, sources = Stream(Estimator(table, gate=5), Rules()), 0, set()
    for k, (mode, y) in enumerate(zip(modes, ys.tolist(), strict=True), 230):
        frames = [b"meas", wire.pack_fields(k=k, y=y, mode=mode, run=run, t=k if k % 2 else None)]
        (result,) = stream.receive(quick.decode(frames), 0)
        assert quick.encode(result) == msgpack.packb(wire.estimate_fields(result, False))
        in_c += codec._quick.estimate(result) is not None
        sources.add(result.estimate.source)
    assert in_c == (0 if run in (-1, "r" * 40) else 60)
    assert model is not MODEL or sources == {"table", "online"}
