"""The deviance and its derivatives at one θ, for one response.

P may belong to a point a margin inside θ (see `margin`). A quadratic then carries the deviance and gradient across.
"""

from functools import cached_property

import numpy as np

from numeric.equations.factor import Singular
from numeric.likelihood.structured.projection import Projection
from numeric.support.arrays import Floats

_LOST = 0.05  # a relative error in y'Py from which nothing else can be trusted either
_LINEAR_UP_TO = 0.05  # a change of deviance across the margin. A greater one means that V itself is nearly singular
_SLIGHT_CHANGE = 2e-3  # its square is about the most that the quadratic can miss
_SLIGHT_SHARE = 2e-4
_SLIGHT_ROUNDING = 1e-8


class Evaluation:
    """Its values raise `Singular` where rounding, or the margin, leaves them meaningless."""

    def __init__(self, projection: Projection, theta: Floats, values: Floats, reml: bool) -> None:
        self.projection = projection
        self._values = values  # (n, 1)
        self._reml = reml
        self._across = theta - projection.covariance.theta

    @cached_property
    def scores(self) -> Floats:
        """(n, 1) Py."""
        return self.projection.times(self._values)

    @cached_property
    def _working(self) -> Floats:
        """(K, n) G_i Py."""
        return self.projection.covariance.slopes(self.scores)[:, :, 0]

    @cached_property
    def traces(self) -> Floats:
        return self.projection.traces(self._reml)

    @cached_property
    def average(self) -> Floats:
        average = self._working @ self.projection.times(self._working.T)
        return (average + average.T) / 2

    @cached_property
    def _quadratics_inside(self) -> Floats:
        return self._working @ self.scores[:, 0]

    @property
    def quadratics(self) -> Floats:
        """With the whole change of the gradient across the margin."""
        return self._quadratics_inside - self.average @ self._across

    @property
    def _change(self) -> float:
        """Of the deviance across the margin, to the first order."""
        return float((self.traces - self._quadratics_inside) @ self._across)

    @property
    def bend(self) -> float:
        """To the second order. It is also a generous estimate of the error that the margin leaves in the deviance."""
        return float(self._across @ self.average @ self._across) / 2

    @property
    def has_margin(self) -> bool:
        return bool(self._across.any())

    @property
    def is_margin_slight(self) -> bool:
        """Whether the margin is next to nothing beside V, in the directions in which it adds variance.

        Nor may it cost many digits: the equations hold its reciprocal.
        """
        if self.projection.inverse.rounding > _SLIGHT_ROUNDING:
            return False
        added = abs(self._quadratics_inside @ self._across)
        return bool(abs(self._change) <= _SLIGHT_CHANGE and 2 * self.bend <= _SLIGHT_SHARE * added)

    @property
    def deviance(self) -> float:
        projection, squares = self.projection, float(np.vdot(self._values, self.scores))
        error = abs(float(np.vdot(self.scores, projection.covariance.times(self.scores))) - squares)  # PVP is P
        if not (error <= _LOST * squares and abs(self._change) <= _LINEAR_UP_TO):
            raise Singular
        return projection.inverse.logdet + projection.logdet_fixed * self._reml + squares + self._change + self.bend
