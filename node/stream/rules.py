"""What the user may choose about a stream, and what is counted in it."""

from dataclasses import dataclass

from ...gains_store.errors import InputError
from ...gains_store.model import Model

# Each message adds 1 to exactly one of these.
MESSAGE_COUNTERS = (
    *("in_order", "late", "duplicate", "too_late", "stray", "old_run"),
    *("modes", "inputs", "commands", "bad"),
)
HISTORY, MAX_HISTORY = 256, 100_000
MAX_GAP = 1000  # a longer jump ahead needs another message to confirm it, unless it is usual
MAX_USUAL_GAP = 10**7
MAX_STEPS_APART = 2**61  # of a stamp from the first
MAX_WAITING = 10_000


@dataclass(frozen=True)
class Rules:
    history: int | None = None  # steps that can be rewound
    mode_timeout: float = 0.1  # seconds that a measurement waits for its mode
    hold_mode: bool = False  # a mode holds until the next one, so nothing waits
    free_run: bool = False  # predict on time when nothing comes
    wait: float = 0.0  # seconds that a step waits for the sensors that are due
    join: bool = True  # or else a step has one measurement, as in a recording of version 1
    list_lost: bool = False  # give a result for each lost step too, as a replayed log does
    keep: bool = False  # give a revision for each step that is computed, for work on a whole log

    def __post_init__(self) -> None:
        if self.history is not None and not 1 <= self.history <= MAX_HISTORY:
            raise InputError(f"--history must be 1 to {MAX_HISTORY:,} steps, found {self.history}")
        for flag, seconds in (("--mode-timeout", self.mode_timeout), ("--wait", self.wait)):
            if not 0 <= seconds <= 3600:
                raise InputError(f"{flag} must be 0 to 3600 seconds, found {seconds}")

    def reach(self, model: Model) -> int:
        """The steps that can be rewound. Sensors get two seconds at least, after their delay."""
        if not (model.sensors and model.dt):
            return self.history or HISTORY
        usual = min(max(HISTORY, round(2 / model.dt)), MAX_HISTORY)
        return (self.history or usual) + round(max(s.delay for s in model.sensors) / model.dt)
