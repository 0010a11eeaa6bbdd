"""The system that conjugate gradients see, once the levels of one term are eliminated exactly.

With the matrix [[D, B], [B', C]] and D diagonal, what is left is C - B'D⁻¹B. It is never formed. A product with it
costs what one with the whole matrix does, and under crossing the iteration needs half as many.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from numeric.model.parameters import Block
from numeric.support.arrays import Floats, Matrix


def _largest_diagonal(matrix: Matrix, blocks: Sequence[Block]) -> slice:
    """The columns of the largest term's first effect, if no two of its levels are linked. Otherwise none."""
    own = max(blocks, key=lambda block: block.levels).effect(0)
    return own if matrix[own, own].nnz == own.stop - own.start else slice(0, 0)


class Reduced:
    def __init__(self, matrix: Matrix, blocks: Sequence[Block]) -> None:
        self._head = _largest_diagonal(matrix, blocks)
        self.kept = np.r_[: self._head.start, self._head.stop : matrix.shape[0]]
        self._roots = np.sqrt(matrix.diagonal()[self._head])[:, None]
        self._links = sparse.diags_array(1 / self._roots[:, 0]) @ matrix[self._head][:, self.kept]  # B / √D
        self._rest = matrix[self.kept][:, self.kept] if len(self._roots) else matrix

    def right(self, whole: Floats) -> Floats:
        return whole[self.kept] - self._links.T @ (whole[self._head] / self._roots)

    def times(self, vectors: Floats) -> Floats:
        product = self._rest @ vectors
        if len(self._roots):
            product -= self._links.T @ (self._links @ vectors)
        return product

    def whole_solution(self, solution: Floats, whole_right: Floats) -> Floats:
        whole = np.empty(whole_right.shape)
        whole[self.kept] = solution
        whole[self._head] = (whole_right[self._head] / self._roots - self._links @ solution) / self._roots
        return whole
