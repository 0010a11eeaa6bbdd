"""A column with many levels is read by array operations, and must give what one with few does."""

import pandas as pd
import pytest

import varcomp as vc
from varcomp.reading.levels import FEW

NUMBERED = [f"plot{number}" for number in range(FEW + 1)]


@pytest.mark.parametrize("others", [[], NUMBERED], ids=["few", "many"])
def test_natural_order(others):
    ordered = ["0", "007", "7", "10", "a1.10", "a1.9", "a002b9", "a2b10", "a10"]
    assert vc.read({"g": [*others, *ordered[::-1]]}).labels("g").levels == ordered + others


@pytest.mark.parametrize("twins", [["Plot7"], ["plot 7"], [7, "7"]])
def test_labels_that_look_alike_are_noted(twins):
    (note,) = vc.read({"g": pd.Series([*NUMBERED, *twins])}).labels("g").notes
    assert "kept as separate levels" in note
