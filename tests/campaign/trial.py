"""One seed, from the draw to the verdict."""

import traceback
from typing import NamedTuple

from .contract import Breach, Evidence, breaches
from .playing import play
from .scenario import draw_kinds, draw_scenario


class Outcome(NamedTuple):
    """What the summary needs of a run."""

    seed: int
    kinds: list[str]
    breaches: list[Breach]
    well: int = 0  # estimates at times when nothing was wrong
    troubled: int = 0  # of those, the ones that were doubtful or under an alarm


def evidence_of(seed: int, with_replay: bool = True) -> Evidence:
    scenario = draw_scenario(seed)
    return Evidence(scenario, play(scenario, with_replay))


def try_seed(seed: int, with_replay: bool = True) -> Outcome:
    kinds = draw_kinds(seed)
    try:
        evidence = evidence_of(seed, with_replay)
    except Exception as error:  # one seed's crash must not hide what the others show
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Outcome(seed, kinds, [Breach("crash", 0.0, f"{error!r} in {place.name}")])
    troubled = evidence.troubled & evidence.well
    return Outcome(seed, kinds, breaches(evidence), int(evidence.well.sum()), int(troubled.sum()))
