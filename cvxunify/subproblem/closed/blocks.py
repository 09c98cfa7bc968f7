"""Cuts a normal form into independent subproblems, and batches those that look alike."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import coo_array

from cvxunify.arrays import Array, Numbers, compact, pick
from cvxunify.subproblem.closed.normal_form import Feature, Item, NoClosedForm, NormalForm

_MAX_LAYERS = 60  # one bit each in a 64-bit signature


@dataclass(frozen=True)
class Block:
    """Equally long rows, each an independent subproblem with the same kinds of features.

    Linear terms, and terms of Ψ that have the shape of d, are not listed: they are folded into
    the arguments of the kernel.
    """

    lower: Array
    upper: Array
    penalties: tuple[Feature, ...] = ()
    constraints: tuple[Feature, ...] = ()
    prox: Feature | None = None
    metric: Numbers = 1.0
    """The weight that d gives each entry. A kernel needs it only for steps that are all 0."""

    @property
    def geometry(self) -> str:
        return "euclidean" if self.prox is None else self.prox.name

    @property
    def has_box(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def matches(
        self,
        penalties: Iterable[str] = (),
        constraints: Iterable[str] = (),
        *,
        geometry: str = "euclidean",
        box: bool = False,
    ) -> bool:
        """Whether these are all of the block's features; it may have bounds only if `box`."""
        return (
            self.geometry == geometry
            and sorted(penalties) == sorted(feature.name for feature in self.penalties)
            and sorted(constraints) == sorted(feature.name for feature in self.constraints)
            and (box or not self.has_box)
        )

    def describe(self) -> str:
        features = [feature.name for feature in self.penalties + self.constraints]
        return ", ".join([f"{self.geometry} d", *features, *(["bounds"] if self.has_box else [])])

    def subset(self, index: Any) -> Block:
        """Some rows; or some entries, if all features act entry by entry."""
        penalties = tuple(feature.map(lambda a: a[index]) for feature in self.penalties)
        lower, upper, metric = self.lower[index], self.upper[index], pick(self.metric, index)
        return replace(self, lower=lower, upper=upper, penalties=penalties, metric=metric)


def blocks_of(normal: NormalForm) -> list[tuple[Array, Block]]:
    """Each block, with the entries of x that make up its rows."""
    layers = _layers(normal.items, normal.size)
    if len(layers) > _MAX_LAYERS:
        raise NoClosedForm(f"Ψ and Q have more than {_MAX_LAYERS} different features")
    marks = (normal.simple.curvature > 0).astype(np.int64) << _MAX_LAYERS
    for bit, layer in enumerate(layers):
        marks[layer.entries] |= 1 << bit
    component = _components([layer for layer in layers if layer.group is not None], normal.size)
    loose = np.flatnonzero(component < 0)
    kinds = marks[loose]
    distinct = kinds[:1] if (kinds == kinds[:1]).all() else np.unique(kinds)
    batches = [(loose[kinds == mark][None], mark) for mark in distinct]
    batches += _batched_rows(layers, component, marks)
    found = []
    for index, mark in batches:
        present = [layer for bit, layer in enumerate(layers) if mark >> bit & 1]
        found.append((index, _block(normal, index, present)))
    return found


def _layers(items: list[Item], size: int) -> list[Item]:
    """Join items of one kind, as long as they involve different entries."""
    piles: dict[Hashable, list[tuple[Array, list[Item]]]] = {}
    for each in (part for whole in items for part in _without_repeats(whole)):
        candidates = piles.setdefault(each.key(), [])
        pile = next((pile for pile in candidates if not pile[0][each.entries].any()), None)
        if pile is None:
            candidates.append(pile := (np.zeros(size, dtype=bool), []))
        if sum(map(len, piles.values())) > 10 * _MAX_LAYERS:
            raise NoClosedForm(f"Ψ and Q have more than {_MAX_LAYERS} different features")
        pile[0][each.entries] = True
        pile[1].append(each)
    return [_joined(members) for candidates in piles.values() for _, members in candidates]


def _without_repeats(whole: Item) -> list[Item]:
    entries = whole.entries
    if len(entries) == 0 or (entries[1:] > entries[:-1]).all() or np.bincount(entries).max() == 1:
        return [whole] if len(entries) else []
    if whole.group is not None or np.bincount(entries).max() > _MAX_LAYERS:
        raise NoClosedForm(f"the groups of {whole.feature.name} overlap")
    first = np.zeros(len(entries), dtype=bool)
    first[np.unique(entries, return_index=True)[1]] = True
    return [whole.subset(first), *_without_repeats(whole.subset(~first))]


