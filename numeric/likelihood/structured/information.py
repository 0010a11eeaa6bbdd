"""The second derivatives of the deviance, exactly. With G_ij the second derivative of V, its Hessian is

    2 y'P G_i P G_j Py  -  tr(P G_i P G_j)  +  tr(P G_ij) - y'P G_ij Py

They need V⁻¹ itself, folded as in `by_blocks`.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import linalg

from numeric.likelihood.structured.form import StructuredModel
from numeric.likelihood.structured.parts import Part, PartAt
from numeric.likelihood.structured.projection import Projection
from numeric.support.arrays import Floats

MOST_CELLS = 1e8  # of all the G_i V⁻¹ together
_CELLS_AT_ONCE = 2**20
_STEP = 1e-5


def is_affordable(model: StructuredModel, rank: int) -> bool:
    return model.parameters.count * model.n * (model.blocks.width + rank) <= MOST_CELLS


def _bends(model: StructuredModel, theta: Floats, of: Callable[[PartAt], Floats]) -> Iterator[tuple[Part, int, Floats]]:
    """The derivative by each θ_j of something linear in a part's G_i.

    Only the structure's own smooth formula is differenced, never V⁻¹, so this is good to ten digits.
    """
    for part in (part for part in model.parts if not part.is_linear):
        for j in range(part.span.start, part.span.stop):
            step = _STEP * (1.0 if model.parameters.listed[j].kind in ("correlation", "loading") else abs(theta[j]))
            if step:
                above, below = (of(PartAt(part, theta + own * (np.arange(len(theta)) == j))) for own in (step, -step))
                yield part, j, (above - below) / (2 * step)


class SecondDerivatives:
    def __init__(self, projection: Projection, reml: bool) -> None:
        self.projection = projection
        self.model = projection.model
        self.covariance = projection.covariance
        self._fixed = projection.fixed if reml else projection.fixed[:, :0]

    @cached_property
    def _folded(self) -> Floats:
        return self.projection.inverse.solve(self.projection.blocks.probes())

    @cached_property
    def expected(self) -> Floats:
        """tr(P G_i P G_j); for ML, V⁻¹ stands for P."""
        blocks, slopes = self.projection.blocks, self.covariance.slopes(self._folded)
        count = len(slopes)
        expected = np.zeros((count, count))
        for rows in blocks.members:
            stacks = slopes[:, rows, : rows.shape[1]]
            expected += stacks.reshape(count, -1) @ stacks.mT.reshape(count, -1).T
        width = max(_CELLS_AT_ONCE // (count * self.model.n), 1)
        for first in range(0, self._fixed.shape[1], width):
            expected += self._change_by(self._fixed[:, first : first + width])
        return (expected + expected.T) / 2

    def _change_by(self, columns: Floats) -> Floats:
        """What some columns of F, in P = V⁻¹ - FF', add to the traces."""
        slopes = self.covariance.slopes(columns).transpose(1, 2, 0).reshape(len(columns), -1)
        count, solved = len(self.covariance.theta), self.projection.inverse.solve(slopes)
        along_fixed = (self._fixed.T @ slopes).reshape(-1, count)
        return along_fixed.T @ along_fixed - 2 * slopes.reshape(-1, count).T @ solved.reshape(-1, count)

    def bending(self, scores: Floats) -> Floats:
        """tr(P G_ij) - y'P G_ij Py, for `scores` = Py."""
        bending, low_rank = np.zeros((len(self.covariance.theta),) * 2), np.hstack([self._fixed, scores])
        left, right = np.hstack([self._folded, low_rank]), np.hstack([self.projection.blocks.probes(), -low_rank])

        def gradient(own: PartAt) -> Floats:
            return own.forms(left, right)

        for part, j, column in _bends(self.model, self.covariance.theta, gradient):
            bending[part.span, j] = column
        return (bending + bending.T) / 2


def sas_curvature(projection: Projection, weights: Floats) -> Floats:
    """(p, p) Σ weights_ij Φ X'V⁻¹ G_ij V⁻¹X Φ, with V's second derivatives taken in the parameters of SAS."""
    model, estimator = projection.model, projection.estimator
    total = np.zeros((estimator.shape[1],) * 2)

    def forms(own: PartAt) -> Floats:
        slopes = np.zeros((len(weights), *estimator.shape))
        own.add_slopes(estimator, slopes)
        return estimator.T @ slopes[own.part.span]

    for part, j, bends in _bends(model, projection.covariance.theta, forms):
        is_flat = linalg.block_diag(*(~axis.placed.structure.curved_in_sas() for axis in part.axes)).astype(bool)
        total += np.tensordot(weights[part.span, j] * ~is_flat[:, j - part.span.start], bends, 1)
    return total
