"""What kind of function a quantity is, learnt from its values and slopes at scattered points."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from numeric.estimate.fitted_model import FittedModel
from numeric.inference.core import Core, Correlation, Share, Sum
from numeric.inference.quantity import Quantity
from numeric.model.structures.base import Function
from numeric.support.arrays import Flags, Floats

_PROBES = 12
_NEGLIGIBLE = 1e-9


def _scaled(weight: float, function: Function, values: np.ndarray) -> np.ndarray:
    return weight * function(values)


@dataclass(frozen=True, eq=False)
class Shape:
    fitted: FittedModel
    quantity: Quantity

    @cached_property
    def _sizes(self) -> Floats:
        """(K,) a typical value of each parameter, in the data's units."""
        parameters, to_user = self.fitted.scales.parameters, self.fitted.to_user
        sizes = np.where(parameters.is_variance, to_user @ parameters.is_variance, to_user.diagonal())
        is_range = [own.kind == "range" for own in parameters.listed]
        return parameters.between(np.abs(np.where(is_range, self.fitted.values, sizes)))

    @cached_property
    def _probes(self) -> Floats:
        """(probes, K) points inside the parameter space, in the data's units."""
        parameters, rng = self.fitted.scales.parameters, np.random.default_rng(0)
        positive = parameters.between(np.exp(rng.normal(0, 1.5, (_PROBES, parameters.count))))
        widest = max((block.k for block in parameters.matrix_blocks), default=1)
        signed = rng.uniform(-1, 1, positive.shape)
        points = positive * np.where(np.isfinite(parameters.bounds[0]), 1, signed / widest)
        is_correlation = [own.kind == "correlation" for own in parameters.listed]
        return np.where(is_correlation, 0.5 + 0.4 * signed, points * self._sizes)

    @cached_property
    def thetas(self) -> Floats:
        """The probes, in the engine's units."""
        return np.linalg.solve(self.fitted.to_user / self._sizes[:, None], (self._probes / self._sizes).T).T

    @cached_property
    def _gradients(self) -> Floats:
        """(probes, K) in units of `_sizes`; not finite where f has none."""
        return self.quantity.slopes(self._probes, np.diag(self._sizes)) + 0 * self.quantity.of(self._probes)[:, None]

    @cached_property
    def _slopes(self) -> Floats:
        return self._gradients[np.isfinite(self._gradients).all(axis=1)]

    @cached_property
    def uses(self) -> Flags:
        """(K,) the parameters that f depends on."""
        return np.logical_or(self._slopes.any(axis=0), not len(self._slopes))

    @cached_property
    def is_known(self) -> bool:
        """Whether the held values settle f, as a covariance held at zero settles a correlation."""
        holding = self.fitted.holding
        values = self.quantity.of(np.where(holding.given, holding.values, self._probes))
        return bool(holding.given[self.uses].all() or (values == values[0]).all())

    @cached_property
    def is_linear(self) -> bool:
        return len(self._slopes) == _PROBES and np.allclose(self._slopes, self._slopes[0], rtol=1e-10, atol=0)

    @cached_property
    def degree(self) -> float:
        """d such that f grows as the response's variance to the d: 1 for a variance, 0 for a ratio. Else NaN."""
        doubled = self._probes * 2**self.fitted.scales.parameters.powers
        degrees = np.log2(self.quantity.of(doubled) / self.quantity.of(self._probes))
        return round(float(degrees[0]), 9) if np.ptp(degrees) < _NEGLIGIBLE else np.nan

    def _extremes(self, factor: float) -> Floats:
        """f at the probes, and then where each variance in turn is `factor` times what it was."""
        grown = self._probes[0] * (1 + factor * np.diag(self.fitted.scales.parameters.is_variance))
        return self.quantity.of(np.vstack([self._probes, grown]))

    @cached_property
    def _bounds(self) -> Floats:
        """(2, K) for each parameter by itself."""
        parameters, bounded = self.fitted.scales.parameters, self.fitted.holding.cone.bounded.copy()
        bounded[parameters.residuals] = True
        return np.where(bounded, parameters.bounds, [[-np.inf], [np.inf]])

    @cached_property
    def _is_total(self) -> bool:
        """Whether the core is a sum of variances with a residual among them.

        That is the variance of an observation or a mean, and positive even where some of its terms may not be.
        """
        parameters, core = self.fitted.scales.parameters, self.core
        if not isinstance(core, Sum) or not parameters.is_variance[self.uses].all():
            return False
        return bool((core.weights >= 0).all() and self.uses[parameters.residuals].any())

    @cached_property
    def is_positive(self) -> bool:
        """Whether the model keeps f from going below zero."""
        is_loading = [own.kind == "loading" for own in self.fitted.scales.parameters.listed]  # squared in a variance
        is_bounded = ((self._bounds[0] >= 0) | is_loading)[self.uses].all() or self._is_total
        return bool(is_bounded and (self._extremes(1e20) >= 0).all())

    @cached_property
    def is_like_correlation(self) -> bool:
        """Whether f has no units and stays within ±1, as a correlation made of loadings does."""
        is_bounded = self.fitted.holding.cone.bounded.all() and (np.abs(self._extremes(1e20)) <= 1).all()
        return bool(self.core is None and self.degree == 0 and is_bounded)

    @cached_property
    def ceiling(self) -> float:
        """What f levels off at when one variance outgrows the rest, such as 1 for a share. Else infinite."""
        near, far = self._extremes(1e20), self._extremes(1e40)
        is_bounded = np.isclose(near.max(), far.max(), rtol=1e-9, atol=0) and far.argmax() >= _PROBES
        return float(far.max()) if is_bounded else np.inf

    @cached_property
    def terms_with_loadings(self) -> list[Quantity]:
        """f's terms, if it is a sum of reported variances. Those of `fa` hold squared loadings, so it has no core."""
        parameters = self.fitted.scales.parameters
        if self.degree != 1 or len(self._slopes) < _PROBES:
            return []
        weights = (self._slopes[0] / self._sizes)[parameters.is_variance]
        pairs = zip(weights, parameters.variances().values())
        terms = [Quantity(partial(_scaled, *pair), self.quantity.to_user) for pair in pairs if pair[0] > 0]
        total = sum(term.of(self._probes) for term in terms)
        return terms if np.allclose(total, self.quantity.of(self._probes), rtol=_NEGLIGIBLE, atol=0) else []

    @cached_property
    def core(self) -> Core | None:
        """f's gradient keeps to one direction if it is a transform of a sum, and to one plane if of a share."""
        lengths = np.abs(self._slopes).max(axis=1)
        directions = self._slopes[lengths > 0] / lengths[lengths > 0, None]
        if len(directions) < 4:
            return None
        values, axes = np.linalg.svd(directions, full_matrices=False)[1:]
        rank = np.count_nonzero(values > _NEGLIGIBLE * values[0])
        if rank == 1:
            return self._sum(directions[0])
        if self.degree != 0 or not self.fitted.holding.cone.bounded[self.uses].all():
            return None
        return self._share(axes[:2] * self.uses) if rank == 2 else self._correlation()

    def _sum(self, direction: Floats) -> Sum:
        weights = direction / direction[np.abs(direction).argmax()] / self._sizes
        reach = np.sort(self._bounds[:, self.uses] * weights[self.uses], axis=0).sum(axis=1)
        return Sum.of(weights, (float(reach[0]), float(reach[1])))

    def _share(self, plane: Floats) -> Share | None:
        """Each parameter is a vector in the plane. The outermost two become the axes: the share's two parts."""
        if not self.fitted.scales.parameters.is_variance[self.uses].all():
            return None
        used = np.flatnonzero(self.uses)
        vectors = plane[0, used] + 1j * plane[1, used]
        angles = np.angle(vectors / vectors[0])
        if not _NEGLIGIBLE < np.ptp(angles) < np.pi - _NEGLIGIBLE:
            return None
        axes = np.sort(used[[angles.argmin(), angles.argmax()]])
        parts = np.linalg.solve(plane[:, axes], plane)
        parts = np.where(parts > _NEGLIGIBLE * parts.max(axis=0), parts, 0) / self._sizes
        # Scaled so that the estimate is a share of one half, which leaves the most digits on both sides of it.
        amounts = parts @ self.fitted.values
        amounts = amounts if (amounts > 0).all() else np.ones(2)
        only_own, only_rest = np.diag(self._sizes)[axes] * amounts[:, None]
        own, rest = parts / amounts[:, None]
        return Share(only_rest, only_own, (0.0, 1.0), own, rest)

    def _correlation(self) -> Correlation | None:
        """If f has at each probe the value that it has for other variances with the same correlation."""
        parameters = self.fitted.scales.parameters
        for covariance in np.flatnonzero(self.uses & parameters.is_covariance).tolist():
            first, second = parameters.diagonals[:, covariance]
            core = Correlation.of(covariance, first, second, self._sizes)
            moved = np.array([core.point(value) for value in core(self._probes)])
            if np.allclose(self.quantity.of(moved), self.quantity.of(self._probes), rtol=_NEGLIGIBLE, atol=0):
                return core
        return None
