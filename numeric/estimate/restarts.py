"""Look for a higher peak where the likelihood may have several.

With few levels it can: two terms compete to explain the same variation, or a peak inside competes with one on the
boundary. So a small model with a poorly determined component is searched again, from each variance in turn absent and
dominant. A search that heads back to the known peak is dropped. A first search that ran off to a pole has found no
peak at all, and any that the others find is better.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from numeric.optimise.cone import dots, times
from numeric.optimise.newton import Search
from numeric.optimise.optimum import Optimum
from numeric.support.arrays import Flags, Floats, Ints

MAX_COLUMNS = 300
MAX_PARAMETERS = 16
WELL_DETERMINED = 2.0  # standard errors from zero
_SAME_PEAK = 0.5  # a squared distance, in the metric of the decrement
_DOMINANT = 30.0
_SETTLING_STEPS = 2
_TRUSTED = 1e-6  # a relative rounding error


def _covariances(peak: Optimum, free: Flags) -> Floats:
    """(m, K, K) of the estimates, roughly."""
    scale = np.sqrt(np.abs(np.einsum("mii->mi", peak.curvature))) + 1e-100
    outer = scale[:, None] * scale[:, :, None]
    return 2 * np.linalg.inv(peak.curvature / outer * np.outer(free, free) + np.diag(1e-12 + ~free)) / outer


def _is_doubtful(search: Search, peak: Optimum) -> Flags:
    free = ~search.cone.held
    is_weak = peak.theta**2 < WELL_DETERMINED**2 * np.einsum("mii->mi", _covariances(peak, free))
    return (is_weak & search.cone.parameters.is_variance & free).any(axis=1) | ~peak.converged


def _starts(search: Search, peak: Optimum) -> Iterator[Floats]:
    """Each is (m, K). The values of held parameters do not matter."""
    parameters, free = search.cone.parameters, ~search.cone.held
    own = np.eye(parameters.count, dtype=bool)
    is_residual = own[parameters.residuals].any(axis=0)
    is_random = parameters.is_variance & ~is_residual
    variances = peak.theta.clip(0) * parameters.is_variance
    typical = variances.sum(axis=1, keepdims=True) / parameters.is_variance.sum()
    pooled = np.maximum(variances[:, is_residual].mean(axis=1, keepdims=True), 1e-2 * typical)
    variances = np.where(is_residual, np.maximum(variances, pooled / _DOMINANT), variances)
    lifted = np.where(is_random, np.maximum(variances, typical), variances)

    yield variances + _DOMINANT * typical * is_random
    covariances = _covariances(peak, free)
    for index in np.flatnonzero(is_random & free):
        # Without it, the others take up its variation, as far as the information says that they can.
        taken_up = covariances[:, index] * (variances[:, index] / covariances[:, index, index])[:, None]
        absent = np.fmax(variances - taken_up, variances / 2) * parameters.is_variance * ~own[index]
        yield np.where(variances[:, index, None] > 0, absent, variances + _DOMINANT * typical * own[index])
    for block in parameters.matrix_blocks:
        for (a, b), correlation in product(block.pairs[block.k :], (-0.95, 0.95)):
            yield lifted + correlation * parameters.between(lifted) * own[block.entries[a, b]]
    # Groups of rows compete too: the random effects can follow any one of them closely, at the cost of the others.
    for index in np.flatnonzero(is_residual & free) if is_residual.sum() > 1 else ():
        yield np.where(is_residual, np.where(own[index], pooled / _DOMINANT, 2 * pooled), lifted)
    yield np.where(is_residual, pooled + typical, variances / _DOMINANT)


def _settled(search: Search, theta: Floats) -> Floats:
    """A few multiplicative steps, θ ← θ · y'PGPy / tr(PG). They keep zeros, and stay in a basin that Newton's leap."""
    parameters = search.cone.parameters
    for _ in range(_SETTLING_STEPS):
        points = search.likelihood.evaluate(theta, search.responses)
        ratios = np.clip(points.quadratics / np.where(points.traces > 0, points.traces, np.inf), 1e-3, 1e3)
        ratios[:, parameters.residuals] = ratios[:, parameters.residuals].clip(0.2)
        theta = np.where(search.cone.held, theta, theta * parameters.between(ratios))
    return theta


def _is_peak(search: Search, optimum: Optimum) -> Flags:
    return optimum.converged & (search.likelihood.rounding(optimum.theta) < _TRUSTED)


@np.errstate(all="ignore")  # the information at a pole is not to be trusted, and the starts do not rely on it
def best_of_restarts(search: Search, optimum: Optimum, run: Callable[[Search, Floats], Optimum]) -> Optimum:
    """`run` takes a search from its starts."""
    parameters = search.cone.parameters
    if not 0 < parameters.q <= MAX_COLUMNS or parameters.count > MAX_PARAMETERS:
        return optimum
    is_coarse = search.likelihood.rounding(optimum.theta) >= _TRUSTED
    usable = np.isfinite(optimum.deviance) & ~(is_coarse & optimum.converged)
    doubtful = np.flatnonzero(usable)[_is_doubtful(search, optimum[usable])]
    if not len(doubtful):
        return optimum
    first = optimum[doubtful]
    starts = np.where(search.cone.held, first.theta, np.array(list(_starts(search, first))))
    home = np.tile(doubtful, len(starts))

    def heads_home(theta: Floats, rows: Ints) -> Flags:
        away = theta - optimum.theta[home[rows]]
        return (dots(away, times(optimum.curvature[home[rows]], away)) < _SAME_PEAK) & optimum.converged[home[rows]]

    again = replace(search, responses=search.responses[home], give_up=heads_home)
    starts = _settled(again, starts.reshape(-1, parameters.count))
    others = run(again, starts)
    deviance = np.where(_is_peak(search, others), others.deviance, np.inf).reshape(-1, len(doubtful))
    best = deviance.argmin(axis=0) * len(doubtful) + np.arange(len(doubtful))
    to_beat = first.deviance + np.where(first.converged, -1e-7, 1e-7)
    is_better = deviance.min(axis=0) < np.where(first.at_pole | is_coarse[doubtful], np.inf, to_beat)
    if len(optimum.theta) == 1 and is_better[0]:
        once_more = run(search, starts[best])  # for its history
        if _is_peak(search, once_more)[0] and once_more.deviance[0] < deviance.min() + 1e-6:
            return once_more
        return replace(others[best], history=[*optimum.history, (others.theta[best[0]], float(deviance.min()))])
    optimum[doubtful[is_better]] = others[best[is_better]]
    return optimum
