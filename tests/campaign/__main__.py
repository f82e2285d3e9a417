"""The command: many seeds and their summary, or the story of one."""

import os
import sys
from argparse import ArgumentParser, Namespace
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain

from .contract import TROUBLED_SHARE, Breach, breaches
from .faults import KINDS
from .scenario import draw_kinds
from .story import story
from .trial import Outcome, evidence_of, try_seed

_HEALTHY = "healthy"
_SEEDS_A_TASK = 10
_LISTED_SEEDS = 8  # for each line of the summary


def main() -> int:
    arguments = _parser().parse_args()
    (first, *others) = arguments.seeds
    if len(first) == 1 and not others:
        return _tell(first[0], arguments)
    return _run(arguments)


def _parser() -> ArgumentParser:
    parser = ArgumentParser("campaign", description="Hold the node to its contract under faults.")
    add = parser.add_argument
    add("seeds", type=_seeds, nargs="+", help="FIRST:END for a summary, or one seed for its story")
    add("--jobs", type=int, default=os.cpu_count(), help="processes (default: one for each core)")
    add(
        "--kinds",
        nargs="+",
        choices=[_HEALTHY, *KINDS],
        metavar="KIND",
        help=f"only the seeds that have no other kinds than these: {_HEALTHY}, {', '.join(KINDS)}",
    )
    add("--most", type=int, default=len(KINDS), help="only the seeds with at most so many faults")
    add("--no-replay", action="store_true", help="leave out the replay, which is half of the time")
    add("--quiet", action="store_true", help="print the summary alone")
    add("--span", nargs=2, type=float, metavar="SECONDS", help="in a story, all between two times")
    return parser


def _seeds(text: str) -> range:
    first, colon, end = text.partition(":")
    return range(int(first), int(end) if colon else int(first) + 1)


def _tell(seed: int, arguments: Namespace) -> int:
    evidence = evidence_of(seed, not arguments.no_replay)
    print(*story(evidence, arguments.span), sep="\n")
    found = breaches(evidence)
    print(*[_line(breach) for breach in found] or ["the contract is kept"], sep="\n")
    return int(bool(found))


def _line(breach: Breach) -> str:
    return f"{breach.clause} at {breach.time:.2f} s: {breach.text}"


def _is_chosen(seed: int, arguments: Namespace) -> bool:
    kinds = draw_kinds(seed)
    if arguments.kinds and not set(kinds or [_HEALTHY]) <= set(arguments.kinds):
        return False
    return len(kinds) <= arguments.most


def _run(arguments: Namespace) -> int:
    seeds = [seed for seed in chain(*arguments.seeds) if _is_chosen(seed, arguments)]
    if not seeds:
        sys.exit("campaign: none of these seeds has such faults")
    trial = partial(try_seed, with_replay=not arguments.no_replay)
    outcomes = []
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for outcome in pool.map(trial, seeds, chunksize=_SEEDS_A_TASK):
            outcomes.append(outcome)
            if outcome.breaches and not arguments.quiet:
                kinds = "+".join(outcome.kinds) or _HEALTHY
                lines = "; ".join(map(_line, outcome.breaches))
                print(f"seed {outcome.seed} ({kinds}): {lines}", flush=True)

    failed = [outcome for outcome in outcomes if outcome.breaches]
    _print_groups(outcomes, failed)
    healthy = [outcome for outcome in outcomes if not outcome.kinds]
    faulty = [outcome for outcome in outcomes if outcome.kinds]
    shares = [
        _print_share("healthy runs", healthy),
        _print_share("other runs, before and after their faults", faulty),
    ]
    print(f"{len(outcomes) - len(failed):,} of {len(outcomes):,} seeds keep the contract")
    if failed:
        print(f"to see one: PYTHONPATH=tests python -m campaign {failed[0].seed}")
    return int(bool(failed) or max(shares) >= TROUBLED_SHARE)


def _group(outcome: Outcome) -> str:
    if len(outcome.kinds) > 1:
        return "several"
    return outcome.kinds[0] if outcome.kinds else _HEALTHY


def _print_groups(outcomes: list[Outcome], failed: list[Outcome]) -> None:
    """A line for each kind of fault and each clause that it broke."""
    totals = Counter(map(_group, outcomes))
    seeds = defaultdict(list)
    for outcome in failed:
        for breach in outcome.breaches:
            seeds[_group(outcome), breach.clause].append(outcome.seed)
    for (group, clause), own in sorted(seeds.items()):
        listed = " ".join(map(str, own[:_LISTED_SEEDS]))
        print(f"{group:15}{clause:9}{len(own):5} of {totals[group]:<5} {listed}")


def _print_share(name: str, outcomes: list[Outcome]) -> float:
    well = sum(outcome.well for outcome in outcomes)
    share = sum(outcome.troubled for outcome in outcomes) / max(well, 1)
    print(f"{name}: {share:.3%} of {well:,} estimates were doubtful or under an alarm")
    return share


if __name__ == "__main__":
    sys.exit(main())
