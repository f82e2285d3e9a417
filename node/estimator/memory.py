"""All that a filter carries from one step to the next, where both steppers can reach it.

kernel/memory.h has the same records. The extension takes each array by its name. A test holds the
order of the counts, and of a member's parts, against the kernel's.
"""

from ctypes import Structure, c_int32, sizeof
from functools import lru_cache
from typing import Any

import numpy as np

from ...gains_store.riccati import Floats
from .design import Design, Sizes
from .factors import Sum, aligned, as_sum, factor_variances, padded_size

# The footings: how the covariance of x_next is held. design/bounds.py explains its two bounds.
ON_TABLE = 0  # they are `bounds` times what the last entry handed on
EXACT = 1  # both are the factor `upper`
BRACKETED = 2  # they are the factors `lower` and `upper`
BANKED = 3  # there is a filter for each mode, in the bank

# Times its usual variance, for a state that is declared unknown. That outweighs any sensor, and
# is still well below the ceiling in single precision.
UNKNOWN = 1e10

Checkpoint = tuple[bytes, bytes]


class Counts(Structure):
    """Where the filter stands. Entry s * modes + j is machine state s in mode j."""

    _fields_ = (
        ("state", c_int32),  # of the machine, or -1 if there is none
        ("entry", c_int32),  # that served the last step, or -1
        ("mode", c_int32),  # of the last step, in the chain, or -1
        ("stay", c_int32),  # how many steps that mode has lasted
        ("footing", c_int32),
        ("ungated", c_int32),  # measurements to accept whatever the gate says, after losing track
    )


class History(Structure):
    """What the gate remembers of one sensor. A model that lists no sensors has one."""

    _fields_ = (
        ("refused", c_int32),  # reports in a row that it has rejected
        ("age", c_int32),  # steps since one was accepted
        ("interval", c_int32),  # steps between the last two that were
        ("accepted", c_int32),  # reports since the filter began or believed it anew, up to a few
        # Of the run of rejections:
        ("first_refusal", c_int32),  # the age at which it began
        ("last_refusal", c_int32),  # the age at its latest report
        ("agreed", c_int32),  # reports in a row that followed from those before
        ("contested", c_int32),  # whether it may be the filter that is wrong
        # Of its values:
        ("repeats", c_int32),  # reports in a row that were the same as the one before
        ("usual_repeats", c_int32),  # the most that have ended with no harm done
        ("counts", c_int32),  # whether it has changed by the same amount twice running
        ("is_fine", c_int32),  # whether it has shown a resolution well below its noise
        ("must_vary", c_int32),  # whether a healthy sensor would not repeat its latest value
        ("has_misled", c_int32),  # whether the last report that was used was a stuck one
    )


class Trouble(Structure):
    """What has gone wrong in equations that are not affine."""

    _fields_ = (
        ("flags", c_int32),  # that the next step to end is to raise
        ("program", c_int32),  # of the latest expression that was not finite
        ("row", c_int32),  # likewise
    )


@lru_cache(64)
def member_layout(n: int, real: np.dtype[Any]) -> np.dtype[Any]:
    """One filter of the bank."""
    return np.dtype(
        [("factor", real, (n, padded_size(n))), ("x_next", real, (n,)), ("log_weight", real)]
    )


@lru_cache(64)
def _layout(sizes: Sizes, real: np.dtype[Any]) -> np.dtype[Any]:
    """New fields go at the end, where `restore` expects an older checkpoint to lack them."""
    n = sizes.n
    members = sizes.model_modes if sizes.infers else 0
    followed = sizes.m if sizes.sensors else 0
    member_size = member_layout(n, real).itemsize // real.itemsize
    return np.dtype(
        [
            ("upper", real, (n, padded_size(n))),  # a factor
            ("lower", real, (n, padded_size(n))),
            ("bounds", real, (2,)),  # low and high
            ("x_next", real, (n,)),  # before the input is added
            ("u", real, (sizes.q,)),  # the latest input
            ("ceiling", real, (n,)),  # the variances beyond which a state is declared unknown
            ("bank", real, (members * member_size,)),
            ("strains", real, (sizes.scored,)),  # as reference/history.py explains
            ("last_y", real, (followed,)),
            ("last_change", real, (followed,)),  # its size
            ("last_innovation", real, (followed,)),  # of the latest report that was rejected
            ("slopes", real, (followed,)),  # the change of that in a step
            ("held", real, (sizes.q if sizes.nonlinear_motion else 0,)),  # see reference/held.py
        ]
    )


