"""Each animal's inbreeding F, which is half the relationship of its parents.

The relationship matrix is never formed. One sire's column of it takes a pass up through his ancestors, for the share
of each one's genes in him, and a pass down through the ancestors of his mates.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from numeric.support.arrays import Floats, Ints

_SIRES_AT_ONCE = 32


def mendelian_variances(parents: Ints, inbreeding: Floats) -> Floats:
    return 1 - np.where(parents >= 0, 1 + inbreeding[parents], 0).sum(axis=1) / 4


@dataclass(frozen=True, eq=False)
class _Line:
    """Some animals and all their ancestors. Values have a row for each, and a last one for an unknown parent."""

    animals: Ints  # rising
    parents: Ints  # (animals, 2) as rows of the values
    generations: list[slice]  # after the founders

    @classmethod
    def of(cls, latest: Ints, parents: Ints, generation: Ints) -> "_Line":
        is_in = np.zeros(len(parents) + 1, bool)
        is_in[-1] = True  # an unknown parent needs no following
        while len(latest := np.unique(latest[~is_in[latest]])):
            is_in[latest] = True
            latest = parents[latest].ravel()
        animals = np.flatnonzero(is_in[:-1])
        row = np.empty(len(is_in), np.intp)
        row[animals], row[-1] = np.arange(len(animals)), len(animals)
        starts = np.flatnonzero(np.diff(generation[animals])) + 1
        return cls(animals, row[parents[animals]], [slice(*ends) for ends in pairwise([*starts, len(animals)])])

    def zeros(self, columns: int) -> Floats:
        return np.zeros((len(self.animals) + 1, columns))

    def pass_up(self, values: Floats) -> None:
        """Each parent gains half of each offspring's value."""
        for own in reversed(self.generations):
            for parents in self.parents[own].T:
                cells = parents[:, None] * values.shape[1] + np.arange(values.shape[1])
                np.add.at(values.ravel(), cells.ravel(), values[own].ravel() / 2)

    def pass_down(self, values: Floats) -> None:
        """Each offspring gains half of each parent's value."""
        for own in self.generations:
            sires, dams = self.parents[own].T
            values[own] += (values.take(sires, axis=0) + values.take(dams, axis=0)) / 2


def inbreeding_of(parents: Ints, generation: Ints) -> Floats:
    """`parents` is (animals, 2), by position, with -1 for unknown. Parents are of earlier generations."""
    order = np.argsort(generation, kind="stable")
    position, generation = np.argsort(order), generation[order]
    parents = np.where(parents >= 0, position[parents], -1)[order]
    inbreeding = np.zeros(len(parents))
    for offspring, sires, dams in _matings(parents, generation):
        line, mates = _Line.of(sires, parents, generation), _Line.of(dams, parents, generation)
        shared, in_line, in_mates = np.intersect1d(line.animals, mates.animals, assume_unique=True, return_indices=True)
        if not len(shared):
            continue
        rows, column = np.unique(np.searchsorted(line.animals, sires), return_inverse=True)
        shares, relationships = line.zeros(len(rows)), mates.zeros(len(rows))
        shares[rows, np.arange(len(rows))] = 1
        line.pass_up(shares)
        relationships[in_mates] = shares[in_line] * mendelian_variances(parents[shared], inbreeding)[:, None]
        mates.pass_down(relationships)
        inbreeding[offspring] = relationships[np.searchsorted(mates.animals, dams), column] / 2
    return inbreeding[position]


def _matings(parents: Ints, generation: Ints) -> Iterator[tuple[Ints, Ints, Ints]]:
    """The offspring of a few sires at a time, with their sires and dams.

    A sire's column of A needs D only for him and his ancestors, and so F only for offspring of earlier generations.
    """
    offspring = np.flatnonzero((parents >= 0).all(axis=1))
    # The roles are symmetric, and the cost goes by the number of "sires".
    sires, dams = sorted(parents[offspring].T, key=lambda side: len(np.unique(side)))
    order = np.argsort(sires, kind="stable")
    distinct, first = np.unique(sires[order], return_index=True)
    rank_in_generation = np.arange(len(distinct)) - np.searchsorted(generation[distinct], generation[distinct])
    for batch in np.split(order, first[rank_in_generation % _SIRES_AT_ONCE == 0])[1:]:
        yield offspring[batch], sires[batch], dams[batch]
