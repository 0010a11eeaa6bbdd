"""A column of a text file or a sheet. Its cells stay text until they are asked for as labels or as numbers."""

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from varcomp.reading.columns import Array, Flags, Labels, Numbers, Place, Rows, counted, listed, quoted, refuse_infinite
from varcomp.reading.gaps import ALWAYS_MISSING, ANNOUNCED, MISSING_NUMBER, doubtful_gap_note, gap_notes
from varcomp.reading.levels import FEW, look_alike_notes, natural_order, recode, twin_notes
from varcomp.reading.numerals import flags, is_number, matches, with_origin
from varcomp.reading.options import option
from varcomp.reading.parsing import Parsed, Style, parse, thousands_look_alike, without

TEXT = pa.large_string()
_INTEGER = r"^-?[0-9]{1,18}$"


@dataclass(frozen=True, eq=False)
class TextColumn:
    cells: pa.Array  # of type TEXT
    style: Style
    stored: Flags | None = None  # the cells that a workbook holds as numbers

    def take(self, rows: Rows) -> "TextColumn":
        return TextColumn(self.cells.take(rows), self.style, None if self.stored is None else self.stored[rows])

    def holds(self, label: str) -> Flags:
        return flags(pc.equal(pc.utf8_lower(self._trimmed), label.lower()))

    def is_numeric(self, place: Place) -> bool:
        words = self._parsed.words
        if 0 < words.sum() < np.sum(~np.isnan(self._parsed.values)):
            advice = f"If the column holds labels, name it in {option('factors')}. Otherwise correct"
            raise self._not_a_number(place, f", but is mostly numbers. {advice}")
        return not (self.style.wordy or words.any())

    def numbers(self, place: Place) -> Numbers:
        parsed = self._parsed
        if parsed.words.any():
            raise self._not_a_number(place, ", which is not a number. Correct")
        if parsed.doubt is not None:
            advice = f"Give {option('decimal', '.')} or {option('decimal', ',')}."
            problem = f", whose mark could be a decimal mark or a thousands mark. {advice}"
            raise place.fault(parsed.doubt, self._trimmed[parsed.doubt], problem)
        refuse_infinite(parsed.values, place)
        values, origin = with_origin(parsed.cells, parsed.values.copy())
        gaps = self._gap_notes(self._trimmed.filter(np.isnan(values)), place)
        return Numbers(values, origin, (*self._mark_notes(place), *gaps))

    def labels(self, place: Place) -> Labels:
        codes, texts = self._distinct()
        is_stored = self.stored is not None and self.stored.any()
        as_numbers = None if self.style.wordy else parse(texts, Style(self.style.missing) if is_stored else self.style)
        if as_numbers is None or as_numbers.words.any():
            labels = self._word_labels(codes, texts, place)
        else:
            labels = self._number_labels(codes, texts, as_numbers, place)
        gaps = self._gap_notes(self._trimmed.filter(codes < 0), place) if (codes < 0).any() else ()
        return Labels(labels.codes, labels.levels, (*labels.notes, *gaps))

    def _number_labels(self, codes: Rows, texts: pa.Array, as_numbers: Parsed, place: Place) -> Labels:
        present = np.flatnonzero(~np.isnan(as_numbers.values))
        keys = pa.table({"value": as_numbers.values, "text": texts}).take(present)
        order = present[pc.sort_indices(keys, [("value", "ascending"), ("text", "ascending")]).to_numpy()]
        levels, values = texts.take(order), pa.array(as_numbers.values[order])
        notes = twin_notes(place.name, levels, values, "are the same number")
        if len(order) < len(texts):
            markers = listed(texts.filter(np.isnan(as_numbers.values)).to_pylist())
            notes += (f"The labels of column {place.name!r} are numbers, so {markers} is read as missing.",)
        return Labels(recode(codes, order, len(texts)), levels.to_pylist(), notes)

    def to_array(self, place: Place) -> Array:
        parsed = self._parsed
        if self.style.wordy or parsed.words.any() or parsed.doubt is not None or self._has_twin_labels():
            labels = self.labels(place)
            return np.array([*labels.levels, None], object)[labels.codes]
        if not np.isnan(parsed.values).any() and matches(parsed.cells, _INTEGER).all():
            return parsed.cells.cast(pa.int64()).to_numpy(zero_copy_only=False, writable=True)
        return parsed.values.copy()

    def as_written(self, place: Place) -> list[str | None]:
        """For a preview: numbers with the digits that they have, so that 1.10 is not shown as 1.1."""
        parsed = self._parsed
        is_text = self.style.wordy or parsed.words.any() or parsed.doubt is not None
        if is_text:
            return list(self.to_array(place))
        return pc.if_else(np.isnan(parsed.values), None, parsed.cells).to_pylist()

    @cached_property
    def _trimmed(self) -> pa.Array:
        return pc.utf8_trim_whitespace(self.cells)

    @cached_property
    def _parsed(self) -> Parsed:
        return parse(self._trimmed, self.style, self.stored)

    def _has_twin_labels(self) -> bool:
        """Whether labels such as 1.1 and 1.10, or 7 and 007, would become one number."""
        present = ~np.isnan(self._parsed.values)
        return len(pc.unique(self._trimmed.filter(present))) > len(np.unique(self._parsed.values[present]))

    def _mark_notes(self, place: Place) -> Iterator[str]:
        parsed = self._parsed
        if self.style.decimal:
            return
        if parsed.mark == ",":
            yield f"Column {place.name!r} is read with decimal commas."
        rows = thousands_look_alike(self._trimmed, parsed.values)
        if rows and (self.stored is None or not self.stored[rows[1]]):
            whole, marked = (quoted(self._trimmed[row]) for row in rows)
            other = "," if parsed.mark == "." else "."
            yield (
                f"Column {place.name!r} has {whole} beside {marked}, whose mark is read as a decimal mark. "
                f"If it separates thousands, give {option('decimal', other)}."
            )

    def _gap_notes(self, gaps: pa.Array, place: Place) -> tuple[str, ...]:
        markers = [text for text in pc.unique(gaps).to_pylist() if text in ANNOUNCED and text not in self.style.missing]
        return gap_notes(place.name, markers)

    def _distinct(self) -> tuple[Rows, pa.Array]:
        """Codes, and the distinct labels once stray spaces, Unicode spelling and gaps are seen to."""
        raw = self.cells.dictionary_encode(null_encoding="encode")
        texts = pc.utf8_trim_whitespace(raw.dictionary)
        if pc.all(pc.string_is_ascii(texts)).as_py() is False:
            texts = pa.array([_plain(text) for text in texts.to_pylist()], TEXT)
        clean = without(texts, (*ALWAYS_MISSING, *self.style.missing)).dictionary_encode()
        return clean.indices.fill_null(-1).to_numpy()[raw.indices.to_numpy()], clean.dictionary

    def _word_labels(self, codes: Rows, texts: pa.Array, place: Place) -> Labels:
        labels = sorted_labels(codes, texts, place)
        doubtful = texts.filter(pc.is_in(texts, pa.array([*MISSING_NUMBER, "?"], TEXT))).to_pylist()
        notes = [doubtful_gap_note(place.name, text) for text in doubtful]
        return Labels(labels.codes, labels.levels, (*labels.notes, *notes))

    def _not_a_number(self, place: Place, problem: str) -> Exception:
        words = np.flatnonzero(self._parsed.words)
        cell = self._trimmed[words[0]].as_py()
        others = f" The column has {counted(len(words) - 1, 'more cell')} of text." if len(words) > 1 else ""
        if is_number(cell):
            mark = self._parsed.mark
            problem = f", but is read with {mark!r} as its decimal mark. Correct the cell, or give {option('decimal')}."
            return place.fault(words[0], cell, problem + others)
        return place.fault(words[0], cell, f"{problem} the cell, or list it in {option('missing')}.{others}")


def sorted_labels(codes: Rows, texts: list[str] | pa.Array, place: Place) -> Labels:
    """Codes into distinct texts, as labels in natural order."""
    if not isinstance(texts, list) and len(texts) <= FEW:
        texts = texts.to_pylist()
    order = natural_order(texts)
    if isinstance(texts, list):
        levels = [texts[position] for position in order]
    else:
        levels = texts.take(order).to_numpy(zero_copy_only=False).tolist()
    return Labels(recode(codes, order, len(texts)), levels, look_alike_notes(place.name, texts, are_distinct=True))


def _plain(text: str | None) -> str | None:
    return text and unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")
