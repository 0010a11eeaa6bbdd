"""P = V⁻¹ - V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹ at one θ, as V⁻¹ - FF'."""

from functools import cached_property

import numpy as np
from scipy import linalg

from numeric.equations.factor import Singular
from numeric.likelihood.structured.by_blocks import BlockInverse, Blocks
from numeric.likelihood.structured.form import Inverse, StructuredModel
from numeric.support.arrays import Floats, Matrix, dense, upper_inverse
from numeric.support.memory import require
from numeric.support.threads import threads_for

_LEAST = 1e-12  # of D


class Projection:
    """Raises `Singular` unless V is positive definite."""

    def __init__(self, model: StructuredModel, fixed: Matrix, theta: Floats, by_blocks: bool) -> None:
        n, rank = fixed.shape
        require(48.0 * n * rank, f"Correlated errors with {rank:,} fixed effects", "Make the largest factor random.")
        self.model = model
        self.covariance = model.covariance(theta)
        self.inverse = self._inverted(by_blocks)
        with threads_for(rank):
            weighted = self.inverse.solve(dense(fixed))
            root, failed = linalg.lapack.dpotrf(fixed.T @ weighted, clean=1)
            if failed:
                raise Singular
            self.root = upper_inverse(root)  # of Φ = (X'V⁻¹X)⁻¹
            self.fixed = weighted @ self.root  # F
        self.logdet_fixed = 2 * float(np.log(root.diagonal()).sum())

    def _inverted(self, by_blocks: bool) -> Inverse:
        return self.model.inverse(self.covariance, by_blocks)

    @property
    def blocks(self) -> Blocks:
        """Those of the matrix that was inverted."""
        return self.model.blocks

    @property
    def lift(self) -> Floats:
        """(p,) by how much the diagonal of `root` times its transpose exceeds that of Φ."""
        return np.zeros(len(self.root))

    @property
    def fixed_covariance(self) -> Floats:
        """(p, p) Φ."""
        return self.root @ self.root.T

    @cached_property
    def estimator(self) -> Floats:
        """(n, p) V⁻¹XΦ, whose products with y are the GLS coefficients."""
        return self.fixed @ self.root.T

    def times(self, vectors: Floats) -> Floats:
        return self.inverse.solve(vectors) - self.fixed @ (self.fixed.T @ vectors)

    def traces(self, reml: bool) -> Floats:
        """tr(P G_i); for ML, tr(V⁻¹ G_i)."""
        traces = self.inverse.traces()
        return traces - self.covariance.forms(self.fixed, self.fixed) if reml else traces


class LiftedProjection(Projection):
    """From V + XDX', for a diagonal D. That has the same P, β̂ and REML likelihood as V, and Φ + D for Φ.

    It can be inverted where V is singular but the error contrasts still have a covariance matrix that is not.
    """

    def __init__(self, model: StructuredModel, fixed: Matrix, theta: Floats) -> None:
        self._columns = dense(fixed)
        super().__init__(model, fixed, theta, by_blocks=True)

    def _inverted(self, by_blocks: bool) -> Inverse:
        return BlockInverse(self.blocks, self.covariance, (self._columns * self.lift) @ self._columns.T)

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(np.zeros(self.model.n, np.intp))

    @property
    def lift(self) -> Floats:
        return 1 / (self._columns**2).sum(axis=0)

    @property
    def fixed_covariance(self) -> Floats:
        """Φ is singular with V. Rounding must not take it below zero."""
        scale = np.sqrt(np.outer(self.lift, self.lift))
        values, vectors = np.linalg.eigh(self.root @ self.root.T / scale)
        return (vectors * (values - 1).clip(_LEAST)) @ vectors.T * scale
