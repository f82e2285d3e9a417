"""Clusterings: which modes a machine may tell apart in its past."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..errors import InputError, located
from ..model import Model
from ..riccati import Indices

Clusters = str | Sequence[Sequence[str | int]]


def parse_clusters(model: Model, clusters: Clusters) -> Indices:
    """The cluster of each mode, numbered in order of first appearance among the modes.

    `clusters` is "one", "all", text such as "1,2,3|4", or lists of mode names.
    """
    if clusters == "one":
        clusters = [model.modes]
    elif clusters == "all":
        clusters = [[name] for name in model.modes]
    elif isinstance(clusters, str):
        clusters = [[name.strip() for name in group.split(",")] for group in clusters.split("|")]
    group_of: dict[int, int] = {}
    with located("clusters"):
        for group, names in enumerate(clusters):
            for name in names:
                j = model.mode_index(name)
                if j in group_of:
                    raise InputError(f"mode {model.modes[j]!r} stands twice; they must not overlap")
                group_of[j] = group
        for j, name in enumerate(model.modes):
            if j not in group_of:
                raise InputError(f"mode {name!r} is missing; each mode must be in one cluster")
    return np.array(numbered(group_of[j] for j in range(len(model.modes))), dtype=np.int32)


def numbered(labels: Iterable[int]) -> tuple[int, ...]:
    """The same clustering, with its clusters numbered in order of first appearance."""
    number: dict[int, int] = {}
    return tuple(number.setdefault(label, len(number)) for label in labels)


def cluster_names(model: Model, labels: Indices) -> list[list[str]]:
    return [[model.modes[j] for j in np.flatnonzero(labels == c)] for c in range(labels.max() + 1)]


def clusters_text(names: Sequence[Sequence[str]]) -> str:
    return "|".join(",".join(group) for group in names)
