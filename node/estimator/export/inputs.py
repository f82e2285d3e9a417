"""What an export needs of the rules for the inputs that sensors give."""

from typing import Any

from ..followed import Followed
from . import text
from .target import Target


def input_fields(target: Target) -> dict[str, Any]:
    """For the template inputs.c.in."""
    followed = Followed(target.model, target.table_only)
    return {
        "traces": len(followed.rules),
        "input_rules": ",\n    ".join(_initialiser(target, rule) for rule in followed.rules),
        "doubt_steps": followed.doubt_steps,
    }


def _initialiser(target: Target, rule: Any) -> str:
    """Of one jf_input_rule."""
    fields = (_literal(target, value) for value in rule.tolist())
    name = text.comment(target.model.inputs[rule["place"]])
    return f'/* "{name}" */ {{{", ".join(fields)}}}'


def _literal(target: Target, value: float) -> str:
    if isinstance(value, int):
        return str(value)
    precision = target.precision
    return text.literal(precision.dtype(min(value, precision.overflow)))
