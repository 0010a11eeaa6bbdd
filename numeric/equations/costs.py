"""Seconds that each kind of work adds to one iteration. Only their ratios matter, and only to speed."""

import numpy as np

from numeric.support.arrays import Floats

PAIR_COST = 14e-9
FLOP_COST = 1 / 45e9
CELL_COST = 20e-9
ENTRY_COST = 1.2e-9  # of a sparse matrix, for each column that it multiplies
ROUND_COST = 6e-4
FRONT_COST = 3e-4
PACKED = 64  # small components share a dense block of about this size


def dense_cost(sizes: Floats) -> Floats:
    return FLOP_COST * sizes**3 + CELL_COST * sizes * np.maximum(sizes, PACKED)


def front_cost(width: int, boundary: int) -> float:
    flops = width * (width**2 + 4 * width * boundary + 3 * boundary**2)
    return FRONT_COST + 2 * FLOP_COST * flops + CELL_COST * width * (width + boundary) + PAIR_COST * boundary**2 / 2
