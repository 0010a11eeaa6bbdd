"""Find out whether a model's terms partition the rows orthogonally, whatever the row order and the labels.

Two partitions F and G are orthogonal when the rows fall into classes (their *join*) within which every level of F
meets every level of G equally often. Crossed factors have one such class; for a nested pair the classes are the
parent's levels. When all pairs are orthogonal, so are their joins, and naming each partition by the set of those at
least as coarse turns joins into intersections: `balanced.structure` takes over from there.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from balanced.structure import RESIDUAL, Layout, Structure, Subscripts, Term
from numeric.support.arrays import Ints, compress, parents_of

MAX_PARTITIONS = 300


@dataclass(frozen=True)
class FoundLayout:
    layout: Layout
    codes: Mapping[Subscripts, Ints]  # each row's class in each space; the rows themselves are left out


@dataclass(frozen=True, eq=False)
class _Partition:
    name: str
    codes: Ints
    levels: int

    def is_uniform(self) -> bool:
        n = len(self.codes)
        return n % self.levels == 0 and bool((np.bincount(self.codes) == n // self.levels).all())

    def labels_in(self, coarse: "_Partition") -> Ints | None:
        """The level of `coarse` that holds each of these levels, if each lies within one."""
        return None if self.levels % coarse.levels else parents_of(self.codes, coarse.codes, self.levels)


def _join(first: _Partition, second: _Partition) -> _Partition | None:
    """The join of two uniform partitions, or None if they are not orthogonal."""
    lowest = np.full(first.levels, second.levels)
    np.minimum.at(lowest, first.codes, second.codes)
    classes, used = compress(lowest, second.levels)
    join = _Partition(f"{first.name} ∨ {second.name}", classes[first.codes], len(used))
    parent = second.labels_in(join)
    if parent is None or not join.is_uniform():
        return None
    width = second.levels // join.levels
    rank = np.empty(second.levels, np.intp)
    rank[np.argsort(parent, kind="stable")] = np.arange(second.levels) % width
    cells = _Partition("", first.codes * width + rank[second.codes], first.levels * width)
    return join if cells.is_uniform() and cells.codes.max() == cells.levels - 1 else None


def _member(members: list[_Partition], new: _Partition) -> _Partition:
    for old in members:
        if old.levels == new.levels and old.labels_in(new) is not None:
            return old
    members.append(new)
    return new


def _close(members: list[_Partition]) -> dict[_Partition, set[str]] | str:
    """Add the joins to `members`. Returns the names of the partitions at least as coarse as each."""
    coarser: dict[_Partition, set[str]] = {}
    for position, new in enumerate(members):  # the list grows as joins turn up
        if position > MAX_PARTITIONS:
            return f"the terms make more than {MAX_PARTITIONS} strata"
        coarser[new] = {new.name} if new.levels > 1 else set()
        for old in members[:position]:
            coarse, fine = (old, new) if old.levels <= new.levels else (new, old)
            if coarse.levels == 1:
                continue
            if fine.levels == len(fine.codes) or fine.labels_in(coarse) is not None:
                coarser[fine].add(coarse.name)
            elif (join := _join(old, new)) is None:
                return f"the levels of {old.name} and {new.name} do not meet equally often"
            elif join.levels > 1:
                _member(members, join)
    return coarser


def find_layout(terms: Sequence[tuple[str, Ints, bool]], n: int, intercept: bool = True) -> FoundLayout | str:
    """The balanced design made by terms given as (key, codes from 0, is random), or why there is none."""
    partitions = [_Partition(key, codes, int(codes.max()) + 1) for key, codes, _ in terms]
    for partition in partitions:
        if not partition.is_uniform():
            counts = np.bincount(partition.codes)
            return f"the levels of {partition.name} have from {counts.min():,} to {counts.max():,} rows"
    units = _Partition(RESIDUAL, np.arange(n), n)
    members = [_Partition("Mean", np.zeros(n, np.intp), 1), units]
    of_terms = [_member(members, partition) for partition in partitions]
    coarser = _close(members)
    if isinstance(coarser, str):
        return coarser
    sets = {member: frozenset(names) for member, names in coarser.items()}
    found = tuple(Term(key, sets[member], random) for (key, _, random), member in zip(terms, of_terms))
    layout = Layout(
        Structure(found, sets[units], intercept),
        levels={sets[member]: member.levels for member in members},
        names={sets[member]: member.name for member in members},
    )
    return FoundLayout(layout, {sets[member]: member.codes for member in members if member is not units})
