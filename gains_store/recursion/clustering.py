"""Clusterings: which modes a machine may tell apart in its past."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..errors import InputError, located
from ..model import Model
from ..riccati import Bools, Indices

Clusters = str | Sequence[Sequence[str | int]]


def parse_clusters(model: Model, clusters: Clusters) -> Indices:
    """The cluster of each mode, numbered in order of first appearance among the modes.

    `clusters` is "one", "all", text such as "1,2,3|4", or lists of mode names.
    """
    groups = _groups(model, clusters)
    group_of: dict[int, int] = {}
    with located("clusters"):
        for group, names in enumerate(groups):
            for name in names:
                j = model.mode_index(name)
                if j in group_of:
                    raise InputError(f"mode {model.modes[j]!r} stands twice; they must not overlap")
                group_of[j] = group
        for j, name in enumerate(model.modes):
            if j not in group_of:
                raise InputError(f"mode {name!r} is missing; each mode must be in one cluster")
    return np.array(numbered(group_of[j] for j in range(len(model.modes))), dtype=np.int32)


def _groups(model: Model, clusters: Clusters) -> Sequence[Sequence[str | int]]:
    """The names of each cluster's modes."""
    if clusters == "one":
        return [model.modes]
    if clusters == "all":
        return [[name] for name in model.modes]
    if isinstance(clusters, str):
        return [[name.strip() for name in group.split(",")] for group in clusters.split("|")]
    return clusters


def cluster_count(labels: Indices) -> int:
    return int(labels.max()) + 1


def is_finest(labels: Indices) -> bool:
    """Whether each mode is a cluster of its own."""
    return cluster_count(labels) == len(labels)


def membership(labels: Indices) -> Bools:
    """(modes, clusters): whether the mode is in the cluster."""
    member: Bools = labels[:, None] == np.arange(cluster_count(labels))
    return member


def numbered(labels: Iterable[int]) -> tuple[int, ...]:
    """The same clustering, with its clusters numbered in order of first appearance."""
    number: dict[int, int] = {}
    return tuple(number.setdefault(label, len(number)) for label in labels)


def cluster_names(model: Model, labels: Indices) -> list[list[str]]:
    return [[model.modes[j] for j in np.flatnonzero(inside)] for inside in membership(labels).T]


def clusters_text(names: Sequence[Sequence[str]]) -> str:
    return "|".join(",".join(group) for group in names)
