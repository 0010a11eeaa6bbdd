"""Encode a file in chunks, with memory that grows with the levels but not with the rows.

The file is read three times: for its levels, for the bases of X and the slopes, and for the cross-products.
A sparse X with aliased or nearly aliased columns takes a few readings more.
Each chunk goes the way of any table, through `model_frame` and one `Coding`.
"""

import os
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from balanced.errors import VarcompError
from varcomp.encoding.chunks.passes import Chunks, Passes, Reader
from varcomp.encoding.chunks.sample import Sample
from varcomp.encoding.coding import Coding
from varcomp.encoding.encoded import Encoded, response_of
from varcomp.encoding.frame import ModelFrame, model_frame
from varcomp.encoding.notes.reading import coding_notes, reading_notes
from varcomp.encoding.specification import Request, Specification, specify
from varcomp.encoding.tally import Tally
from varcomp.progress import progress
from varcomp.reading import FileOptions, Table, read_chunks, refusals_with

_TOP_ROWS = 5000


def _top_of(frame: ModelFrame) -> Table:
    """A copy of the first rows used, so that their chunk need not be kept."""
    return frame.table.take(slice(_TOP_ROWS) if frame.rows is None else frame.rows[:_TOP_ROWS])


@dataclass(frozen=True, eq=False)
class _Census:
    """What the first reading finds."""

    tally: Tally
    sample: ModelFrame
    first: ModelFrame  # the first few rows that are used
    last: Table  # without its rows; its notes cover the file
    counts: list[int]  # the rows used in each chunk

    @classmethod
    def of(cls, specification: Specification, tables: Iterator[Table]) -> "_Census":
        tally, sample = Tally(specification), Sample(specification)
        first, counts = None, []
        with progress(None, "Reading levels") as bar:
            for table in tables:
                frame = model_frame(specification, table)
                tally.add(frame)
                counts.append(frame.n)
                if frame.n:
                    sample.add(frame)
                    first = first or model_frame(specification, _top_of(frame))
                bar.advance(table.nrows)
        with refusals_with(table.notes):
            tally.require_rows(table.source)
        assert first is not None
        return cls(tally, sample.frame(), first, table.take(slice(0)), counts)


def _specified(request: Request, chunks: Chunks) -> tuple[Specification, Iterator[Table]]:
    """By the first chunk that has rows to use, since an empty column does not show what it holds.

    Also returns the chunks from the first on.
    """
    tables = chunks()
    for position, table in enumerate(tables):
        specification = specify(request, table)
        if model_frame(specification, table).n:
            return specification, chunks() if position else chain([table], tables)
    return specification, chunks()


def _origin(census: _Census, coding: Coding) -> float:
    """Any value near the data serves, and keeps a large mean out of the first pass's sums."""
    response, origin = census.first.response(response_of(coding.specification), coding.intercept, coding.transforms)
    return origin or (float(response[0, 0]) if coding.intercept else 0.0)


def encode_chunks(
    request: Request, path: object, rows: int, options: FileOptions, executor: Executor | None
) -> Encoded:
    if not isinstance(path, str | os.PathLike) or path == "-":
        raise VarcompError("chunk_rows needs the path of a CSV or Parquet file, which is read three times.")
    if not isinstance(rows, int | np.integer):
        raise VarcompError(f"chunk_rows must be a whole number, not {rows!r}.")
    chunks: Chunks = partial(read_chunks, path, rows, options)
    specification, tables = _specified(request, chunks)
    response_of(specification)
    if specification.is_structured:
        raise VarcompError("A covariance structure links rows of different chunks, so it does not go with chunk_rows.")
    census = _Census.of(specification, tables)
    tally, last = census.tally, census.last
    notes = [*last.notes, *census.sample.notes, *tally.notes, *reading_notes(tally, census.sample)]
    with refusals_with(notes):
        coding, _ = Coding.of(tally, census.sample, lambda row: f"row {row + 1:,} of those used")
        reader = Reader(specification, coding, _origin(census, coding))
        responses, sketch = Passes(reader, chunks, census.counts, tally.read, executor).run(census.first)
    return Encoded(
        coding,
        responses.prepared,
        source=last.source,
        path=last.path,
        rows_read=tally.read,
        reading_notes=tuple(dict.fromkeys([*notes, *coding_notes(coding)])),
        origin=reader.origin,
        summed=responses,
        sample_codes=census.sample.codes,
        sketch=sketch,
    )
