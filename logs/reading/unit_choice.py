"""The units that nobody has stated, decided for all the clocks of a log together."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ...gains_store.errors import InputError
from .clock import Clock, CountingClock, DatedClock
from .source import Notes
from .spacing import Span, typical_step
from .units import GUESSED_UNITS, MIN_STEP_OVER_DT, SECONDS, Ground, Guess

# A slip of the unit changes a length a thousandfold. This is halfway there, on a log scale.
_DECISIVE = 30
_FULL_BLOCK = 1000  # A first block of fewer rows is all that its source has.
_UNRELATED = 1e-6  # a likeness so small that the clocks must count from different zeros
_LAST_HOUR_AS_MINUTE = 24 * 60  # A later stamp such as 25:00 can only be minutes and seconds.


def sure_dates(guesses: Mapping[CountingClock, Guess]) -> dict[CountingClock, Guess]:
    """The guesses of Unix time that need no second opinion."""
    if any(guess.ground == Ground.UPTIME for guess in guesses.values()):
        return {}
    dates = {clock: guess for clock, guess in guesses.items() if guess.ground == Ground.DATE}
    return {clock: guess for clock, guess in dates.items() if not guess.in_doubt}


def choose_units(
    guesses: Mapping[CountingClock, Guess], known: Sequence[Clock], notes: Notes, lenient: bool
) -> None:
    """Each clock has a guess from its own stamps, which the best founded clock may overrule.

    `known` are the clocks whose stamps are in seconds already.
    """
    if not guesses:
        return
    leader: Clock
    if known:
        leader = max(known, key=lambda clock: clock.span.length)
    else:
        best = max(guesses, key=lambda clock: _rank(guesses[clock]))
        _take(best, guesses[best], notes, lenient)
        leader = best
    for clock, guess in guesses.items():
        if clock is not leader:
            _take(clock, _beside(leader, clock, guess), notes, lenient)


def _rank(guess: Guess) -> tuple[object, ...]:
    """Of two that fit dt, the finer may be a slow sensor's, whose step is a thousand times dt."""
    return not guess.in_doubt, guess.ground, SECONDS[guess.unit]


def _beside(leader: Clock, clock: CountingClock, guess: Guess) -> Guess:
    """The unit in which the clock covers about the same stretch of time as the leader."""
    leading_unit = leader.unit if isinstance(leader, CountingClock) else None
    if guess.ground == Ground.CUSTOM and clock.span.length == 0:
        return _of_one_stamp(leader, leading_unit, clock) or guess
    units = [guess.unit, guess.rival, leading_unit]
    likeness = {
        unit: _likeness(leader.span, clock.span_in(SECONDS[unit]))
        for unit in units
        if unit is not None and unit in SECONDS
    }
    if len(likeness) == 1:
        return guess
    best, second, *_ = sorted(likeness, key=likeness.__getitem__, reverse=True)
    if likeness[best] < _UNRELATED:
        return guess
    if likeness[best] > _DECISIVE * likeness[second]:
        return Guess(best, Ground.OTHER_CLOCK)
    # The leader may go on far beyond its first block, and so cover a longer reading after all.
    may_be_longer = leader.first_rows >= _FULL_BLOCK and SECONDS[second] > SECONDS[best]
    if best == guess.unit and not may_be_longer:
        return guess
    return Guess(best, guess.ground, rival=second, in_doubt=True)


def _of_one_stamp(leader: Clock, leading_unit: str | None, clock: CountingClock) -> Guess | None:
    """A file of one row has no spacing. It is written as the leader is, or lies within its time."""
    if leading_unit in SECONDS and clock.heading.name == leader.heading.name:
        return Guess(str(leading_unit), Ground.OTHER_CLOCK)
    likeness = {
        unit: _likeness(leader.span, clock.span_in(SECONDS[unit])) for unit in GUESSED_UNITS
    }
    best, second, *_ = sorted(GUESSED_UNITS, key=likeness.__getitem__, reverse=True)
    if likeness[best] < _UNRELATED:
        return None
    if likeness[best] > _DECISIVE * likeness[second] or best == leading_unit:
        return Guess(best, Ground.OTHER_CLOCK)
    return Guess(best, Ground.CUSTOM, rival=second, in_doubt=True)


def _likeness(one: Span, other: Span) -> float:
    """The share of the time of both that the shorter covers, of those that have a length."""
    shorter = min((span.length for span in (one, other) if span.length), default=1)
    whole = max(one.last, other.last) - min(one.first, other.first)
    return shorter / whole if whole else 1


def _take(clock: CountingClock, guess: Guess, notes: Notes, lenient: bool) -> None:
    if guess.in_doubt and not lenient:
        raise InputError(
            f"{clock.heading.title}: the time stamps may be in {guess.unit} or in {guess.rival}; "
            f"say which with --time-unit, or in the header, as in 'time ({guess.unit})'"
        )
    clock.take_guessed_unit(guess.unit)
    goes_without_saying = guess.unit == "s" and (guess.ground != Ground.CUSTOM or lenient)
    if guess.rival or not goes_without_saying:
        other = f", and not of {float(SECONDS[guess.rival]):g} s" if guess.rival else ""
        notes.add(
            f"the time stamps were read in units of {float(SECONDS[guess.unit]):g} s{other}; "
            "--time-unit says otherwise"
        )


def choose_short_form(
    clocks: Sequence[DatedClock], unit: str | None, dt: float | None, notes: Notes, lenient: bool
) -> None:
    """Whether 08:30 is hours and minutes. `unit` is the user's, and that of the last two digits."""
    short = [clock for clock in clocks if len(clock.short_stamps)]
    if not short:
        return
    names = " ".join(f"{clock.heading.name} {clock.heading.beside}" for clock in short).lower()
    if unit is not None:
        in_hours = unit in ("min", "h")
    elif re.search("h:mm|m:ss", names):
        in_hours = "m:ss" not in names
    else:
        in_hours = _is_in_hours(short, dt, notes, lenient)
    if in_hours:
        for clock in short:
            clock.read_short_in_hours()


def _is_in_hours(
    clocks: Sequence[DatedClock], dt: float | None, notes: Notes, lenient: bool
) -> bool:
    seconds = np.concatenate([clock.short_stamps for clock in clocks])
    if seconds.max() > _LAST_HOUR_AS_MINUTE or (seconds % 1).any():
        return False
    step = min(typical_step(clock.short_stamps) or np.inf for clock in clocks)
    if dt is not None and step < MIN_STEP_OVER_DT * dt:  # As seconds, rows would share steps.
        notes.add(
            "times such as 08:30 were read as hours and minutes; --time-unit s says otherwise"
        )
        return True
    fits_dt = dt is not None and MIN_STEP_OVER_DT * step < dt
    is_stopwatch = seconds.min() <= step
    if not (fits_dt or is_stopwatch or lenient):
        raise InputError(
            f"{clocks[0].heading.title}: times such as 08:30 may be hours and minutes "
            "(--time-unit min) or minutes and seconds (--time-unit s); say which"
        )
    notes.add(
        "times such as 08:30 were read as minutes and seconds; --time-unit min says otherwise"
    )
    return False
