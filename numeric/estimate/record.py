"""The estimates for many responses at once. Each path fills in the responses that it can solve."""

from dataclasses import dataclass, field

import numpy as np

from numeric.estimate.faults import NO_RESIDUAL
from numeric.estimate.prepared_model import ScaledResponses
from numeric.likelihood.points import Likelihood
from numeric.likelihood.stratified import StratifiedLikelihood
from numeric.optimise.cone import Cone, dots
from numeric.optimise.optimum import Optimum
from numeric.optimise.singular import VANISHED, is_level
from numeric.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class VarianceEstimates:
    """For m responses, in the engine's units."""

    theta: Floats  # (m, K)
    deviance: Floats  # (m,), NaN where V is not positive definite
    converged: Flags
    iterated: Flags
    vanished: Flags  # (m, K) residual variances that went to zero, and stand just above it in θ
    unconstrained: Floats  # (m, K) the closed form or moment estimate before any was held at zero; else NaN
    faults: dict[int, str]  # what is wrong with a response, to follow its name
    history: list[tuple[Floats, float]] = field(default_factory=list)  # if m is 1

    @classmethod
    def blank(cls, responses: ScaledResponses, faults: dict[int, str]) -> "VarianceEstimates":
        m = len(responses.variance)
        shape = m, responses.prepared.scales.parameters.count
        return cls(
            theta=np.full(shape, np.nan),
            deviance=np.full(m, np.nan),
            converged=np.ones(m, bool),
            iterated=np.zeros(m, bool),
            vanished=np.zeros(shape, bool),
            unconstrained=np.full(shape, np.nan),
            faults=faults,
        )

    @property
    def unsolved(self) -> Ints:
        """The responses that have no fault, and no likelihood yet."""
        is_open = np.isnan(self.deviance)
        if self.faults:
            is_open[list(self.faults)] = False
        return is_open.nonzero()[0]

    def _take(self, theta: Floats, which: Ints, likelihood: Likelihood) -> None:
        if which.size:
            self.theta[which] = theta
            if isinstance(likelihood, StratifiedLikelihood):
                deviance = likelihood.deviance(theta, which)
            else:
                deviance = likelihood.evaluate(theta, which).deviance
            self.deviance[which] = np.where(np.isfinite(deviance), deviance, np.nan)

    def take_held(self, theta: Floats, likelihood: Likelihood) -> None:
        self._take(theta[self.unsolved], self.unsolved, likelihood)

    def take_moments(self, theta: Floats, cone: Cone, likelihood: Likelihood) -> None:
        """A negative variance is set to zero if it must be, and the others stay as they are."""
        self.unconstrained[:] = theta
        for index in np.flatnonzero(np.isnan(theta).any(axis=1)):
            self.faults.setdefault(int(index), NO_RESIDUAL)
        self._take(cone.nearest(theta[self.unsolved]), self.unsolved, likelihood)
        if self.unsolved.size:
            self._take_without_residual(self.unsolved, likelihood)

    def _take_without_residual(self, which: Ints, likelihood: Likelihood) -> None:
        """A residual variance of zero still has a likelihood, if the other terms keep V invertible."""
        residuals = likelihood.parameters.residuals
        is_zero = np.zeros(self.theta[which].shape, bool)
        is_zero[:, residuals] = self.theta[which, residuals] == 0
        lift = VANISHED * is_zero
        points = likelihood.evaluate(self.theta[which] + lift, which)
        is_fine = np.isfinite(points.deviance) & is_level(lift * (points.traces + points.quadratics)).all(axis=1)
        self.theta[which[is_fine]] += lift[is_fine]
        self.vanished[which[is_fine]] = is_zero[is_fine]
        self.deviance[which[is_fine]] = (points.deviance - dots(lift, points.gradient))[is_fine]

    def take_if_valid(self, theta: Floats, cone: Cone, likelihood: Likelihood) -> None:
        """A response stays unsolved if a variance is below its bound, or if V is not positive definite."""
        self.unconstrained[:] = theta
        unsolved = self.unsolved
        which = unsolved[(theta[unsolved] >= cone.lower).all(axis=1)]
        self._take(theta[which], which, likelihood)

    def take_optimum(self, optimum: Optimum, which: Ints) -> None:
        self.theta[which] = optimum.theta
        self.deviance[which] = optimum.deviance
        self.converged[which] = optimum.converged
        self.vanished[which] = optimum.vanished
        self.iterated[which] = True
        self.history[:] = optimum.history
