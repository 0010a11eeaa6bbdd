"""The fixed and random effects at one θ, and their errors, in the engine's units. Each is computed when first used."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from balanced.errors import VarcompError
from numeric.equations.factor import Singular
from numeric.equations.forms import inverse_forms
from numeric.equations.mixed import Equations
from numeric.equations.vanishing import without_cancellation
from numeric.equations.working import Solvable
from numeric.estimate.prepared_model import ScaledResponses
from numeric.likelihood.blocked import BlockedLikelihood
from numeric.likelihood.points import Likelihood
from numeric.prepare.strata import Strata
from numeric.support.arrays import Floats, Matrix, dense, group_sums
from numeric.support.memory import require

_CELLS_AT_ONCE = 2**22
INDEFINITE = (
    "These variances make V, the covariance matrix of the data, singular or indefinite, so there are no fixed "
    "effects, predictions or tests for them. Fit by REML, or keep the variances non-negative."
)


class MixedModelSolution:
    def __init__(self, responses: ScaledResponses, theta: Floats, likelihood: Likelihood | None = None) -> None:
        """`likelihood` may already hold the equations at this θ."""
        self.responses, self.prepared, self.theta = responses, responses.prepared, theta
        self._likelihood = likelihood
        self.parameters, self.rank = self.prepared.scales.parameters, self.prepared.scales.basis.rank

    @cached_property
    def _equations(self) -> Equations:
        try:
            if isinstance(self._likelihood, BlockedLikelihood):
                return self._likelihood.equations(self.theta)
            return Equations(self.prepared.pattern, self.theta)
        except Singular:
            raise VarcompError(INDEFINITE) from None

    @property
    def _solver(self) -> Solvable:
        return self._equations

    def _second_order(self, function: Callable[[Solvable], Floats]) -> Floats:
        return without_cancellation(function, self._equations)

    @property
    def is_simulated(self) -> bool:
        """Whether `covariance` has a Monte Carlo error, which would mislead a test of several functions at once."""
        return False

    @cached_property
    def effects(self) -> Floats:
        """(q + p,) the predicted random effects, then what GLS adds to the least-squares coefficients."""
        equations = self._solver
        effects = equations.scaling.effects(equations.fit(self.responses.sums))[:, 0]
        for block in self.parameters.blocks:
            effects[block.columns] *= self.theta[block.span].any()
        return effects

    @property
    def fixed(self) -> Floats:
        return self.effects[self.parameters.q :]

    def _fixed_columns(self, equations: Solvable, columns: slice = slice(None)) -> Floats:
        """Those columns of S for X, scaled."""
        picked = np.arange(self.rank)[columns]
        right = np.zeros((self.parameters.q + self.rank, len(picked)))
        right[self.parameters.q + picked, np.arange(len(picked))] = 1
        return equations.solve(right)

    def _pieces(self) -> list[slice]:
        width = max(_CELLS_AT_ONCE // (self.parameters.q + self.rank + 1), 1)
        return [slice(start, start + width) for start in range(0, max(self.rank, 1), width)]

    @cached_property
    def covariance(self) -> Floats:
        """(p, p) Φ = (X'V⁻¹X)⁻¹."""
        return self._solved_covariance()

    def _solved_covariance(self) -> Floats:
        return np.hstack([self._fixed_columns(self._solver, piece)[self.parameters.q :] for piece in self._pieces()])

    def _gradient_at(self, equations: Solvable) -> Floats:
        pieces = self._pieces()
        if len(pieces) == 1:
            return equations.forms(self._fixed_columns(equations))
        # Too many columns to hold together: take Φ X'V⁻¹ w_i, by a solve for each working vector.
        gradient = np.empty((self.parameters.count, self.rank, self.rank))
        for piece in pieces:
            columns = self._fixed_columns(equations, piece)
            for own, direction in zip(gradient, np.eye(len(gradient))):
                own[:, piece] = -equations.solve(equations.working(columns, direction)[0])[self.parameters.q :]
        return gradient

    @cached_property
    def covariance_gradient(self) -> Floats:
        """(K, p, p) ∂Φ/∂θ_i = Φ X'V⁻¹ G_i V⁻¹X Φ."""
        require(16 * self.parameters.count * self.rank**2, f"Degrees of freedom for {self.rank:,} fixed effects")
        return self._second_order(self._gradient_at)

    def inflation(self, weights: Floats) -> Floats:
        """Σ weights_ij Φ X'V⁻¹ G_i P G_j V⁻¹X Φ, which estimating θ adds to the variance of β̂."""
        if not np.isfinite(weights).all():
            return np.full((self.rank, self.rank), np.nan)
        cells = self.rank * (self.parameters.q + self.rank) * (len(self.parameters.couplings) + 8)
        require(8 * cells, f"Kenward-Roger for {self.rank:,} fixed effects")
        scale = np.sqrt(weights.diagonal()) + 1e-150
        values, vectors = np.linalg.eigh(weights / scale / scale[:, None])
        directions = (vectors * np.sqrt(values.clip(0))).T * scale  # their outer products add up to the weights

        def inflation_at(equations: Solvable) -> Floats:
            columns, total = self._fixed_columns(equations), np.zeros((self.rank, self.rank))
            for direction in directions:
                products, squares = equations.working(columns, direction)
                total += squares - products.T @ equations.scaling.effects(equations.solve(products))
            return total

        return self._second_order(inflation_at)

    def curvature(self, weights: Floats) -> Floats:
        """Σ weights_ij Φ X'V⁻¹ (∂²V / ∂θ_i ∂θ_j) V⁻¹X Φ: nothing, where V is linear in θ."""
        return np.zeros((self.rank, self.rank))

    def error_covariance(self, rows: Matrix) -> Floats:
        """TST' for sparse rows T over (u, β): the covariance matrix of their prediction errors."""
        equations, step = self._equations, max(_CELLS_AT_ONCE // rows.shape[1], 1)
        pieces = (dense(rows[start : start + step]).T for start in range(0, rows.shape[0], step))
        return np.hstack([rows @ equations.scaling.effects(equations.solve(piece)) for piece in pieces])

    def error_variances(self, rows: Matrix) -> Floats:
        """t'St for each sparse row t over (u, β): the variance of its prediction error."""
        equations, size = self._equations, self.prepared.pattern.inner.size
        scaled = equations.scaling.rows(rows)
        outer = scaled @ equations.outer
        return np.einsum("ij,ij->i", outer, outer) + inverse_forms(equations.inner.factor, scaled[:, :size])

    def moved(self, theta: Floats) -> "MixedModelSolution":
        """The same, at another θ."""
        return MixedModelSolution(self.responses, theta)


class BalancedSolution(MixedModelSolution):
    """In a balanced design GLS is least squares (Theorem 1), and V⁻¹ is a sum over the strata."""

    def __init__(self, responses: ScaledResponses, theta: Floats, strata: Strata) -> None:
        super().__init__(responses, theta)
        self.strata, eigenvalues = strata, strata.coefficients @ theta
        if eigenvalues.min() <= 0:
            raise VarcompError(INDEFINITE)
        self._weights = strata.free / eigenvalues

    @cached_property
    def effects(self) -> Floats:
        assert self.responses.left is not None
        parts, blocks = self.strata.sweep(self.responses.left), self.parameters.blocks
        effects = np.zeros(self.parameters.q + self.rank)
        # Space by space, so that a large stratum's rounding error never meets a small one's weight.
        for index, (space, part) in enumerate(zip(self.strata.spaces[:-1], parts)):
            spread = self._weights[index] * part.take(self.strata.found.codes[space.subscripts], axis=0)
            for j in np.flatnonzero(self.strata.incidence[index, :-1] * self._weights[index]):
                codes = self.prepared.model.terms[j].codes
                assert codes is not None
                effects[blocks[j].columns] += self.theta[j] * group_sums(codes, blocks[j].levels, spread)[:, 0]
        return effects

    @property
    def fixed(self) -> Floats:
        return np.zeros(self.rank)

    @cached_property
    def covariance_gradient(self) -> Floats:
        scales = self.prepared.scales
        sums = self.prepared.model.random_matrix(scales.term_bases).T @ self.prepared.fixed
        inverse = scales.basis.solve(np.eye(self.rank))
        parts = [sums[block.columns].T @ sums[block.columns] for block in self.parameters.blocks]
        return np.array([*(inverse @ (part @ inverse) for part in parts), inverse])

    @cached_property
    def covariance(self) -> Floats:
        return np.tensordot(self.theta, self.covariance_gradient, 1)

    def inflation(self, weights: Floats) -> Floats:
        return np.zeros((self.rank, self.rank))

    def level_variances(self, term: int) -> float:
        """The prediction error variance of each level of a term."""
        strata, eigenvalues = self.strata, self.strata.coefficients @ self.theta
        others = np.delete(strata.coefficients, term, axis=1) @ np.delete(self.theta, term)
        unexplained = np.where(strata.free, others / eigenvalues, 1.0) * strata.incidence[:, term]
        return float(self.theta[term] * unexplained @ strata.dimensions / self.parameters.blocks[term].levels)
