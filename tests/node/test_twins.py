"""What is stated both in C and in Python is the same in both."""

import re

import numpy as np
import pytest
from jumpfilter.gains_store import compile_table
from jumpfilter.gains_store.equations import program
from jumpfilter.gains_store.model.keys import MAX_DIMENSION
from jumpfilter.node.estimator import backend, factors, followed, inputs, memory
from jumpfilter.node.estimator import sensed as input_rules
from jumpfilter.node.estimator.design import bounds, prepare, prepared, record
from jumpfilter.node.estimator.export.kernel import design_fields, whole_kernel
from jumpfilter.node.estimator.flags import EXPORT_ONLY, Flag, flag_bits, flag_words
from jumpfilter.node.estimator.gate import make_gate
from jumpfilter.node.estimator.off_table import HINDERING_FLAGS, Hindrance
from jumpfilter.node.estimator.precision import DOUBLE
from jumpfilter.node.estimator.reference import (
    appeal,
    bank,
    hindrance,
    history,
    integrate,
    machine,
    recovery,
    relinearise,
    stepper,
)
from support import ROOT, sensed, sensor_model

pytestmark = pytest.mark.once

ESTIMATOR = ROOT / "node" / "estimator"
HINDRANCES = (ESTIMATOR / "kernel" / "hindrance.h").read_text()
SOURCE = whole_kernel() + (ESTIMATOR / "extension" / "loops.h").read_text() + HINDRANCES
CONSTANTS = {
    "STAY": bounds.STAY,
    "JOIN": bounds.JOIN,
    "NEVER": record.NEVER,
    "VECTOR": factors.VECTOR,
    "UNKNOWN": memory.UNKNOWN,
    "HEADROOM": recovery.HEADROOM,
    "LONGEST_COUNT": machine.LONGEST_COUNT,
    "LEAST_LOG_CHANCE": bank.LEAST_LOG_CHANCE,
    "NOTHING_NOTED": hindrance.NOTHING_NOTED,
    "BEAT_KNOWN": hindrance.BEAT_KNOWN,
    "MAX_BANK": prepared.MAX_INFERRED,
    "MAX_MOTIONS": prepared.MAX_INFERRED,
    "MAX_STATES": MAX_DIMENSION,
    "MAX_OUTPUTS": MAX_DIMENSION,
    "MAX_INPUTS": MAX_DIMENSION,
    "HUGE": DOUBLE.huge,
    "OVERFLOW": DOUBLE.overflow,
    "TINY": DOUBLE.tiny,
    "CRUMB": DOUBLE.crumb,
}
for rules in (history, appeal, integrate, relinearise, input_rules, inputs, followed):
    numbers = {name: value for name, value in vars(rules).items() if type(value) in (int, float)}
    CONSTANTS |= {name: value for name, value in numbers.items() if re.match("[A-Z]", name)}
del CONSTANTS["NOTICE_SECONDS"]  # C is given it in steps


@pytest.mark.parametrize("name", CONSTANTS)
def test_a_constant_has_the_same_value_in_c(name):
    text = re.search(rf"#define JF_{name} \(?(?:\(jf_real\))?([-\w.]+)", SOURCE)[1]
    assert (int(text, 16) if text.startswith("0x") else float(text)) == CONSTANTS[name]


def test_the_kernels_flags_are_the_tables():
    in_c = re.findall(
        r"JF_(\w+) (?:= 1|\(1u) << (\d+)", (ESTIMATOR / "kernel" / "flags.h").read_text()
    )
    assert len(in_c) >= 8
    for name, bit in in_c:
        assert Flag[name] == 1 << int(bit) < 2**16


def test_the_interpreter_has_the_operations_and_the_limits_of_a_program():
    interpreter = (ESTIMATOR / "extension" / "interpreter.h").read_text()
    operations = re.findall(r"OP_(\w+)", interpreter.partition("} Op;")[0])
    assert operations == [program.Op(number).name for number in range(len(program.Op))]
    reader = (ESTIMATOR / "extension" / "programs.h").read_text()
    for name in ("MAX_INSTRUCTIONS", "MAX_CONSTANTS"):
        assert f"{name} = {getattr(program, name)}" in reader


