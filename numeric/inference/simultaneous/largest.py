"""The distribution of the largest |t| in a family whose statistics share one estimated standard deviation, s.

The family enters only through the tail of its largest |z|, when s is known. That is averaged over the distribution
of s. scipy's own functions take milliseconds a value, and a variety trial has thousands of pairs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from numeric.inference.multiplicity import LARGE_DF, t_quantile
from numeric.support.arrays import Floats

LARGEST_Z = 35.0  # beyond this a normal tail underflows
_KNOTS = 64
_AT_ONCE = 1024


def _log_density(logs: Floats, half: Floats) -> Floats:
    """Of log s, less its constant, for twice `half` degrees of freedom."""
    return half * (2 * logs - np.expm1(2 * logs))


def _nodes(half: Floats) -> Floats:
    """Values of log s for the trapezoid rule, close enough for its density and for a steep tail alike."""
    low, high = -(6 / np.sqrt(half) + 8 / half), np.log1p(7 / np.sqrt(half))
    spacing = np.minimum(0.25 / np.sqrt(half), 0.02)
    count = min(int(np.max((high - low) / spacing)) + 1, 1200)
    return low + (high - low) * np.linspace(0, 1, count)


def spline(x: Floats, y: Floats) -> Callable[[Floats], Floats]:
    from scipy.interpolate import CubicSpline  # slow to load, and most fits never need it

    through: Callable[[Floats], Floats] = CubicSpline(x, y)
    return through


@dataclass(frozen=True, eq=False)
class LargestT:
    log_normal_tail: Callable[[Floats], Floats]  # log P(the largest |z| exceeds this), up to LARGEST_Z
    count: int  # of the statistics

    def _tail(self, t: Floats, half: Floats) -> Floats:
        logs = _nodes(half)
        # A large t is mostly the work of a small s, so the nodes follow the integrand there.
        moved = logs - np.log(np.hypot(1, t / np.sqrt(2 * half)))
        beyond = self.log_normal_tail(np.minimum(t * np.exp(moved), LARGEST_Z)) + _log_density(moved, half)
        return np.exp(beyond).sum(axis=1) / np.exp(_log_density(logs, half)).sum(axis=1)

    def tail(self, t: Floats, df: Floats) -> Floats:
        """P(the largest |t| exceeds |t|)."""
        sizes, halves = np.abs(t).clip(max=1e150)[:, None], np.minimum(df, LARGE_DF)[:, None] / 2
        tails, known = np.full(len(t), np.nan), np.flatnonzero(~np.isnan(t) & (df > 0))
        for start in range(0, len(known), _AT_ONCE):
            part = known[start : start + _AT_ONCE]
            tails[part] = self._tail(sizes[part], halves[part])
        return tails.clip(0, 1)

    def _log_quantile(self, alpha: float, df: Floats) -> Floats:
        """Between the bounds of one statistic and of Bonferroni: by bisection, and then by false position."""

        def miss(logs: Floats) -> Floats:
            return np.log(self.tail(np.exp(logs), df).clip(1e-300) / alpha)

        low, high = (np.log(-t_quantile(df, alpha / (2 * share))) for share in (1, self.count))
        low_miss, high_miss = miss(low), miss(high)
        for step in range(13):
            fall = low_miss - high_miss
            share = 0.5 if step < 8 else np.divide(low_miss, fall, out=np.zeros(len(df)), where=fall > 0).clip(0, 1)
            middle = low + share * (high - low)
            is_low = (middle_miss := miss(middle)) > 0
            low, low_miss = np.where(is_low, [middle, middle_miss], [low, low_miss])
            high, high_miss = np.where(is_low, [high, high_miss], [middle, middle_miss])
        return middle

    def quantile(self, probability: float, df: Floats) -> Floats:
        quantiles, known = np.full(len(df), np.nan), df > 0
        df = np.minimum(df[known], LARGE_DF)
        distinct, back = np.unique(df.astype(np.float32), return_inverse=True)
        if len(distinct) <= _KNOTS:
            logs = self._log_quantile(1 - probability, distinct.astype(float))[back]
        else:  # it is smooth in log df, so a spline through a few serves all
            span = np.log(df.max() / df.min())
            knots = np.geomspace(df.min() * 0.99, df.max() * 1.01, 16 + int(12 * span))
            logs = spline(np.log(knots), self._log_quantile(1 - probability, knots))(np.log(df))
        quantiles[known] = np.exp(logs)
        return quantiles
