"""The memory that an exported filter takes.

The generated code does not compile unless `buffers` agree with the kernel's own macros, and a test
holds the RAM against a compiler's figure.
"""

from ctypes import sizeof
from typing import NamedTuple

import numpy as np

from ..design import Design, Sizes
from ..factors import VECTOR, padded_size, triangle_size
from ..memory import History, Trouble
from .kernel import design_fields
from .target import Target

_INT32 = 4  # bytes
_AVR_WORD = 2  # bytes of a pointer, an int and a jf_index there


class Buffers(NamedTuple):
    """The lengths of the arrays in the struct of a filter."""

    factor: int
    work: int
    histories: int
    members: int  # the first part of the bank
    bank: int  # with the trials
    q_slots: int  # at least 1, since C has no empty arrays
    stacks: int  # the first part of the room for equations
    motion_work: int  # the second
    equation_work: int  # with the derivatives


def buffers(design: Design) -> Buffers:
    sizes = design.sizes
    n = sizes.n
    m = sizes.m
    factor = n * padded_size(n)
    member = factor + n + 1
    trial = factor + 3 * n + 3 + 2 * m + sizes.sensors + triangle_size(n) + VECTOR
    modes = sizes.model_modes if sizes.infers else 0
    motion = (1 + 2 * n + sizes.q) * padded_size(n)
    stacks = 2 * n * padded_size(2 * n + m) if sizes.nonlinear_measurement else 0
    motion_work = 2 * (factor + motion) if sizes.nonlinear_motion else 0
    derivatives = int(np.diff(design.derivative_starts).max(initial=0))
    return Buffers(
        factor=factor,
        work=(1 + n + m) * padded_size(2 * n + m),
        histories=sizes.scored * sizeof(History) // _INT32,
        members=modes * member,
        bank=modes * (member + sizes.motions * trial),
        q_slots=max(sizes.q, 1),
        stacks=stacks,
        motion_work=motion_work,
        equation_work=stacks + motion_work + derivatives,
    )


def footprint(target: Target) -> dict[str, int]:
    """Bytes. RAM is a filter and an estimate, and the stack is the arrays of a step."""
    sizes = target.design.sizes
    flash = sum(array.nbytes for array in target.constants.values())
    ram = _ram_bytes(target.design, target.real_bytes)
    inputs = _input_bytes(target)
    flash += inputs.flash
    ram += inputs.ram
    return {
        "flash_bytes": flash,
        "ram_bytes": ram,
        "avr_ram_bytes": ram + flash + _avr_kernel_bytes(sizes, target.real_bytes),
        "stack_bytes": _stack_bytes(sizes, target.real_bytes) + inputs.stack,
    }


class _InputBytes(NamedTuple):
    """What inputs.c.in adds."""

    flash: int = 0
    ram: int = 0
    stack: int = 0


def _input_bytes(target: Target) -> _InputBytes:
    traces = sum(len(sensor.inputs) for sensor in target.model.sensors)
    if not traces:
        return _InputBytes()
    real = target.real_bytes
    each = 8 * real + 4 * _INT32  # a rule and a trace are as large
    return _InputBytes(
        flash=traces * each,
        ram=traces * each + real,  # with the steps in doubt, and their padding
        stack=(3 * len(target.model.inputs) + 1) * real,
    )


def _ram_bytes(design: Design, real: int) -> int:
    """The two structs of filter.h.in, field by field."""
    sizes = design.sizes
    n = sizes.n
    lengths = buffers(design)
    total = (1 + n + lengths.q_slots) * real + 4 * _INT32  # the limit, x_next, u, the position
    total += (3 * n + 1) * real  # the estimate's x, x_next, sd and NIS
    if not sizes.table_only:
        counts = 3 + lengths.histories  # with the patience, the footing and the ungated steps
        counts += sizeof(Trouble) // _INT32 if sizes.extended else 0
        total += _padded(counts * _INT32, real)
        total += sizes.scored * real  # the strains
        total += 4 * sizes.m * real if sizes.sensors else 0  # the latest reports
        total += (2 + n + 2 * lengths.factor + lengths.work) * real  # the bounds, the ceiling, ...
    total += lengths.equation_work * real
    if sizes.nonlinear_motion:
        total += lengths.q_slots * real  # the variances of held inputs
    if sizes.sensors:
        total += sizes.sensors * real  # each one's NIS
        total += _padded(sizes.sensors, real)  # the marks of rejection
    if sizes.infers:
        total += lengths.bank * real
        total += (sizes.model_modes + 1) * real  # the probabilities, and the mode with its padding
    return total


def _padded(size: int, real: int) -> int:
    return size + -size % real


def _stack_bytes(sizes: Sizes, real: int) -> int:
    """As if the compiler had inlined every stage, and let no two share their room."""
    n = sizes.n
    m = sizes.m
    column = padded_size(2 * n + m) * real
    linear = column + m  # the mean, and the outputs that are present
    scores = sizes.scored * (real + 2 * _INT32)
    weights = (n + m) * real  # of a sum

    total = m * real + linear + scores + 2 * column  # the innovation, and the table's update
    if not sizes.table_only:
        posterior = weights + m * real
        update = 3 * column + weights  # a noise, a gain, the rotation, and the moments
        exact_step = linear + scores + posterior + 2 * update + 3 * m
        joining = n * real + weights
        total += m * real + exact_step + joining
    if sizes.nonlinear_measurement:
        iterating = linear + (2 * n + m) * real + 3 * column + weights  # with an update of its own
        total += iterating + 3 * (n + m) * real  # a point and its outputs, in three places
    if sizes.nonlinear_motion:
        # Variances in five places, ends and rates in five more, and the marks of faults.
        total += 2 * (10 * n * real + 2 * n) + weights + 2 * column
    if sizes.infers:
        N = sizes.model_modes
        candidates = N * (N + 1) * real + 3 * N * _INT32  # their priors, shares and ranks
        weighing = 5 * N * real + N * sizes.motions + (m + 2 * n) * real + 2 * scores + 3 * m
        trial = linear + scores + weights + m * real
        total += candidates + weighing + trial
    return total


def _avr_kernel_bytes(sizes: Sizes, real: int) -> int:
    """The kernel's own constants. For the table alone, the compiler folds jf_design away."""
    zeros = padded_size(2 * sizes.n + sizes.m) * real
    if sizes.table_only:
        return zeros
    return zeros + sum(
        _INT32 if field.type == "int32_t" and not field.is_array else _AVR_WORD
        for field in design_fields()
    )
