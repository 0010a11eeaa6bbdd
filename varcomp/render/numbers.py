"""Numbers as text: rounded to significant digits, so that no unit of measurement is favoured."""

import math
from collections.abc import Sequence

from varcomp.render.inline import Number, PValue

FEWEST_DIGITS = 3  # what the smallest number of a column keeps
WIDEST_RATIO = 1e6  # numbers further than this below a column's largest do not set its decimal places
POSITIONAL = (1e-4, 1e15)  # outside this range an exponent is easier to read than a run of zeros
SMALLEST_P = 1e-4
_ROUNDING = 1e-12  # by which a computed whole number, such as a df, may miss


def format_number(number: float | Number | PValue, digits: int = 5) -> str:
    """One number by itself. NaN is blank."""
    if isinstance(number, PValue):
        return f"<{SMALLEST_P}" if number.value < SMALLEST_P else _fixed(number.value, 4)
    if isinstance(number, Number):
        if number.decimals is not None:
            return _fixed(number.value, number.decimals)
        return format_number(number.value, number.digits)
    return format_column([number], digits)[0]


def format_column(values: Sequence[float], digits: int = 5) -> list[str]:
    """Numbers with the same decimal places, so that their points line up."""
    sizes = [abs(value) for value in values if value and math.isfinite(value)]
    floor = max(POSITIONAL[0], max(sizes, default=0) / WIDEST_RATIO)
    places = _places([size for size in sizes if floor <= size < POSITIONAL[1]], digits)
    return [_in_column(value, places, floor, digits) for value in values]


def _in_column(value: float, places: int, floor: float, digits: int) -> str:
    if value == 0:
        return "0"  # a variance on the boundary is exactly zero, not merely small
    if not math.isfinite(value) or floor <= abs(value) < POSITIONAL[1]:
        return _fixed(value, places)
    return f"{value:.{digits - 1}e}"


def _places(sizes: Sequence[float], digits: int) -> int:
    unseen = min(_ROUNDING, 10.0**-digits)
    if all(math.isclose(size, round(size), rel_tol=unseen) for size in sizes):
        return 0
    return max(0, _places_for(max(sizes), digits), _places_for(min(sizes), min(digits, FEWEST_DIGITS)))


def _places_for(size: float, digits: int) -> int:
    exponent_once_rounded = int(f"{size:.{digits - 1}e}".partition("e")[2])
    return digits - 1 - exponent_once_rounded


def _fixed(value: float, places: int) -> str:
    if isinstance(value, int) and not places:
        return str(value)
    return "" if math.isnan(value) else f"{value:z.{places}f}"
