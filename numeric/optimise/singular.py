"""What a search does as V, the covariance matrix of the data, nears a singular one.

There are two ways to get there. A residual variance can go to zero while the other terms keep V invertible: the
deviance levels off, and zero is a proper estimate. Or an eigenvalue of V goes to zero along a direction in which the
data do not vary. That is a *pole*: the deviance falls for ever, and there is no estimate.
"""

import numpy as np

from numeric.likelihood.points import Points
from numeric.optimise.cone import Cone
from numeric.support.arrays import Flags, Floats

VANISHED = 1e-6  # of y's variance: where a residual variance that is heading for zero is stopped
_NEGLIGIBLE = 1e-4  # of its standard error: it is not stopped above this
_WITH_NEGATIVES = 30.0  # times both of those; beside a negative variance the equations lose more digits
_SHRINK = 0.01
_LEVEL = 0.05  # a slope of the deviance in the log of a residual variance; each residual df would give 1
_NEAR_POLE, _AT_POLE = 1e2, 1e6  # of `_cancellation`
_NO_DIGITS = 0.1  # a relative rounding error


def information_of(points: Points, curvature: Floats, df: int) -> Floats:
    """(m, K) the diagonal of `curvature`, kept within the bounds that tr(P G) sets for a variance's information.

    Near zero a residual's entry may be rounding error, and at a pole the average information is far too small.
    """
    squares = points.traces**2
    return np.minimum(np.maximum(np.abs(curvature.diagonal(0, 1, 2)), squares / df), squares)


def _caution(cone: Cone, theta: Floats) -> Floats:
    return np.where(((theta < 0) & cone.parameters.is_variance).any(axis=1, keepdims=True), _WITH_NEGATIVES, 1.0)


def is_level(slope: Floats) -> Flags:
    """From the deviance's slope in the log of a residual variance: whether V can do without that variance."""
    return np.abs(slope) <= _LEVEL


def vanishing(cone: Cone, theta: Floats, points: Points, information: Floats) -> Flags:
    """(m, K) the residual variances that are best at zero: Newton's step passes it, and the deviance levels off."""
    residuals, found = cone.parameters.residuals, np.zeros(theta.shape, bool)
    slope, bending = theta * points.gradient, theta**2 * information
    is_small = theta < 2 * VANISHED * _caution(cone, theta)
    found[:, residuals] = (is_small & (slope > bending) & is_level(slope) & ~cone.held)[:, residuals]
    return found


def lower_bounds(cone: Cone, theta: Floats, information: Floats) -> Floats:
    """(m, K) for the next step.

    The equations divide by the residual variances. So those shrink by steps, and stop where V no longer feels them.
    """
    residuals, lower = cone.parameters.residuals, cone.lower[None].repeat(len(theta), axis=0)
    floor = np.minimum(np.maximum(_NEGLIGIBLE / np.sqrt(information), 1e-40), VANISHED) * _caution(cone, theta)
    least = np.minimum(theta, np.maximum(_SHRINK * theta, floor))
    lower[:, residuals] = np.where(cone.held, -np.inf, least)[:, residuals]
    return lower


def _cancellation(theta: Floats, points: Points) -> Floats:
    """The terms θ_i tr(P G_i) sum to the degrees of freedom.

    They can be far larger only if negative variances all but cancel the others in some eigenvalue of V.
    """
    return -(theta * points.traces).min(axis=1)


def leaps_to_pole(theta: Floats, points: Points, target: Floats, there: Points) -> Flags:
    """Whether a step lands on a singular V from far away, and so may have passed a peak unseen."""
    return (_cancellation(theta, points) < _AT_POLE / 100) & ~(_cancellation(target, there) < _AT_POLE)


def is_at_pole(cone: Cone, theta: Floats, points: Points, rounding: Floats, is_stalled: Flags) -> Flags:
    """Whether V is too near singular to go on. Less evidence is enough where the search can get no further."""
    is_lost = ~(rounding < _NO_DIGITS) | ~np.isfinite(points.average).all(axis=(1, 2))
    if cone.bounded.all():
        return is_lost
    return is_lost | ~(_cancellation(theta, points) < np.where(is_stalled, _NEAR_POLE, _AT_POLE))