class Memory:
    """`integers` and `reals` hold everything. All other attributes are views of them.

    With a motion that is not affine, x_next and its factor still lack that motion, and so are the
    filtered ones. reference/motion.py says why.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        sizes = design.sizes
        size = sizeof(Counts) + sizes.scored * sizeof(History)
        for_trouble = sizeof(Trouble) if sizes.extended else 0
        self.integers = np.zeros((size + for_trouble) // sizeof(c_int32), np.int32)
        self.trouble = Trouble.from_buffer(self.integers.data, size) if for_trouble else Trouble()
        self.counts = Counts.from_buffer(self.integers.data)
        self.histories = [
            History.from_buffer(self.integers.data, sizeof(Counts) + sensor * sizeof(History))
            for sensor in range(sizes.scored)
        ]

        real = np.dtype(design.precision.dtype)
        layout = _layout(sizes, real)
        self.reals = aligned((layout.itemsize // real.itemsize,), real)
        fields: Any = np.ndarray((), layout, self.reals)
        self.upper: Floats = fields["upper"]
        self.lower: Floats = fields["lower"]
        self.bounds: Floats = fields["bounds"]
        self.bound_numbers: Any = self.bounds.data  # the same, which is quicker for one at a time
        self.x_next: Floats = fields["x_next"]
        self.u: Floats = fields["u"]
        self.ceiling: Floats = fields["ceiling"]
        self.bank: Floats = fields["bank"]
        self.members: Any = np.ndarray(
            design.format.inferred, member_layout(sizes.n, real), self.bank
        )
        self.strains: Floats = fields["strains"]
        self.strain_numbers: Any = self.strains.data
        self.last_y: Floats = fields["last_y"]
        self.last_change: Floats = fields["last_change"]
        self.last_innovation: Floats = fields["last_innovation"]
        self.slopes: Floats = fields["slopes"]
        self.held: Floats = fields["held"]

    def save(self) -> Checkpoint:
        return self.integers.tobytes(), self.reals.tobytes()

    def restore(self, checkpoint: Checkpoint) -> None:
        integers, reals = checkpoint
        if len(reals) < self.reals.nbytes:
            self._restore_short(checkpoint)
            return
        self.integers[:] = np.frombuffer(integers, np.int32)
        self.reals[:] = np.frombuffer(reals, self.reals.dtype)

    def _restore_short(self, checkpoint: Checkpoint) -> None:
        """From an Estimator that an earlier release pickled, whose gate remembered less.

        Its integers are the counts, `refused` for a model that lists no sensors, and then each
        sensor's `refused`, `age` and `interval`.
        """
        integers, reals = checkpoint
        self.reals[:] = np.frombuffer(reals.ljust(self.reals.nbytes, b"\0"), self.reals.dtype)
        parts = np.split(np.frombuffer(integers, np.int32), [sizeof(Counts) // sizeof(c_int32)])
        counts, (refused, *of_sensors) = parts
        self.integers[:] = 0
        self.integers[: len(counts)] = counts
        self.histories[0].refused = refused
        for history, short in zip(self.histories, np.reshape(of_sensors, (-1, 3)), strict=False):
            history.refused, history.age, history.interval = short
            history.accepted = int(history.interval > 0)

    def start(self, x: Floats | None = None, factor: Floats | None = None) -> None:
        """Before step 0, with this prior or the model's. Only the model's can enter a trie."""
        design = self._design
        sizes = design.sizes
        in_trie = sizes.watched and sizes.trie_states and factor is None
        self.integers[:] = 0
        self.counts.state = 0 if sizes.states else -1
        self.counts.entry = -1
        self.counts.mode = -1
        self.counts.footing = ON_TABLE if in_trie else EXACT
        self.reals[:] = 0
        self.bounds[:] = 1
        self.x_next[:] = design.initial_state if x is None else x
        self.upper[:] = design.prior if factor is None else factor
        usual = design.usual
        if factor is not None:  # a wide prior must not count as having overflowed
            usual = np.fmax(usual, factor_variances(factor))
        self.ceiling[:] = design.precision.ceiling(usual)

    def start_midstream(self) -> None:
        """Knowing nothing, because the model's prior is that of a step 0 which is long past."""
        sizes = self._design.sizes
        self.start()
        self.upper[:] = 0
        unknown = UNKNOWN * self._design.usual
        if sizes.extended:
            unknown = np.minimum(unknown, self._design.widest)
        np.fill_diagonal(self.upper, unknown)
        self.counts.footing = EXACT
        self.counts.ungated = sizes.n
        if sizes.has_steady_part:
            self.counts.state = sizes.trie_states

    def prediction(self) -> Sum:
        """The covariance of x_next, from which an exact step would start."""
        if self.counts.footing != ON_TABLE or self.counts.entry < 0:
            return as_sum(self.upper)
        U, d = as_sum(self._design.handed[self.counts.entry])
        _, high = self.bounds
        return Sum(U, d * high)
