"""All that a seed stands for: a machine, its faults, its truth, and what reaches the node."""

from dataclasses import dataclass
from typing import Any

from .chance import Chance
from .faults import KINDS, Drift, Fault
from .fleet import draw_vehicle
from .machines import Machine, draw_machine
from .sending import Message, healthy_messages
from .truth import Truth, draw_truth

VEHICLE_SEEDS = range(1_000_000, 2_000_000)  # whose models are equations that are not affine

# The contract's time to be as good as before is the longer of these two.
_RECOVERY_SECONDS = 5
_RECOVERY_REPORTS = 25

_FAULT_COUNTS = {0: 12, 1: 48, 2: 28, 3: 12}  # and their shares of the seeds
# These are in times to recover, so that slow machines get as many reports as quick ones.
_FIRST_START = (0.25, 0.6)
_LENGTH = (0.04, 0.9)
_AFTERMATH = 0.25  # that is played after the time to recover is over
_HEALTHY_RUN = 2.5


@dataclass(frozen=True)
class Scenario:
    """One run. Its times are true seconds from the start of the machine."""

    machine: Machine
    gate: float
    rules: dict[str, Any]  # the node's options
    faults: list[Fault]
    truth: Truth
    messages: list[Message]  # in the order of their arrival
    recovery: float
    end: float


def draw_kinds(seed: int) -> list[str]:
    """The kinds of fault that a seed has, in the order in which they start."""
    chance = Chance(seed, "kinds")
    kinds: list[str] = []
    for _ in range(chance.weighted(_FAULT_COUNTS)):
        kinds.append(chance.pick([kind for kind in KINDS if kind not in kinds]))
    return kinds


def draw_scenario(seed: int) -> Scenario:
    kinds = draw_kinds(seed)
    # A drift takes the stamps off the steps, which only a machine with free sensors is made for.
    draw = draw_vehicle if seed in VEHICLE_SEEDS else draw_machine
    machine = draw(seed, must_run_freely=Drift.kind in kinds)
    recovery = max(_RECOVERY_SECONDS, _RECOVERY_REPORTS * machine.slowest_period)
    faults = _draw_faults(seed, kinds, machine, recovery)
    end = _HEALTHY_RUN * recovery
    if faults:
        end = max(fault.end for fault in faults) + (1 + _AFTERMATH) * recovery

    jolts = [jolt for fault in faults for jolt in fault.jolts]
    truth = draw_truth(seed, machine, end + 2 * machine.slowest_period, jolts)
    machine = machine.around(truth.x)
    messages = healthy_messages(seed, machine, truth, end)
    for kind in KINDS:
        for fault in faults:
            if fault.kind == kind:
                messages = fault.spoil(messages, truth)
    messages = [message for message in messages if message.arrival < end]
    messages.sort(key=lambda message: message.arrival)
    for fault in faults:
        fault.meet(faults, messages)

    chance = Chance(seed, "options")
    gate = _draw_gate(chance, machine)
    rules = chance.pick([{}] * 8 + [{"free_run": True}, {"wait": machine.dt / 2}])
    return Scenario(machine, gate, rules, faults, truth, messages, recovery, end)


def _draw_faults(seed: int, kinds: list[str], machine: Machine, recovery: float) -> list[Fault]:
    """Each starts while the one before it lasts, or soon after."""
    chance = Chance(seed, "times")
    faults = []
    start = chance.between(*_FIRST_START) * recovery
    for kind in kinds:
        is_long = chance.happens(0.4)
        share = chance.between(0.6, _LENGTH[1]) if is_long else chance.magnitude(*_LENGTH)
        length = share * recovery
        is_alone = len(kinds) == 1
        faults.append(KINDS[kind](Chance(seed, kind), machine, start, start + length, is_alone))
        start += chance.between(0, 1.2) * length
    return faults


def _draw_gate(chance: Chance, machine: Machine) -> float:
    """With many outputs, 5 would reject healthy reports."""
    most_outputs = max(len(sensor.outputs) for sensor in machine.sensors)
    return 6.0 if most_outputs > 2 else chance.pick((5.0, 6.0))
