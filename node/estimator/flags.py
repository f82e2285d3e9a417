"""Every flag that an estimate can carry, in one table.

Users see a flag as a word, which is its name in lower case. Inside, a set of flags is an integer
with one bit for each. The kernel has the step's flags in kernel/flags.h, which a test holds against
this table.
"""

from enum import IntEnum
from functools import cache, cached_property


class Flag(IntEnum):
    """An estimate lists the step's flags in this order, and then the stream's as they were raised.

    The lowest eight bits are constants of the exported C interface, so they never change. An export
    returns an `unsigned`, which may have only 16 bits, so the step's flags stay below bit 16.
    """

    # About the step itself.
    IMPOSSIBLE = 1 << 2  # the model gives this jump of the mode probability 0
    OUTAGE = 1 << 3  # the mode has lasted too long for the table's covariance
    DIFFUSE = 1 << 5  # a state had grown past any use, and was declared unknown
    MISSING = 1 << 0  # an output that the mode measures is not a number
    REJECTED = 1 << 1  # the gate kept the measurement out, or one sensor's part of it
    REACQUIRED = 1 << 7  # the gate ran out of patience, so the covariance was widened
    MODE_HELD = 1 << 8  # no mode was given, so the last one was taken
    INFERRED = 1 << 9  # no mode was given, so all were weighed
    DOUBTFUL = 1 << 10  # the error may be far larger than sd says; a stream may add this one too
    UNDEFINED = 1 << 11  # an expression of the model, or its derivative, was not finite

    # Only an exported filter returns these.
    UNSETTLED = 1 << 4  # the table runs alone, and its covariance may not hold here
    NO_STEP = 1 << 6  # the call was refused, and changed nothing

    # About the step's place in a stream.
    LOST = 1 << 16  # no measurement came for it
    GAP = 1 << 17  # steps before it were lost
    JUMP = 1 << 18  # the stream has leapt far ahead
    RESET = 1 << 19  # it is the first of a new run
    MIDSTREAM = 1 << 20  # the run began so late that the model's prior no longer held
    REWOUND = 1 << 21  # earlier steps were computed again, with what had come late
    FREE_RUN = 1 << 22  # it was predicted because it was due
    INPUT_HELD = 1 << 15  # no input came for it; an export returns this one too
    SD_IGNORED = 1 << 24  # it brought its own sd, which the table alone cannot use
    CLOCK_STEP = 1 << 25  # all the stamps have stepped together, and the grid has moved with them
    RESUMED = 1 << 30  # it is the first since the filter was taken over from a snapshot

    # About a message that came since the last estimate.
    LATE = 1 << 32  # its step had gone out already
    DUPLICATE = 1 << 33  # it repeated another
    CROWDED = 1 << 34  # it fell in one step with another report of its source
    TOO_LATE = 1 << 35  # its step was older than the history
    STRAY = 1 << 36  # it was far ahead of the stream
    OLD_RUN = 1 << 37  # it belonged to an earlier run of its sender
    BAD = 1 << 38  # it was malformed
    LATE_REJECTED = 1 << 39  # it was late, and the gate kept it out

    @cached_property
    def word(self) -> str:
        return self.name.lower()


EXPORT_ONLY = (Flag.UNSETTLED, Flag.NO_STEP)


@cache
def flag_words(bits: int) -> tuple[str, ...]:
    """The words for a set of flags."""
    return tuple(flag.word for flag in Flag if bits & flag)


def flag_bits(words: tuple[str, ...]) -> int:
    """The set of flags with these words."""
    return sum(Flag[word.upper()] for word in words)
