"""Tables put end to end, and cut to a length."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from balanced.errors import VarcompError
from varcomp.reading.columns import Column
from varcomp.reading.frame_column import FrameColumn
from varcomp.reading.table import Table
from varcomp.reading.text_column import TextColumn


def one_column(columns: Sequence[Column]) -> Column:
    texts = [column for column in columns if isinstance(column, TextColumn)]
    if len(texts) == len(columns):
        stored = [column.stored for column in texts if column.stored is not None]
        cells = pa.concat_arrays([column.cells for column in texts])
        return TextColumn(cells, texts[0].style, np.concatenate(stored) if len(stored) == len(texts) else None)
    typed = [column for column in columns if isinstance(column, FrameColumn)]
    if len(typed) < len(columns):
        raise VarcompError("The names of columns that were stacked before cannot be stacked with values.")
    return typed[0].holding(partial(_one_series, [pd.Series(column.values) for column in typed]))


def _one_series(parts: list[pd.Series]) -> pd.Series:
    categories = [part.dtype.categories for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    if len(categories) < len(parts) or len({own.dtype for own in categories}) > 1:
        return pd.concat(parts, ignore_index=True)
    # The categories stand in the order in which the parts bring them, as when a file is read whole.
    return pd.Series(pd.api.types.union_categoricals(parts, ignore_order=True))


def end_to_end(pieces: Sequence[Table]) -> Table:
    """Pieces of one file as one table. The last one's notes cover them all."""
    if len(pieces) == 1:
        return pieces[0]
    columns = [one_column(parts) for parts in zip(*(piece.columns for piece in pieces))]
    index = pieces[0].index.append([piece.index for piece in pieces[1:]])
    return replace(pieces[-1], columns=columns, index=index, lines=np.concatenate([piece.lines for piece in pieces]))


def in_chunks(pieces: Iterable[Table], rows: int) -> Iterator[Table]:
    """At least one table, each of `rows` rows but the last. Each holds its own rows and no others."""
    waiting: list[Table] = []  # a full chunk waits too, in case it is the last and should have the last notes
    room = rows
    for piece in pieces:
        start = 0
        while start < piece.nrows:
            if not room:
                chunk, waiting, room = end_to_end(waiting), [], rows
                yield chunk
            stop = min(start + room, piece.nrows)
            # Joining copies the rows, so only a piece that may stand alone has to be copied here.
            waiting.append(piece if waiting and stop - start == piece.nrows else piece.take(np.arange(start, stop)))
            start, room = stop, room - (stop - start)
    yield replace(end_to_end(waiting or [piece.take(slice(None))]), notes=piece.notes)
