"""Which source an alarm names, so that one fault does not condemn the sensors that notice it."""

from collections.abc import Mapping

from ...gains_store.model import Model
from ..estimator.estimate import ALL
from ..estimator.reference.history import LOST_TRACK
from .wire import INPUT

_MISFITS = ("rejected", "nis")  # which a healthy sensor has too, once the filter is wrong


def blamed(
    model: Model, by_source: Mapping[str, list[str]], doubts: Mapping[str, str]
) -> dict[str, list[str]]:
    """Each source's alarms, with the filter's `doubts` about it, and without those of victims."""
    alarms = {name: list(words) for name, words in by_source.items()}
    for name, reason in doubts.items():
        if name != ALL and reason != LOST_TRACK and reason not in alarms[name]:
            alarms[name].append(reason)
    culprits = {name for name, words in alarms.items() if _misleads(model, name, words)}
    if culprits:
        for name in alarms.keys() - culprits:
            alarms[name] = [word for word in alarms[name] if word not in _MISFITS]
    return alarms


def unnamed_doubts(doubts: Mapping[str, str]) -> list[str]:
    """The alarms for those doubts of the filter's that are about no listed sensor."""
    reasons = (reason for name, reason in doubts.items() if name == ALL or reason == LOST_TRACK)
    return list(dict.fromkeys(reasons))


def _misleads(model: Model, name: str, alarms: list[str]) -> bool:
    """Whether a source's fault can make the filter wrong. The silence of an output cannot."""
    gives_inputs = name == INPUT or any(sensor.name == name for sensor in model.input_sensors)
    return "stuck" in alarms or (gives_inputs and "silent" in alarms)
