"""A round: unknowns with no link among them, eliminated together by array operations.

With pivots d and the entries B below them (their *edges*), a round takes B d⁻¹ B' from what is left and keeps
L = B d⁻¹. Going back, if S is the inverse of what was left, the inverse gains -SL below the pivots and 1/d + L'SL on
them. Both directions touch only pairs of edges of one pivot, which the factor holds.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from numeric.equations.fronts import Front
from numeric.support.arrays import Flags, Floats, Ints, SparsePattern, runs
from numeric.support.threads import threads_for


@dataclass(frozen=True, eq=False)
class Panel:
    """Unknowns with so many edges into one dense front that a rank update beats pairs of edges."""

    front: Front
    width: int
    edges: Ints
    cells: Ints  # where each edge sits in a (front's width, width) array, by columns

    def matrix(self, entries: Floats) -> Floats:
        matrix = np.zeros(self.front.width * self.width)
        matrix[self.cells] = entries[self.edges]
        return matrix.reshape(self.width, -1).T

    def only(self, edges: Flags) -> "Panel":
        """The columns of these edges of the round."""
        kept = edges[self.edges]
        columns, rows = np.divmod(self.cells[kept], self.front.width)
        used, columns = np.unique(columns, return_inverse=True)
        return Panel(self.front, len(used), self.edges[kept], columns * self.front.width + rows)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Some edges, each paired with the later edges of its own unknown."""

    edges: Ints
    counts: Ints  # of each one's pairs
    partners: Ints  # each pair's later edge
    slots: Ints  # the slot that each pair updates
    width: int  # all the round's edges

    @cached_property
    def pattern(self) -> SparsePattern:
        """A row for each of `edges`, and a column for each edge of the round."""
        return SparsePattern(self.partners, np.append(0, self.counts.cumsum()).astype(self.partners.dtype), self.width)

    def only(self, edges: Flags) -> "Pairs":
        """The pairs of these edges of the round."""
        kept = edges[self.edges]
        counts = self.counts[kept]
        pairs = runs(self.counts.cumsum()[kept] - counts, counts)
        return Pairs(self.edges[kept], counts, self.partners[pairs], self.slots[pairs], self.width)


@dataclass(frozen=True, eq=False)
class Round:
    pivots: slice  # positions in the order, which are slots too
    edges: slice  # slots
    indptr: Ints  # where each unknown's edges begin
    owner: Ints  # each edge's unknown, within the round
    touched: Ints  # the positions that the edges lead to
    target: Ints  # each edge's index in `touched`
    diagonal: Ints  # the slot of each of `touched` with itself
    pairs: list[Pairs]
    panels: list[Panel]

    @cached_property
    def edge_pattern(self) -> SparsePattern:
        """A row for each pivot, and a column for each of `touched`."""
        return SparsePattern(self.target, self.indptr, len(self.touched))

    def only(self, pivots: Flags) -> "Round":
        """The same round, for values that are zero except on the edges of these pivots. Their pairs are fewer."""
        if np.count_nonzero(pivots) > len(pivots) // 2:
            return self
        edges = pivots[self.owner]
        panels = [panel.only(edges) for panel in self.panels if edges[panel.edges].any()]
        return replace(self, pairs=[pairs.only(edges) for pairs in self.pairs], panels=panels)

    def subtract(self, values: Floats, later: Floats, earlier: Floats, root: Floats | None = None) -> None:
        """Take each pivot's outer product of two columns of edges from the lower triangle of what is left.

        If that product is also `root` times itself, the panels need only half the work.
        """
        for pairs in self.pairs:
            products = earlier.take(pairs.edges).repeat(pairs.counts)
            products *= later.take(pairs.partners)
            np.subtract.at(values, pairs.slots, products)
        squares = later * earlier
        for panel in self.panels:
            squares[panel.edges] = 0
            block = panel.front.view(values)
            with threads_for(len(block)):
                if root is None:
                    blas.dgemm(-1.0, panel.matrix(later), panel.matrix(earlier), 1.0, block, trans_b=1, overwrite_c=1)
                else:
                    blas.dsyrk(-1.0, panel.matrix(root), 1.0, block, lower=1, overwrite_c=1)
        values[self.diagonal] -= np.bincount(self.target, squares, len(self.touched))

    def times(self, inverse: Floats, columns: Floats) -> Floats:
        """S times each pivot's column of edges, on those edges."""
        product = inverse[self.diagonal].take(self.target) * columns
        for panel in self.panels:
            with threads_for(panel.front.width):
                dense = blas.dsymm(1.0, panel.front.view(inverse), panel.matrix(columns), lower=1)
            product[panel.edges] = dense.T.ravel()[panel.cells]
        for pairs in self.pairs:
            matrix, transposed = pairs.pattern.filled(inverse.take(pairs.slots))
            product[pairs.edges] += matrix @ columns
            product += transposed @ columns.take(pairs.edges)
        return product

    def invert(self, factor: Floats, inverse: Floats) -> None:
        lower, pivots = factor[self.edges], factor[self.pivots]
        spread = self.times(inverse, lower)
        inverse[self.edges] = -spread
        inverse[self.pivots] = 1 / pivots + np.bincount(self.owner, spread * lower, len(pivots))
