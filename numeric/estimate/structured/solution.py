"""The fixed and random effects where V has structures, from P and the parts of V."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from balanced.errors import VarcompError
from numeric.equations.factor import Singular
from numeric.equations.forms import inverse_forms
from numeric.estimate.prepared_model import ScaledResponses
from numeric.estimate.solution import INDEFINITE, MixedModelSolution
from numeric.likelihood.structured.by_equations import EquationsInverse
from numeric.likelihood.structured.information import sas_curvature
from numeric.likelihood.structured.likelihood import StructuredLikelihood
from numeric.likelihood.structured.projection import Projection
from numeric.support.arrays import Floats, Matrix, column_dots, dense
from numeric.support.memory import require

_CELLS_AT_ONCE = 2**22
_SPARSE_BELOW = 0.05  # the largest block's share of the rows


class StructuredSolution(MixedModelSolution):
    def __init__(self, responses: ScaledResponses, theta: Floats, likelihood: StructuredLikelihood) -> None:
        super().__init__(responses, theta)
        self.likelihood = likelihood

    @cached_property
    def projection(self) -> Projection:
        try:
            return self.likelihood.projection(self.theta)
        except Singular:
            raise VarcompError(INDEFINITE) from None

    @cached_property
    def scores(self) -> Floats:
        """(n, 1) Py."""
        return self.projection.times(self.likelihood.responses)

    def _with_rows(self, effects: Floats) -> tuple[Floats, Floats]:
        """For (q, c) combinations of the random effects: their covariances with the rows, and with the effects."""
        with_rows, with_effects = np.zeros((self.likelihood.model.n, effects.shape[1])), np.empty(effects.shape)
        for block, own in zip(self.parameters.blocks, self.projection.covariance.parts):
            product = own.covariance_times(effects[block.columns].reshape(*own.part.shape, -1))
            with_rows += own.part.spread(product)
            with_effects[block.columns] = product.reshape(-1, effects.shape[1])
        return with_rows, with_effects

    def _with_effects(self, vectors: Floats) -> Floats:
        """GZ' vectors: (q, c) the covariances of the random effects with combinations of the rows."""
        terms = zip(self.parameters.blocks, self.projection.covariance.parts)
        parts = [own.covariance_times(own.part.gather(vectors)).reshape(b.k * b.levels, -1) for b, own in terms]
        return np.vstack([vectors[:0], *parts])

    @cached_property
    def effects(self) -> Floats:
        return np.r_[self._with_effects(self.scores), self.projection.estimator.T @ self.likelihood.responses][:, 0]

    @cached_property
    def covariance(self) -> Floats:
        return self.projection.fixed_covariance

    def _slopes(self, what: str) -> Floats:
        """(K, n, p) G_i V⁻¹XΦ."""
        require(24.0 * self.parameters.count * self.likelihood.model.n * self.rank, f"{what} for {self.rank:,} effects")
        return self.projection.covariance.slopes(self.projection.estimator)

    @cached_property
    def covariance_gradient(self) -> Floats:
        return self.projection.estimator.T @ self._slopes("Degrees of freedom")

    def inflation(self, weights: Floats) -> Floats:
        slopes = self._slopes("Kenward-Roger")
        mixed = np.tensordot(weights, slopes, 1)
        return np.sum([own.T @ self.projection.times(other) for own, other in zip(slopes, mixed)], axis=0)

    def curvature(self, weights: Floats) -> Floats:
        return sas_curvature(self.projection, weights)

    def weights_of(self, with_rows: Floats, fixed: Floats) -> Floats:
        """(n, c) the best linear unbiased weights on y, for targets with these covariances and (p, c) means."""
        return self.projection.times(with_rows) + self.projection.estimator @ fixed

    def error_products(self, columns: Floats) -> Floats:
        """S times (q + p, c) columns, S being the covariance of the errors in (û, β̂)."""
        with_rows, with_effects = self._with_rows(columns[: self.parameters.q])
        fixed = columns[self.parameters.q :]
        random = with_effects - self._with_effects(self.weights_of(with_rows, fixed))
        return np.vstack([random, self.covariance @ fixed - self.projection.estimator.T @ with_rows])

    def _in_pieces(self, rows: Matrix) -> Iterator[Floats]:
        rows = sparse.csr_array(rows)
        step = max(_CELLS_AT_ONCE // (self.likelihood.model.n + rows.shape[1]), 1)
        return (dense(rows[start : start + step]).T for start in range(0, rows.shape[0], step))

    def error_covariance(self, rows: Matrix) -> Floats:
        return np.hstack([rows @ self.error_products(columns) for columns in self._in_pieces(rows)])

    def _given_fixed(self, rows: Matrix) -> Floats:
        """The error variances of sparse rows over the random effects, were β known."""
        inverse, model = self.projection.inverse, self.likelihood.model
        if isinstance(inverse, EquationsInverse):
            padded = sparse.hstack([rows, sparse.csr_array((rows.shape[0], inverse.equations.size - rows.shape[1]))])
            return inverse_forms(inverse.factor, inverse.scaling.rows(padded))
        if self.projection.blocks.width < _SPARSE_BELOW * model.n and not any(part.known for part in model.terms):
            own = [sparse.kron(b.covariance(self.theta), sparse.eye_array(b.levels)) for b in self.parameters.blocks]
            with_effects = rows @ sparse.block_diag(own, format="csr")
            with_rows = with_effects @ model.random.T
            return (with_effects * rows).sum(axis=1) - (with_rows @ inverse.as_sparse() * with_rows).sum(axis=1)
        found = [np.zeros(0)]
        for columns in self._in_pieces(rows):
            with_rows, with_effects = self._with_rows(columns)
            found.append(column_dots(columns, with_effects) - column_dots(with_rows, inverse.solve(with_rows)))
        return np.concatenate(found)

    def error_variances(self, rows: Matrix) -> Floats:
        rows, q = sparse.csr_array(rows), self.parameters.q
        along_fixed = rows @ np.vstack([-self._with_effects(self.projection.fixed), self.projection.root])
        variances = np.einsum("ij,ij->i", along_fixed, along_fixed)
        variances += self._given_fixed(rows[:, :q]).clip(0) if q else 0
        lift = self.projection.lift
        return (variances - rows[:, q:].power(2) @ lift).clip(0) if lift.any() else variances

    def moved(self, theta: Floats) -> "StructuredSolution":
        return StructuredSolution(self.responses, theta, self.likelihood)