@pytest.mark.parametrize(
    ("name", "layout"), [("jf_input_rule", followed.RULE), ("jf_trace", followed.TRACE)]
)
def test_the_records_of_an_input_have_the_same_fields_in_c(name, layout):
    body = SOURCE.partition(f"}} {name};")[0].rpartition("typedef struct {")[2]
    types = {"jf_real": np.float64, "int32_t": np.int32}
    lines = re.findall(r"^ +(\w+) ([\w, ]+);", body, flags=re.M)
    fields = [(field, types[type]) for type, names in lines for field in names.split(", ")]
    assert np.dtype(fields) == layout


def test_the_kernels_hindrances_are_the_rules():
    in_c = {name: 1 << int(bit) for name, bit in re.findall(r"JF_(\w+) = 1 << (\d+)", HINDRANCES)}
    assert in_c == dict(Hindrance.__members__)
    flags = re.search(r"JF_HINDERING_FLAGS = ([^}]*)", HINDRANCES)[1]
    assert sum(Flag[name] for name in re.findall(r"JF_(\w+)", flags)) == HINDERING_FLAGS


def test_each_flag_has_a_bit_of_its_own_and_the_released_ones_keep_theirs():
    assert len({flag.bit_length() for flag in Flag}) == len(Flag.__members__)
    assert all(flag_bits(flag_words(flag)) == flag for flag in Flag)
    released = [
        "missing",
        "rejected",
        "impossible",
        "outage",
        "unsettled",
        "diffuse",
        "no_step",
        "reacquired",
    ]
    assert [flag_bits((word,)) for word in released] == [1, 2, 4, 8, 16, 32, 64, 128]


def test_the_manual_explains_every_flag():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    words = [flag.word for flag in Flag if flag not in EXPORT_ONLY]
    assert [word for word in words if f"`{word}`" not in manual] == []


def test_the_kernels_design_has_only_fields_that_python_gives():
    arrays = [field.name for field in design_fields() if field.is_array]
    assert len(arrays) > 20
    assert set(arrays) <= set(record.Design.__slots__)


def test_each_file_of_the_reference_has_its_twin_in_the_kernel():
    in_numpy = {path.stem for path in (ESTIMATOR / "reference").glob("*.py")}
    in_c = {path.stem for path in (ESTIMATOR / "kernel").glob("*.h")}
    assert in_numpy - in_c == {"__init__", "stepper"}


@pytest.mark.skipif(backend.KERNEL != "c", reason="the numpy path is running")
def test_c_and_numpy_leave_the_same_memory_field_by_field():
    model = sensor_model(0)
    design = prepare(compile_table(model, memory=0), infers=True)
    ours, plain = memory.Memory(design), memory.Memory(design)
    limits = make_gate(4, 3, len(model.outputs))
    steppers = [backend.Stepper(design, limits, ours), stepper.Stepper(design, limits, plain)]
    modes, _, ys, us = sensed(model, 80, seed=0)
    ys[50:70, 1] += 100
    for each in (ours, plain):
        each.start_midstream()
    footings = set()
    for k, mode in enumerate(modes):
        for each in steppers:
            each.step(None if k % 40 > 30 else mode, ys[k], None, us[k], None)
        counts = [(ours.counts, plain.counts), *zip(ours.histories, plain.histories, strict=True)]
        for one, other in counts:
            for name, _ in one._fields_:
                assert getattr(one, name) == getattr(other, name), (k, name)
        for name in ("x_next", "u", "bounds", "ceiling", "strains", "last_y", "slopes"):
            np.testing.assert_allclose(getattr(ours, name), getattr(plain, name), 1e-5, 1e-5)
        for name in ("x_next", "log_weight"):
            np.testing.assert_allclose(ours.members[name], plain.members[name], 1e-5, 1e-5)
        footings.add(ours.counts.footing)
    assert footings >= {memory.EXACT, memory.BANKED}
