"""What the user may choose about a stream, and what is counted in it."""

from dataclasses import dataclass

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ..estimator.flags import EXPORT_ONLY, Flag

# Each message adds 1 to exactly one of these.
MESSAGE_COUNTERS = (
    "in_order",
    Flag.LATE.word,
    Flag.DUPLICATE.word,
    Flag.TOO_LATE.word,
    Flag.STRAY.word,
    Flag.OLD_RUN.word,
    "modes",
    "inputs",
    "commands",
    Flag.BAD.word,
)
_FLAG_COUNTERS = tuple(
    flag.word for flag in Flag if flag not in EXPORT_ONLY and flag.word not in MESSAGE_COUNTERS
)
COUNTERS = (*MESSAGE_COUNTERS, *_FLAG_COUNTERS, "joined")  # all that a stream keeps

HISTORY = 256  # steps that can be rewound, by default
MAX_HISTORY = 100_000
MAX_GAP = 1000  # a longer jump ahead needs another message to confirm it, unless it is usual
MAX_USUAL_GAP = 10**7  # steps, beyond which no gap is taken for a sender's usual one
MAX_WAITING = 10_000  # steps or messages in any one queue, so that no sender can fill the memory
_SENSOR_HISTORY_SECONDS = 2  # at least, by default: at a fine dt, HISTORY is a very short time
_MAX_WAIT_SECONDS = 3600


@dataclass(frozen=True)
class Rules:
    """The options of a stream. They are checked when they are made."""

    history: int | None = None  # steps that can be rewound
    mode_timeout: float = 0.1  # seconds that a measurement waits for its mode
    hold_mode: bool = False  # a mode holds until the next one, so nothing waits
    free_run: bool = False  # predict on time when nothing comes
    wait: float = 0.0  # seconds that a step waits for the sensors that are due
    join: bool = True  # or else a step has one measurement, as in a recording of version 1
    list_lost: bool = False  # give a result for each lost step too, as a replayed log does
    keep: bool = False  # keep a journal of the steps, for work on a whole log

    def __post_init__(self) -> None:
        if self.history is not None and not 1 <= self.history <= MAX_HISTORY:
            raise InputError(f"--history must be 1 to {MAX_HISTORY:,} steps, found {self.history}")
        _check_wait("--mode-timeout", self.mode_timeout)
        _check_wait("--wait", self.wait)

    def check_model(self, model: Model) -> None:
        if self.free_run and model.dt is None:
            raise InputError("--free-run needs the model's dt")

    def reach(self, model: Model) -> int:
        """The steps that can be rewound. Sensors get two seconds at least, after their delay."""
        if not (model.sensors and model.dt):
            return self.history or HISTORY
        default = max(HISTORY, round(_SENSOR_HISTORY_SECONDS / model.dt))
        history = self.history or min(default, MAX_HISTORY)
        longest_delay = max(0, *(sensor.delay for sensor in model.sensors))
        return history + round(longest_delay / model.dt)


def _check_wait(option: str, seconds: float) -> None:
    if not 0 <= seconds <= _MAX_WAIT_SECONDS:
        raise InputError(f"{option} must be 0 to {_MAX_WAIT_SECONDS} seconds, found {seconds}")