def _joined(members: list[Item]) -> Item:
    first = members[0]
    if len(members) == 1:
        return first
    names = ("scale", "shift", "weight", "least", "most")
    arrays = (np.concatenate([getattr(m.feature, name) for m in members]) for name in names)
    groups = [m.group for m in members if m.group is not None]
    starts = np.cumsum([0] + [group.max() + 1 for group in groups])
    shifted = [group + start for group, start in zip(groups, starts, strict=False)]
    return replace(
        first,
        feature=Feature(first.feature.name, first.feature.atom, *arrays),
        entries=np.concatenate([m.entries for m in members]),
        group=np.concatenate(shifted) if groups else None,
    )


def _components(coupled: list[Item], size: int) -> Array:
    """A label for each set of entries that features tie together; −1 for the other entries."""
    component = np.full(size, -1)
    if len(coupled) == 1:
        component[coupled[0].entries] = coupled[0].group
    elif coupled:
        links = []
        for layer in coupled:
            assert layer.group is not None
            leader = np.zeros(layer.group.max() + 1, int)
            leader[layer.group] = layer.entries
            links.append([layer.entries, leader[layer.group]])
        ends = np.concatenate(links, axis=1)
        graph = coo_array((np.ones(ends.shape[1]), ends), shape=(size, size))
        component[ends[0]] = sparse.csgraph.connected_components(graph, directed=False)[1][ends[0]]
        for layer in coupled:
            assert layer.group is not None
            if len(np.unique(layer.group)) > len(np.unique(component[layer.entries])):
                raise NoClosedForm(f"the groups of {layer.feature.name} overlap other features")
    return component


def _batched_rows(layers: list[Item], component: Array, marks: Array) -> list[tuple[Array, Any]]:
    tied = np.flatnonzero(component >= 0)
    if len(tied) == 0:
        return []
    position = np.arange(len(component))
    for layer in layers:
        if layer.ordered:
            position[layer.entries] = np.arange(len(layer.entries))
    tied = tied[np.lexsort((position[tied], component[tied]))]
    starts = np.flatnonzero(np.diff(component[tied], prepend=-1))
    kinds = np.column_stack(
        [np.diff(starts, append=len(tied)), np.bitwise_or.reduceat(marks[tied], starts)]
    )
    distinct = kinds[:1] if (kinds == kinds[0]).all() else np.unique(kinds, axis=0)
    return [
        (tied[starts[(kinds == (width, mark)).all(axis=1), None] + np.arange(width)], mark)
        for width, mark in distinct
    ]


def _block(normal: NormalForm, index: Array, layers: list[Item]) -> Block:
    features: dict[str, list[Feature]] = {"penalty": [], "constraint": [], "prox": []}
    for layer in layers:
        place = np.full(normal.size, -1)
        place[layer.entries] = np.arange(len(layer.entries))
        place = place[index]
        involved = place >= 0
        whole = layer.ordered or layer.role == "prox"
        if (whole and not involved.all()) or (layer.ordered and (np.diff(place) < 0).any()):
            raise NoClosedForm(f"{layer.feature.name} shares only some entries with other features")
        features[layer.role].append(_gathered(layer, place, involved))
    if len(features["prox"]) > 1:
        raise NoClosedForm("a feature ties together entries with different prox-functions")
    return Block(
        normal.lower[index],
        normal.upper[index],
        tuple(features["penalty"]),
        tuple(features["constraint"]),
        next(iter(features["prox"]), None),
        compact(normal.prox.curvature[index]),
    )


def _gathered(layer: Item, place: Array, involved: Array) -> Feature:
    def spread(values: Array) -> Array:
        if not involved.all():
            return np.where(involved, values[place], 0.0)
        if values.strides == (0,):  # a constant stays a view, and takes no memory
            return np.broadcast_to(values[0], place.shape)
        return np.asarray(values[place])

    if layer.group is None:
        return layer.feature.map(spread)
    own, rows = layer.feature, place.max(axis=1, keepdims=True)
    levels = own.weight[rows], own.least[rows], own.most[rows]
    return Feature(own.name, own.atom, spread(own.scale), spread(own.shift), *levels)
