"""Differences from one control: the largest |t| among statistics with a given correlation matrix.

If the means are independent, or equally correlated, the correlations are λᵢλⱼ. Given one common normal variable the
statistics are then independent, and the tail is an integral in one dimension. Any other matrix takes the nearest one
of that form (Hsu's approximation), and a simulation with a fixed seed measures what that leaves.

Tails are held as multiples of one statistic's tail. Those lie between 1 and the count, and vary smoothly.
"""

import numpy as np
from scipy import special

from numeric.inference.simultaneous.largest import LargestT, spline
from numeric.support.arrays import Floats

_BOUNDS = np.r_[0:5:0.05, 5:12.1:0.5]  # of |z|; beyond the last, the multiple is taken as constant
_SIMULATED_BOUNDS = np.r_[0:4:0.4, 4, 4.5, 5, 6, 8, 12]
_CLOSE = 0.002  # a misfit in the correlations that moves p by less than the simulation's own error
_NUMBERS_DRAWN = 2**20


def _loadings(correlation: Floats) -> Floats:
    """The λ whose products are nearest to the correlations, by least squares."""
    others = correlation - np.eye(len(correlation))
    loadings = np.full(len(others), np.sqrt(np.abs(others).sum() / (others.size - len(others))))
    for _ in range(200):
        best = others @ loadings / (loadings @ loadings - loadings**2).clip(1e-300)
        loadings = ((loadings + best) / 2).clip(-0.999, 0.999)
    return loadings


def _integrated(loadings: Floats) -> Floats:
    """The multiple at each of _BOUNDS, for correlations λᵢλⱼ."""
    distinct, counts = np.unique(loadings.round(4 if len(loadings) < 50 else 3), return_counts=True)
    step = min(0.1, np.sqrt(1 - np.max(distinct**2)) / 3)
    common, bounds = np.arange(step / 2, 18, step), _BOUNDS[:, None]
    log_within = np.zeros((len(bounds), len(common)))
    for loading, count in zip(distinct, counts):
        centre, spread = loading * common, np.sqrt(1 - loading**2)
        beyond = special.ndtr((centre - bounds) / spread) + special.ndtr((-centre - bounds) / spread)
        log_within += count * np.log1p(-beyond.clip(max=1 - 1e-16))
    density = np.exp(-(common**2) / 2)
    return -np.expm1(log_within) @ density / density.sum() / (2 * special.ndtr(-_BOUNDS))


def _simulated(correlation: Floats) -> Floats:
    """The multiple at each of _SIMULATED_BOUNDS: the count times the mean of 1 / (how many are beyond the bound).

    Each draw has one statistic put beyond the bound, so a far tail is as precise as a near one.
    """
    count, rng = len(correlation), np.random.default_rng(0)
    turns = max(_NUMBERS_DRAWN // count**2, 1)
    chosen, depth = np.tile(np.arange(count), turns), (np.arange(turns * count) + 0.5) / (turns * count)
    values, vectors = np.linalg.eigh(correlation)
    draws = rng.standard_normal((len(chosen), count)) @ (vectors * np.sqrt(values.clip(0))) @ vectors.T
    along = correlation[chosen]
    rest = draws - along * draws[np.arange(len(chosen)), chosen, None]
    multiples = []
    for bound in _SIMULATED_BOUNDS:
        beyond = np.abs(rest + along * special.ndtri(depth * special.ndtr(-bound))[:, None]) >= bound
        multiples.append(count * np.mean(1 / beyond.sum(axis=1).clip(1)))
    return np.array(multiples)


def against_control(correlation: Floats) -> LargestT:
    """For two or more statistics."""
    count, loadings = len(correlation), _loadings(correlation)
    logs = np.log(_integrated(loadings))
    nearest = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    if np.abs(correlation - nearest).max() > _CLOSE:
        # The two simulations share their random numbers, so most of their error cancels.
        logs += spline(_SIMULATED_BOUNDS, np.log(_simulated(correlation) / _simulated(nearest)))(_BOUNDS)
    log_multiple = spline(_BOUNDS, logs.clip(0, np.log(count)))
    return LargestT(lambda z: log_multiple(np.minimum(z, _BOUNDS[-1])) + np.log(2) + special.log_ndtr(-z), count)
