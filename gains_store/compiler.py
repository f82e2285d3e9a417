"""The offline compiler: from a model and options to a gain table."""

from .assembly import assemble
from .clustering import Clusters, cluster_names, clusters_text, parse_clusters
from .errors import InputError, UnstableError, shown
from .histories import window
from .limits import MAX_HORIZON, largest_window, trie_size, window_size
from .model import Model
from .recursion import Progress, quiet
from .riccati import Indices
from .steady import Steady, solve_steady
from .table import Table

DEFAULT_GAINS = 1024
_DEFAULT_DEEPEST = 16


def compile_table(
    model: Model,
    *,
    clusters: Clusters = "all",
    horizon: int | None = None,
    finite: bool = False,
    memory: int | None = None,
    progress: Progress = quiet,
) -> Table:
    """Compute a gain table. The arguments are the options of `jumpfilter compile`.

    clusters: what the table may tell apart in its past: "one", "all", "1,2,3|4" or lists of names.
    horizon: begin with the paper's trie, for steps 0 to horizon - 1.
    finite: end with the trie.
    memory: run for ever on the last `memory` clusters. By default, as many as fit 1,024 gains.

    Raises InputError, or its subclass UnstableError if the steady error would be infinite.
    """
    labels = parse_clusters(model, clusters)
    horizon = _count("--horizon", horizon or 0, MAX_HORIZON)
    if finite and memory is not None:
        raise InputError("--finite and --memory exclude each other")
    if finite and not horizon:
        raise InputError("--finite needs a --horizon of 1 or more")
    if memory is not None:
        memory = _count("--memory", memory, MAX_HORIZON)
    elif not finite:
        memory, _ = largest_window(model, labels, DEFAULT_GAINS // len(labels), _DEFAULT_DEEPEST)

    steady_states = 0 if memory is None else window_size(model, labels, memory)
    trie_states = trie_size(model, labels, horizon, steady_states)
    steady = None if memory is None else _solve_window(model, labels, memory, progress)
    options = {"clusters": cluster_names(model, labels), "horizon": horizon, "memory": memory}
    return assemble(model, options, labels, trie_states, steady, progress)


def _count(option: str, value: int, most: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not 0 <= value <= most:
        raise InputError(f"{option} must be a whole number from 0 to {most:,}, not {shown(value)}")
    return int(value)


def _solve_window(model: Model, labels: Indices, memory: int, progress: Progress) -> Steady:
    try:
        return solve_steady(model, window(model, labels, memory), progress)
    except UnstableError as error:
        finer = "finer --clusters, " if labels.max() + 1 < len(labels) else ""
        raise UnstableError(
            f"the filter with clusters {clusters_text(cluster_names(model, labels))} and memory "
            f"{memory} diverges: {error}. Try {finer}a larger --memory, or --finite with a "
            "--horizon. If none is stable, the unstable states are measured too rarely"
        ) from None
