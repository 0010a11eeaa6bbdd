"""Labels that are written only on a group's first row."""

import numpy as np

from varcomp.reading.columns import Flags, Rows
from varcomp.reading.options import option


def is_written_once(filled: Flags) -> bool:
    """Whether a column starts with a label, and most of its labels have a gap under them."""
    count = np.count_nonzero(filled)
    return bool(1 < count <= len(filled) / 2 and filled[0] and 3 * np.count_nonzero(filled[1:] & filled[:-1]) < count)


def last_filled(filled: Flags) -> Rows:
    """For each row, the nearest at or above it that is filled; or the first row."""
    return np.maximum.accumulate(np.where(filled, np.arange(len(filled)), 0))


def offer_to_fill(name: str, filled: Flags) -> tuple[str, ...]:
    if not is_written_once(filled):
        return ()
    return (
        f"Column {name!r} seems to have its labels only on each group's first row, and the rows under them count "
        f"as missing. To repeat each label downwards, give {option('fill_down', name)}.",
    )
