"""A column of a data frame, a Parquet file or a dict. Its values have types of their own, which are respected."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from balanced.errors import VarcompError
from varcomp.reading.columns import Array, Flags, Labels, Numbers, Place, Rows, refuse_infinite
from varcomp.reading.distinct import distinct_texts
from varcomp.reading.gaps import ERROR_VALUES, doubtful_gap_note, gap_notes
from varcomp.reading.levels import FEW, look_alike_notes, recode
from varcomp.reading.parsing import Style
from varcomp.reading.text_column import TEXT, TextColumn, sorted_labels

_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "integer-na"}
_GAPS = frozenset(["", "#N/A", *ERROR_VALUES])
Values: TypeAlias = "pd.Series | pd.Index"


class FrameColumn:
    """`load` is called only if the column is used, and what it gives is never written to."""

    def __init__(self, load: Callable[[], Values], style: Style) -> None:
        self._load, self.style = load, style

    def __getstate__(self) -> dict[str, object]:
        return {"values": self.values, "style": self.style}  # its own rows, not the frame that they came from

    @cached_property
    def values(self) -> Values:
        values = _in_usual_type(self._load())
        return values.where(~values.isin(_typed(self.style.missing))) if self.style.missing else values

    def take(self, rows: Rows) -> "FrameColumn":
        return self.holding(partial(_rows_of, self, rows))

    def holding(self, load: Callable[[], Values]) -> "FrameColumn":
        """A column of the same kind, with values whose gaps are marked already."""
        return FrameColumn(load, Style(decimal=self.style.decimal))

    def holds(self, label: str) -> Flags:
        gaps = np.asarray(self.values.isna())
        if self.values.dtype.kind in "iufbmM" and not label:
            return gaps
        return self.as_text().holds(label) | (gaps & (not label))

    def to_array(self, place: Place) -> Array:
        return self.values.array.copy()

    def is_numeric(self, place: Place) -> bool:
        if self.values.dtype != object:
            return self.values.dtype.kind in "iuf"
        content = pd.api.types.infer_dtype(self.values)
        if content.startswith("mixed") and any(isinstance(value, float) and value == value for value in self.values):
            return self.as_text().is_numeric(place)  # numbers with a stray word, as a spreadsheet gives them
        return content in _NUMBER_OBJECTS

    def numbers(self, place: Place) -> Numbers:
        kind = self.values.dtype.kind
        if kind not in "iufb":
            return self.as_text().numbers(place)
        if isinstance(self.values.dtype, np.dtype):
            values = np.array(self.values.values, np.float64)
        else:
            values = self.values.to_numpy(np.float64, na_value=np.nan, copy=True)
        if kind in "iu" and (np.abs(values) >= 2**53).any():
            return self.as_text().numbers(place)
        refuse_infinite(values, place)
        return Numbers(values)

    def labels(self, place: Place) -> Labels:
        values = self.values
        if isinstance(values.dtype, pd.CategoricalDtype):
            return _without_gaps(_category_labels(values.array, place), place)
        if getattr(values.dtype, "storage", None) == "pyarrow" and values.dtype.type is str:
            return _without_gaps(sorted_labels(*distinct_texts(values.array.__arrow_array__()), place), place)
        try:
            codes, distinct = pd.factorize(values.values if values.dtype.kind in "iufb" else values)
        except (TypeError, NotImplementedError):
            raise VarcompError(f"Column {place.name!r} holds lists or the like, which cannot be labels.") from None
        if distinct.dtype.kind in "iufbmM":
            order = distinct.argsort()
            return Labels(recode(codes, order, len(order)), distinct[order].tolist())
        return _without_gaps(_object_labels(codes, distinct.tolist(), place), place)

    def as_text(self) -> TextColumn:
        gaps = np.asarray(self.values.isna())
        values = self.values.tolist()
        stored = np.array([isinstance(value, float) for value in values], bool) & ~gaps
        return TextColumn(pa.array(list(map(str, values)), TEXT, mask=gaps), self.style, stored)


def _in_usual_type(values: Values) -> Values:
    """Without the types that pandas holds but cannot work with, and with NaN as a gap where Arrow tells them apart."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        return values if dtype.isnative else values.astype(dtype.newbyteorder("="))
    if str(dtype) == "string_view[pyarrow]":
        return pd.Series(pa.array(values.array).to_pylist())
    if dtype.kind == "f":
        return pd.Series(values.to_numpy(np.float64, na_value=np.nan)) if _hides_nan(values) else values
    return values


def _hides_nan(values: Values) -> bool:
    return bool(np.isnan(values.to_numpy(np.float64, na_value=0.0)).any())


def _rows_of(column: FrameColumn, rows: Rows) -> Values:
    return column.values.take(rows)


def _typed(markers: tuple[str, ...]) -> list[str | float]:
    typed: list[str | float] = list(markers)
    for marker in markers:
        with suppress(ValueError):
            typed.append(float(marker))
    return typed


def _category_labels(values: pd.Categorical, place: Place) -> Labels:
    size = len(values.categories)
    used = np.flatnonzero(np.bincount(values.codes.astype(np.intp) + 1, minlength=size + 1)[1:])
    levels = (values.categories if len(used) == size else values.categories[used]).tolist()
    notes = look_alike_notes(place.name, _texts(levels)) if values.categories.inferred_type == "string" else ()
    return Labels(recode(values.codes, used, size), levels, notes)


def _object_labels(codes: Rows, distinct: list[Any], place: Place) -> Labels:
    if pd.api.types.infer_dtype(distinct) == "string":
        return sorted_labels(codes, _texts(distinct), place)
    try:
        order = sorted(range(len(distinct)), key=distinct.__getitem__)
    except TypeError:  # unlike types: numbers by value, then the rest by their text
        keys = [(0, value) if isinstance(value, Number) else (1, str(value)) for value in distinct]
        order = sorted(range(len(keys)), key=keys.__getitem__)
    notes = look_alike_notes(place.name, _texts(list(map(str, distinct))))
    return Labels(recode(codes, order, len(order)), [distinct[position] for position in order], notes)


def _texts(texts: list[str]) -> list[str] | pa.Array:
    return texts if len(texts) <= FEW else pa.array(texts, TEXT)


def _without_gaps(labels: Labels, place: Place) -> Labels:
    """Empty text and a spreadsheet's error values are gaps, as they are in a file."""
    levels = labels.levels
    notes = (*labels.notes, *([doubtful_gap_note(place.name, "*")] if "*" in levels else ()))
    if _GAPS.isdisjoint(levels):
        return Labels(labels.codes, levels, notes)
    notes += (f"In column {place.name!r}, empty text is read as missing.",) if "" in levels else ()
    notes += gap_notes(place.name, [level for level in levels if level in _GAPS and level])
    kept = [code for code, level in enumerate(levels) if level not in _GAPS]
    return Labels(recode(labels.codes, kept, len(levels)), [levels[code] for code in kept], notes)
