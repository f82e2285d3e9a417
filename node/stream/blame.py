"""Which source an alarm names, so that one fault does not condemn the sensors that notice it."""

from collections.abc import Mapping
from typing import NamedTuple

from ...gains_store.model import Model
from ..estimator.estimate import ALL
from ..estimator.reference.history import LOST_TRACK
from .wire import INPUT

_MISFITS = ("rejected", "nis")  # which a healthy sensor has too, once the filter is wrong


class Alarms(NamedTuple):
    """The words, without the names."""

    by_source: dict[str, list[str]]
    unnamed: list[str]


class Blame:
    """Remembers that a fault has misled the filter, since the errors outlast it."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.was_misled = False
        self._reasons: Mapping[str, str] = {}  # for the filter's doubts, as they were last given

    def forget(self) -> None:
        """The estimates are sound."""
        self.was_misled = False
        self._reasons = {}

    def assign(
        self, by_source: Mapping[str, list[str]], doubts: Mapping[str, str], doubts_a_clock: bool
    ) -> Alarms:
        """The sources' alarms with the filter's `doubts`, and without those of victims."""
        self._reasons = self._with_history(by_source, doubts)
        alarms, unnamed = _with_doubts(by_source, self._reasons)
        culprits = [name for name, words in alarms.items() if _misleads(self._model, name, words)]
        is_misled = bool(culprits) or doubts_a_clock
        self.was_misled |= is_misled
        victims = [name for name in alarms if self.was_misled and name not in culprits]
        for name in victims:
            alarms[name] = [word for word in alarms[name] if word not in _MISFITS]
            if not is_misled and doubts.get(name) in _MISFITS:
                unnamed.append(LOST_TRACK)  # so that no doubt is left without an alarm
        return Alarms({name: _once(words) for name, words in alarms.items()}, _once(unnamed))

    def _with_history(
        self, by_source: Mapping[str, list[str]], doubts: Mapping[str, str]
    ) -> dict[str, str]:
        """The strain that a lost track has left is no sensor's fault, until its own NIS says so."""
        reasons = dict(doubts)
        for name, reason in doubts.items():
            was_lost = self._reasons.get(name) == LOST_TRACK
            if was_lost and reason == "nis" and "nis" not in by_source.get(name, ()):
                reasons[name] = LOST_TRACK
        return reasons


def _with_doubts(by_source: Mapping[str, list[str]], doubts: Mapping[str, str]) -> Alarms:
    """A filter that has lost track is no fault of the sensor that shows it."""
    alarms = {name: list(words) for name, words in by_source.items()}
    unnamed = []
    for name, reason in doubts.items():
        if name == ALL or reason == LOST_TRACK:
            unnamed.append(reason)
        else:
            alarms[name].append(reason)
    return Alarms(alarms, unnamed)


def _once(words: list[str]) -> list[str]:
    return list(dict.fromkeys(words))


def _misleads(model: Model, name: str, alarms: list[str]) -> bool:
    """Whether a source's fault can make the filter wrong. The silence of an output cannot."""
    gives_inputs = name == INPUT or any(sensor.name == name for sensor in model.input_sensors)
    return "stuck" in alarms or (gives_inputs and "silent" in alarms)
