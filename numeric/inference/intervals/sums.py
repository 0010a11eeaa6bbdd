"""Keep the limits of a sum of variances from falling below those of its parts.

An approximate method treats each sum by itself. With two operators it can give reproducibility + repeatability a lower
limit of zero, although repeatability alone has an exact one well above that. A sum is never less than its part, so the
part's limit holds for the sum too.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from math import isclose

import numpy as np

from numeric.inference.core import Interval, Sum
from numeric.inference.intervals.assessment import Assessment
from numeric.inference.intervals.carrying import FAR, carried
from numeric.inference.quantity import Quantity
from numeric.inference.shape import Shape

_ALL_PARTS_UP_TO = 6  # terms; a longer sum has too many parts, and is held only to its single terms
_MOVED = "a limit was moved to match that of a part of the sum, since a sum cannot be less than its part"
_LEFT = (
    "a part of the sum has a higher upper limit than the sum, since Satterthwaite's is too high where there are few "
    "df; interval='auto' gives limits that agree"
)


def _parts(whole: Sum, with_sums: bool) -> Iterator[Sum]:
    used = np.flatnonzero(whole.weights)
    largest = len(used) - 1 if with_sums and len(used) <= _ALL_PARTS_UP_TO else min(len(used) - 1, 1)
    for size in range(1, largest + 1):
        for kept in combinations(used, size):
            yield Sum.of(whole.weights * np.isin(np.arange(len(whole.weights)), kept))


def at_least_its_parts(limit: float, parts: Mapping[str, float]) -> tuple[float, str | None]:
    """A sum's limit, given its parts' at the same end; and the part that raised it, if by more than rounding."""
    higher = {name: own for name, own in parts.items() if own > limit}
    if not higher:
        return limit, None
    highest = max(higher, key=higher.__getitem__)
    return higher[highest], None if isclose(higher[highest], limit, rel_tol=1e-6) else highest


def _highest(parts: list[Assessment]) -> Interval:
    lower, upper = np.fmax.reduce([(0.0, 0.0), *((part.lower, part.upper) for part in parts)])
    return lower, upper


def _raised(found: Assessment, floors: Interval, sign: int = 1) -> Assessment:
    """`sign` is -1 for a quantity that falls as the sum rises."""
    low, high = sign * np.array([found.lower, found.upper])[::sign]
    low_floor, high_floor = sign * np.array(floors)[::sign]
    low, by_low = at_least_its_parts(low, {"part": low_floor})
    raised, by_high = at_least_its_parts(high, {"part": high_floor})
    if by_high and found.interval == "satterthwaite":
        found, raised, by_high = found.noting(_LEFT), high, None
    moved = found.within(sign * np.array([low, raised])[::sign], found.interval)
    return moved.noting(_MOVED) if by_low or by_high else moved


def held_to_parts(found: Assessment, shape: Shape, assess: Callable[[Quantity], Assessment]) -> Assessment:
    """`found` is for a quantity of any shape. Only a transform of a sum of non-negative variances is changed."""
    core, quantity = shape.core, shape.quantity
    if core is None and len(terms := shape.terms_with_loadings) > 1:
        return _raised(found, _highest(list(map(assess, terms))))
    if not isinstance(core, Sum) or core.ends != (0, np.inf):
        return found
    parts = _parts(core, found.interval in ("exact", "mls"))
    lower, upper = _highest([assess(Quantity(part, quantity.to_user)) for part in parts])
    if not lower < upper or (floors := carried(core, quantity, (lower, upper), upper)) is None:
        return found
    is_rising = quantity.of(core.point(lower)) < quantity.of(core.point(min(upper, FAR)))
    return _raised(found, floors, 1 if is_rising else -1)
