"""What became of reports whose steps had gone out. Only the next estimate can tell of that."""

from collections.abc import Sequence

from ...gains_store.model import Model
from ..estimator.estimate import SensorVerdict
from ..estimator.flags import Flag
from .joining import senders
from .wire import Revision

_HANDED_ON = (Flag.REACQUIRED, Flag.UNDEFINED)  # which say as much of the next estimate


def late_verdicts(model: Model, revision: Revision) -> list[SensorVerdict]:
    """The step's other sensors were judged when it first went out."""
    verdicts = revision.estimate.verdicts()
    if not model.sensors:
        return verdicts
    late = {name for part in revision.news for name in senders(model, part)}
    return [verdict for verdict in verdicts if verdict.name in late]


def late_rejections(model: Model, revised: Sequence[Revision]) -> tuple[str, ...]:
    """The names of the sensors, each once."""
    names = [
        verdict.name
        for revision in revised
        if Flag.REJECTED.word in revision.estimate.flags
        for verdict in late_verdicts(model, revision)
        if verdict.rejected
    ]
    return tuple(dict.fromkeys(names))


def handed_on(revised: Sequence[Revision]) -> list[Flag]:
    """Those of their flags that the next estimate takes as they are."""
    words = {word for revision in revised for word in revision.estimate.flags}
    return [flag for flag in _HANDED_ON if flag.word in words]
