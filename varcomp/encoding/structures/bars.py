"""What a word before a bar means, as in ar1(0 + time | g), and which spellings tools disagree on."""

from dataclasses import replace

from balanced.errors import VarcompError
from balanced.notation import Bar, Column, key_of
from numeric.model.structures.table import BY_DISTANCE, BY_ORDER

_WORDS = {"homcs": "cs", "homtoep": "toep", "homdiag": "id"}  # glmmTMB's names for those with one variance


def word_of(bar: Bar) -> str:
    """As the table of structures has it."""
    assert bar.structure is not None
    return _WORDS.get(bar.structure, bar.structure)


def effects_text(bar: Bar) -> str:
    return " + ".join(map(key_of, bar.effects))


def _check(bar: Bar) -> None:
    word, effects, group = bar.structure, effects_text(bar), key_of(bar.group)
    if word in ("cs", "toep"):
        raise VarcompError(
            f"Tools read {word}() in a formula in two ways. For a variance at each level, as in lme4 and glmmTMB, "
            f"write {word}h(0 + {effects} | {group}). For one variance, as in SAS and mmrm, write "
            f"hom{word}(0 + {effects} | {group}), or for the errors themselves residual='{word}({effects} | {group})'."
        )
    if bar.intercept or not bar.effects:
        effects = effects or "time"
        raise VarcompError(
            f"Tools read {word}({effects} | {group}) in two ways. For correlated errors, as in mmrm, give "
            f"residual='{word_of(bar)}({effects} | {group})'. For a random term beside the errors, as "
            f"in glmmTMB, write {word}(0 + {effects} | {group})."
        )
    if word in BY_ORDER and not is_over_a_column(bar):
        raise VarcompError(f"{word}() runs along the levels of one column, and {effects} is not one.")
    if word in BY_DISTANCE and not all(
        len(term) == 1 and isinstance(term[0].expression, Column) for term in bar.effects
    ):
        raise VarcompError(f"{word}() takes columns of coordinates, as in {word}(x, y | {group}), not {effects}.")


def is_over_a_column(bar: Bar) -> bool:
    return len(bar.effects) == len(bar.effects[0]) == 1 and isinstance(bar.effects[0][0].expression, Column)


def read_structure(bar: Bar) -> Bar:
    """`us` and `diag` are the plain bars | and ||. Under any other word but exp and gau, one column is a factor."""
    if bar.structure is None:
        return bar
    if bar.structure in ("us", "diag"):
        return replace(bar, structure=None, correlated=bar.correlated and bar.structure != "diag")
    _check(bar)
    if bar.structure not in BY_DISTANCE and is_over_a_column(bar):
        return replace(bar, effects=((replace(bar.effects[0][0], is_factor=True),),))
    return bar
