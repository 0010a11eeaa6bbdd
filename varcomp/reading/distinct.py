"""The distinct texts of a column, and each row's code among them.

Hashing text waits on memory three times a row once the texts outgrow the processor's cache: for the table, for where
the text lies, and for its bytes. Hashing integers waits once. So many short texts are packed into an integer each.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from varcomp.reading.columns import Rows

_PIECE = 2**16  # rows
_SHORT = 7  # bytes. The integer's eighth holds the length
_MASKS = np.array([2 ** (8 * count) - 1 for count in range(_SHORT + 1)])


def _packed(texts: pa.Array) -> Rows:
    offsets = np.frombuffer(texts.buffers()[1], np.int64, len(texts) + 1, 8 * texts.offset)
    own = np.frombuffer(texts.buffers()[2], np.uint8, offsets[-1] - offsets[0], offsets[0])
    from_each_byte = np.ndarray(len(own) + 1, "<i8", np.append(own, np.zeros(8, np.uint8)), strides=(1,))
    lengths = np.diff(offsets)
    return from_each_byte[offsets[:-1] - offsets[0]] & _MASKS[lengths] | lengths << 8 * _SHORT


def _unpacked(integers: Rows) -> pa.Array:
    lengths = integers >> 8 * _SHORT
    own = integers.astype("<i8").view(np.uint8).reshape(-1, 8)[np.arange(8) < lengths[:, None]]
    buffers = [None, pa.py_buffer(np.append(0, lengths.cumsum())), pa.py_buffer(own)]
    return pa.Array.from_buffers(pa.large_string(), len(integers), buffers)


def _hashed(values: pa.ChunkedArray) -> tuple[Rows, pa.Array]:
    encoded = values.dictionary_encode()
    encoded = encoded.chunk(0) if encoded.num_chunks == 1 else encoded.combine_chunks()
    indices = encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices
    return indices.to_numpy(), encoded.dictionary


def _are_many_and_scattered(texts: pa.ChunkedArray) -> bool:
    return len(texts) > 8 * _PIECE and len(texts.slice(0, _PIECE).unique()) > _PIECE // 2


def distinct_texts(texts: pa.ChunkedArray) -> tuple[Rows, pa.Array]:
    """The codes, with -1 for a gap, and the texts in the order in which they first come."""
    if texts.null_count or not _are_many_and_scattered(texts):
        return _hashed(texts)
    whole = texts.cast(pa.large_string())
    pieces = [chunk.slice(start, _PIECE) for chunk in whole.chunks for start in range(0, len(chunk), _PIECE)]
    if any(pc.max(pc.binary_length(piece)).as_py() > _SHORT for piece in pieces):
        return _hashed(texts)
    codes, integers = _hashed(pa.chunked_array(map(_packed, pieces)))
    return codes, _unpacked(integers.to_numpy())
