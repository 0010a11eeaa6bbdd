"""P = V⁻¹ - V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹ at one θ, as V⁻¹ - FF'."""

from functools import cached_property

import numpy as np
from scipy import linalg

from numeric.equations.factor import Singular
from numeric.likelihood.structured.form import StructuredModel
from numeric.support.arrays import Floats, Matrix, dense
from numeric.support.memory import require
from numeric.support.threads import threads_for


class Projection:
    """Raises `Singular` unless V is positive definite."""

    def __init__(self, model: StructuredModel, fixed: Matrix, theta: Floats, by_blocks: bool) -> None:
        n, rank = fixed.shape
        require(48.0 * n * rank, f"Correlated errors with {rank:,} fixed effects", "Make the largest factor random.")
        self.model = model
        self.covariance = model.covariance(theta)
        self.inverse = model.inverse(self.covariance, by_blocks)
        with threads_for(rank):
            weighted = self.inverse.solve(dense(fixed))
            root, failed = linalg.lapack.dpotrf(fixed.T @ weighted, clean=1)
            if failed:
                raise Singular
            self.root = linalg.lapack.dtrtri(root)[0] if rank else root  # of Φ = (X'V⁻¹X)⁻¹
            self.fixed = weighted @ self.root  # F
        self.logdet_fixed = 2 * float(np.log(root.diagonal()).sum())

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
