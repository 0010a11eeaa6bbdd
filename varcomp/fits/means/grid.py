"""The combinations of levels that marginal means average over, and their weights.

Each factor's levels have equal weights; a nested factor's are equal within each level of its parents. With lines
1, 2 and 3 in family u and lines 4 and 5 in family v, the grand mean gives the first three 1/6 each and the others 1/4.
A term is averaged over its own factors alone, so the grid of all the factors is never built.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from numeric.support.arrays import Floats, Ints, Matrix, compress, runs
from numeric.support.memory import require
from varcomp.encoding.groups import Factors
from varcomp.fits.means.hierarchy import Hierarchy


def cell_numbers(columns: Iterable[Ints], count: int) -> Ints:
    """A number from 0 for each distinct combination of these codes, in their order."""
    numbers = np.zeros(count, np.intp)
    for codes in columns:
        size = int(codes.max(initial=0)) + 1
        numbers = compress(numbers * size + codes, (int(numbers.max(initial=0)) + 1) * size)[0]
    return numbers


@dataclass(frozen=True, eq=False)
class Combinations:
    codes: Mapping[str, Ints]
    count: int

    def take(self, rows: Ints) -> "Combinations":
        return Combinations({factor: own[rows] for factor, own in self.codes.items()}, len(rows))

    def numbers(self, factors: Iterable[str]) -> Ints:
        return cell_numbers((self.codes[factor] for factor in factors), self.count)

    def distinct(self, factors: Sequence[str]) -> tuple["Combinations", Ints]:
        """The combinations of these factors alone, and which of them each row is."""
        _, first, back = np.unique(self.numbers(factors), return_index=True, return_inverse=True)
        return Combinations({factor: self.codes[factor][first] for factor in factors}, len(first)), back


@dataclass(frozen=True, eq=False)
class Spread:
    """The cells of one term that lie behind some means."""

    cells: Combinations
    weights: Matrix  # (distinct, cells): means that differ only in factors that the term lacks share a row
    back: Ints  # (means,) each mean's row of `weights`

    def average(self, columns: Matrix) -> Matrix:
        """From a row for each cell to a row for each mean."""
        return sparse.csr_array(self.weights @ columns)[self.back]


@dataclass(frozen=True, eq=False)
class Grid:
    hierarchy: Hierarchy
    chosen: Mapping[str, Ints] = field(default_factory=dict)  # the only codes that these factors take

    def _levels(self, factor: str) -> Ints:
        return self.chosen[factor] if factor in self.chosen else np.arange(self.hierarchy.coding.sizes[factor])

    def _levels_within(self, cells: Combinations, factor: str, fill: bool) -> tuple[Ints, Ints, Ints]:
        """The factor's levels in a list; and for each cell, where its own start in the list and how many they are."""
        levels, parents = self._levels(factor), self.hierarchy.parents.get(factor)
        if not parents:
            return levels, np.zeros(cells.count, np.intp), np.full(cells.count, len(levels))
        found = self.hierarchy.occurrences(factor)
        kept = np.isin(found[factor], levels)
        joined = (np.r_[cells.codes[parent], found[parent][kept]] for parent in parents)
        wanted, held = np.split(cell_numbers(joined, cells.count + int(kept.sum())), [cells.count])
        order = np.argsort(held, kind="stable")
        starts, stops = (np.searchsorted(held[order], wanted, side) for side in ("left", "right"))
        if fill:  # parents that never meet get all the levels: the model then decides what is estimable
            lacking = starts == stops
            starts[lacking], stops[lacking] = len(held), len(held) + len(levels)
        return np.r_[found[factor][kept][order], levels], starts, stops - starts

    def _split(self, cells: Combinations, factor: str, fill: bool) -> tuple[Combinations, Ints, Floats]:
        """Each cell split by the factor's levels there; with the cell that each part came from, and its share of it."""
        levels, starts, counts = self._levels_within(cells, factor, fill)
        total = int(counts.sum())
        require(100 * total, f"The {total:,} cells of {':'.join([*cells.codes, factor])}")
        source = np.repeat(np.arange(cells.count), counts)
        codes = {**cells.take(source).codes, factor: levels[runs(starts, counts)]}
        return Combinations(codes, total), source, 1 / counts[source]

    def cells(self, factors: Factors) -> Combinations:
        """The combinations that nesting allows, with the last factor running fastest, and with their ancestors."""
        cells = Combinations({}, 1)
        for factor in self.hierarchy.with_ancestors(factors):
            cells = self._split(cells, factor, fill=False)[0]
        return cells.take(np.argsort(cells.numbers(factors), kind="stable"))

    def spread(self, means: Combinations, factors: Iterable[str]) -> Spread:
        """For a term that depends on `factors`. Those that `means` does not set are averaged over."""
        needed = self.hierarchy.with_ancestors(factors)
        distinct, back = means.distinct([factor for factor in needed if factor in means.codes])
        cells, owner, weights = distinct, np.arange(distinct.count), np.ones(distinct.count)
        for factor in needed:
            if factor not in means.codes:
                cells, source, shares = self._split(cells, factor, fill=True)
                owner, weights = owner[source], weights[source] * shares
        matrix = sparse.csr_array((weights, (owner, np.arange(cells.count))), (distinct.count, cells.count))
        return Spread(cells, matrix, back)
