"""What an export needs of the rules for the inputs that sensors give."""

from typing import Any

from .. import inputs, sensed
from . import text
from .target import Target

_MOST_STEPS = 2**29  # of any limit, so that the sum of two fits in 32 bits


def input_fields(target: Target) -> dict[str, Any]:
    """For the template inputs.c.in."""
    rules = inputs.Inputs(target.model, target.table_only)
    return {
        "traces": len(rules.rules),
        "input_rules": ",\n    ".join(_rule(target, rule) for rule in rules.rules),
        "doubt_steps": min(rules.doubt_steps, _MOST_STEPS),
        "most_steps": _MOST_STEPS,
        "walked_silence": inputs.WALKED_SILENCE,
        "grace_periods": sensed.GRACE_PERIODS,
        "jitter": _real(target, sensed.JITTER),
        "memory_samples": sensed.MEMORY_SAMPLES,
        "enough_samples": sensed.ENOUGH_SAMPLES,
        "foresight": _real(target, sensed.FORESIGHT),
        "least_motion": sensed.LEAST_MOTION,
        "noisy_changes": sensed.NOISY_CHANGES,
        "same_change": _real(target, sensed.SAME_CHANGE),
    }


def _rule(target: Target, rule: sensed.SensedInput) -> str:
    """The initialiser of one input_rule."""
    integers = [rule.place, rule.matters, rule.shifts_others, rule.sensor.rate is None]
    reals = [
        min(rule.period, _MOST_STEPS),
        -1 if rule.stated is None else rule.stated,
        rule.notice,
        rule.losses,
        rule.delay,
        rule.head_start,
        rule.memory_steps,
        rule.negligible,
    ]
    fields = [*(str(int(value)) for value in integers), *(_real(target, value) for value in reals)]
    name = text.comment(target.model.inputs[rule.place])
    return f'/* "{name}" */ {{{", ".join(fields)}}}'


def _real(target: Target, value: float) -> str:
    precision = target.precision
    return text.literal(precision.dtype(min(value, precision.overflow)))
