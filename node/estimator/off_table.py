"""Why the table did not serve a step: the rule behind `off_table`.

One event can keep the table away for many steps, until the covariance has come back to the table's.
So the filter remembers the latest step that had any hindrance, and all the steps since count under
its cause. That is kept with the filter, so rewinds, idle steps and arrays all give the same answer.
"""

from collections import Counter
from collections.abc import Mapping
from enum import IntEnum

from .flags import Flag


class Hindrance(IntEnum):
    """What kept a step off the table. They stand beside the step's flags, in the bits above those.

    kernel/hindrance.h has the same, which a test holds against these.
    """

    STARTING = 1 << 16  # the filter has just begun, or some sensor has yet to report
    DRIFTED = 1 << 17  # its bounds on the covariance grew too wide, with no single event to blame
    OWN_SD = 1 << 18  # a report brought its own sd
    OFF_SCHEDULE = 1 << 19  # a report came off its beat, or had not come when its time was up
    HELD_INPUT = 1 << 20  # the covariance was widened for an input that is silent
    LONG_GAP = 1 << 21  # a long gap was crossed in one go


HINDERING_FLAGS = (
    Flag.MISSING
    | Flag.REJECTED
    | Flag.REACQUIRED
    | Flag.IMPOSSIBLE
    | Flag.OUTAGE
    | Flag.DIFFUSE
    | Flag.INFERRED
)

# Each cause with its hindrances. A step that had several counts under the first.
_CAUSES: dict[str, int] = {
    "inferred": Flag.INFERRED,
    "rejected": Flag.REJECTED | Flag.REACQUIRED,
    "own_sd": Hindrance.OWN_SD,
    "missing": Flag.MISSING,
    "off_schedule": Hindrance.OFF_SCHEDULE,
    "unlikely_mode": Flag.IMPOSSIBLE | Flag.OUTAGE,
    "silent_input": Hindrance.HELD_INPUT,
    "gap": Hindrance.LONG_GAP,
    "covariance": Hindrance.DRIFTED | Flag.DIFFUSE,
    "start_up": Hindrance.STARTING,
}
_NO_TABLE = "no_table"  # there is no steady part to come back to, so no hindrance is noted


def by_cause(steps: Mapping[int, int]) -> dict[str, int]:
    """From the steps off the table by their hindrances, to those by cause, the commonest first."""
    counts = Counter[str]()
    for hindrances, count in steps.items():
        causes = (cause for cause, bits in _CAUSES.items() if hindrances & bits)
        counts[next(causes, _NO_TABLE)] += count
    return dict(sorted(counts.items(), key=lambda item: (-item[1], item[0])))


def causes_text(counts: Mapping[str, int]) -> str:
    """Such as "start_up 717, rejected 40"."""
    return ", ".join(f"{cause} {count:,}" for cause, count in counts.items())
