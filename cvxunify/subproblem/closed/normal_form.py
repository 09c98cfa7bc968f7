"""(d, Q, Ψ) as a box, linear and diagonal terms, and features that act on groups of entries."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import coo_array

from cvxunify.arrays import Array, Numbers
from cvxunify.functions.base import Function


class NoClosedForm(Exception):
    """Its message says what stands in the way."""


@dataclass(frozen=True)
class Feature:
    """A penalty weight·h(scale·x + shift), or a constraint least ≤ h(scale·x + shift) ≤ most.

    In a `Block`, `scale` and `shift` have the block's shape, with a scale of 0 at entries that the
    feature does not involve. The other arrays are columns, or have the block's shape too if h acts
    entry by entry. `atom` holds the constants of h, such as a norm's `p`.
    """

    name: str
    atom: Any
    scale: Array
    shift: Array
    weight: Array
    least: Array
    most: Array

    def map(self, function: Any) -> Feature:
        arrays = (self.scale, self.shift, self.weight, self.least, self.most)
        return Feature(self.name, self.atom, *map(function, arrays))


@dataclass(frozen=True)
class Item:
    """A feature on a flat list of entries. `group` says which belong together, if any do."""

    role: str
    feature: Feature
    entries: Array
    group: Array | None = None
    ordered: bool = False
    """Whether the order of a group's entries matters."""

    def key(self) -> Hashable:
        return self.role, self.feature.name, _constants(self.feature.atom), self.group is None

    def subset(self, kept: Array) -> Item:
        group = None if self.group is None else self.group[kept]
        feature = self.feature.map(lambda values: values[kept])
        return replace(self, feature=feature, entries=self.entries[kept], group=group)


def _constants(atom: Any) -> Hashable:
    if isinstance(atom, Function):
        return tuple(map(_constants, vars(atom).values()))
    if isinstance(atom, np.ndarray):
        return atom.tobytes()
    return atom if isinstance(atom, Hashable) else id(atom)


def item(
    role: str,
    name: str,
    entries: Array,
    group: Array | None = None,
    *,
    atom: Any = None,
    ordered: bool = False,
    scale: Numbers = 1.0,
    shift: Numbers = 0.0,
    weight: Numbers = 1.0,
    least: Numbers = -np.inf,
    most: Numbers = np.inf,
) -> Item:
    arrays = (np.broadcast_to(a, entries.shape) for a in (scale, shift, weight, least, most))
    return Item(role, Feature(name, atom, *arrays), entries, group, ordered)


@dataclass
class Diagonal:
    """constant + ⟨linear,x⟩ + Σ curvature_i ω(x_i), where ω is the entry's geometry."""

    linear: Array
    curvature: Array
    constant: float = 0.0

    @staticmethod
    def zero(size: int) -> Diagonal:
        return Diagonal(np.zeros(size), np.zeros(size))


@dataclass
class NormalForm:
    lower: Array
    upper: Array
    prox: Diagonal
    simple: Diagonal
    items: list[Item] = field(default_factory=list)

    @staticmethod
    def free(size: int) -> NormalForm:
        return NormalForm(
            np.full(size, -np.inf), np.full(size, np.inf), Diagonal.zero(size), Diagonal.zero(size)
        )

    @property
    def size(self) -> int:
        return len(self.lower)

    def bound(self, entries: Array, scale: Numbers, least: Numbers, most: Numbers) -> None:
        """Add least ≤ scale·x[entries] ≤ most to the box."""
        ends = least / scale + 0.0, most / scale + 0.0
        np.maximum.at(self.lower, entries, np.where(scale > 0, ends[0], ends[1]))
        np.minimum.at(self.upper, entries, np.where(scale > 0, ends[1], ends[0]))


def chains(pairs: Array) -> tuple[Array, Array, Array] | None:
    """If the (low, high) index pairs link entries into disjoint ascending chains: the entries in
    order, the chain of each, and for each the number of the pair that leads on from it, or −1."""
    if any(len(np.unique(pairs[:, end])) < len(pairs) for end in (0, 1)):
        return None
    entries, local = np.unique(pairs, return_inverse=True)
    local = local.reshape(pairs.shape)
    links = coo_array((np.ones(len(pairs)), local.T), shape=(len(entries),) * 2)
    chain = sparse.csgraph.connected_components(links, directed=False)[1]
    onward = np.full(len(entries), -1)
    onward[local[:, 0]] = np.arange(len(pairs))
    order = np.argsort(chain, kind="stable")
    return entries[order], chain[order], onward[order]


def differences(rows: Any) -> tuple[Array, Array] | None:
    """If every row of a CSR matrix is a·(x[high] − x[low]): the index pairs, and a."""
    if (np.diff(rows.indptr) != 2).any():
        return None
    rows.sort_indices()
    values = rows.data.reshape(-1, 2)
    if (values[:, 0] != -values[:, 1]).any():
        return None
    return rows.indices.reshape(-1, 2), values[:, 1]
