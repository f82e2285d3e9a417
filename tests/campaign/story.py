"""One run in words, for whoever must find out why it failed."""

from collections.abc import Iterator
from itertools import groupby

from .contract import WITHIN_SD, Evidence
from .machines import Machine
from .vehicles import Vehicle

# The flags that a healthy stream has all the time.
_ROUTINE = {"late", "rewound"}


def story(evidence: Evidence, span: tuple[float, float] | None) -> Iterator[str]:
    """With a span of time, each message and estimate in it; or else stretches that are alike."""
    scenario = evidence.scenario
    yield from _machine(scenario.machine)
    yield f"gate {scenario.gate}, options {scenario.rules}, {scenario.recovery:.3g} s to recover"
    for fault in scenario.faults:
        yield f"{fault}; shown at {fault.shown(scenario.messages):.2f} s"
    if len(evidence.times):
        yield from _events(evidence, *span) if span else _stretches(evidence)


def _machine(machine: Machine) -> Iterator[str]:
    traits = ["triggered sensors" if machine.triggered else "free sensors"]
    traits += ["modes"] * bool(machine.switching) + ["a table"] * machine.has_table
    yield f"dt {machine.dt}, {', '.join(traits)}"
    if isinstance(machine, Vehicle):
        yield f"  {machine}"
    for axis, first in zip(machine.axes, machine.positions, strict=True):
        yield (
            f"  x{first}: {axis.shape}, unit {machine.units[first]:.2g}, "
            f"bandwidth {axis.bandwidth:.2g}/s, {axis.speed * machine.dt:.2g} noises a step"
        )
    for source in machine.sources:
        seen = [machine.describe(output) for output in source.outputs]
        yield (
            f"  {source.name}: every {source.period:.3g} s, delay {source.delay:.3g}, "
            f"loss {source.loss}, sees {seen}, gives inputs {source.inputs}"
            + ", states silent_sd"
            * source.states_silent_sd
        )


def _words(evidence: Evidence, i: int) -> str:
    estimate = evidence.played.estimates[i]
    words = [flag for flag in estimate.fields["flags"] if flag not in _ROUTINE]
    words += [f"-{name}" for name in estimate.fields["rejected"]]
    words += [f"[{alarm}]" for alarm in estimate.alarms]
    return " ".join(words)


def _stretches(evidence: Evidence) -> Iterator[str]:
    worst = evidence.errors.max(axis=1)

    def state(i: int) -> tuple[bool, bool, list[str]]:
        return worst[i] > WITHIN_SD, evidence.doubtful[i], evidence.played.estimates[i].alarms

    for _, group in groupby(range(len(worst)), state):
        rows = list(group)
        words = dict.fromkeys(word for i in rows for word in _words(evidence, i).split())
        yield (
            f"{evidence.times[rows[0]]:7.2f} to {evidence.times[rows[-1]]:6.2f} s {len(rows):4} "
            f"estimates, up to {worst[rows].max():7.3g} sd  {' '.join(words)}"
        )


def _events(evidence: Evidence, start: float, end: float) -> Iterator[str]:
    events = []
    for message in evidence.scenario.messages:
        text = f"  {message.source} of {message.sampled:.3f}"
        text += f", clock {message.clock_error:+.3f}" * bool(message.clock_error)
        text += ", false" * (not message.is_true)
        events.append((round(message.arrival, 6), text))
    for i, estimate in enumerate(evidence.played.estimates):
        state = evidence.errors[i].argmax()
        sd = evidence.sd[i, state] / evidence.machine.units[state]
        time = min(evidence.readings[:, i], key=lambda reading: abs(reading - estimate.time))
        text = (
            f"est {estimate.fields['k']} of {time:.3f}: x{state} is "
            f"{evidence.errors[i, state]:.1f} sd of {sd:.3g} off  {_words(evidence, i)}"
        )
        events.append((round(estimate.time, 6), text))
    for time, text in sorted(events, key=lambda event: event[0]):
        if start <= time <= end:
            yield f"{time:8.3f} {text}"
