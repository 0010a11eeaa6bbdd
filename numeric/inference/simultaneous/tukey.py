"""All pairs among some means: the largest |t| is the studentised range over √2."""

from functools import lru_cache
from math import comb

import numpy as np
from scipy import special

from numeric.inference.simultaneous.largest import LargestT, spline

_STEP = 0.04


@lru_cache(maxsize=16)
def all_pairs(means: int) -> LargestT:
    """The range of standard normals exceeds a width unless all lie within that width of the lowest."""
    widths, lowest = np.r_[0:12:0.02, 12:50.1:0.1][:, None], np.arange(-34, 8, _STEP)
    above = special.log_ndtr(-lowest)
    share = np.exp(special.log_ndtr(-lowest - widths) - above).clip(max=1 - 1e-16)
    density = means * np.exp((means - 1) * above - lowest**2 / 2) / np.sqrt(2 * np.pi)
    tails = -np.expm1((means - 1) * np.log1p(-share)) @ density * _STEP
    return LargestT(spline(widths[:, 0] / np.sqrt(2), np.log(tails)), comb(means, 2))
