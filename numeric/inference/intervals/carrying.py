"""Limits for a function f, from those of the sum, share or correlation that it is a transform of."""

from collections.abc import Callable

import numpy as np

from numeric.inference.core import Core, Interval
from numeric.inference.quantity import Quantity
from numeric.inference.shape import Shape

FAR = 1e50


def carried(core: Core, quantity: Quantity, limits: Interval, estimate: float) -> Interval | None:
    """f's limits from its core's. Where the core has no end, f either levels off or has none."""
    if not np.isinf(limits).any():
        return core.carry(quantity, limits, estimate)
    far, farther = (core.carry(quantity, tuple(np.clip(limits, -end, end)), estimate) for end in (FAR, FAR**2))
    if far is None or farther is None:
        return None
    is_level = np.isclose(far, farther, rtol=1e-9, atol=1e-20, equal_nan=True)
    low, high = np.where(is_level, farther, (-np.inf, np.inf))
    return float(low), float(high)


def through_core(shape: Shape, find: Callable[[Quantity], Interval | None]) -> Interval | None:
    """Limits for f's core, carried over to f. Where it has none, or turns back between them, limits for f itself."""
    if core := shape.core:
        own = Quantity(core, shape.quantity.to_user)
        if (limits := find(own)) is None:
            return None
        if found := carried(core, shape.quantity, limits, float(own.of(shape.fitted.values))):
            return found
    return find(shape.quantity)
