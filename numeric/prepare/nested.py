"""The Z of nested terms, kept as the rows' codes. Its cross-products are sums over the rows in their own order.

A general sparse product visits the rows level by level, which means at random. Once they outgrow the processor's
cache each visit waits on memory, and the time a row rises with the number of rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from numeric.model.mixed_model import MixedModel
from numeric.support.arrays import Floats, Ints, Matrix, group_sums, parents_of, scale_rows

_WIDEST = 8  # entries in a row of Z


@dataclass(frozen=True, eq=False)
class Tier:
    """One term. Each of its levels lies within one level of the tier above."""

    term: int  # its position in the model
    start: int  # its first column of Z
    codes: Ints  # (n,)
    values: Floats  # (n, k) its entries of Z, or (1, 1) if all rows have the same
    parents: Ints  # (levels,) the level of the tier above; zeros in the top tier

    @property
    def k(self) -> int:
        return int(self.values.shape[1])

    @property
    def levels(self) -> int:
        return len(self.parents)

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.k * self.levels)

    @property
    def is_constant(self) -> bool:
        return self.values.shape == (1, 1)

    @cached_property
    def _totals(self) -> Floats:
        """(k, levels, 1) the sums of its columns."""
        if self.is_constant:
            return self.values * np.bincount(self.codes, minlength=self.levels)[None, :, None]
        return group_sums(self.codes, self.levels, self.values).T[:, :, None]

    def sums(self, values: Floats) -> Floats:
        """(k, levels, m) its part of Z' values, for (n, m) values or one that stands for all rows."""
        if values.shape == (1, 1):
            return values * self._totals
        if self.is_constant:
            return self.values * group_sums(self.codes, self.levels, values)[None]
        return np.array([group_sums(self.codes, self.levels, values, effect) for effect in self.values.T])

    def on_rows(self, rows: Ints) -> "Tier":
        values = self.values if self.is_constant else self.values[rows]
        return replace(self, codes=self.codes[rows], values=values)


@dataclass(frozen=True, eq=False)
class NestedTerms:
    tiers: list[Tier]  # the finest first

    @classmethod
    def of(cls, model: MixedModel, bases: list[Floats]) -> "NestedTerms | None":
        """None unless the terms make one chain, each nested in the next. Terms with the same levels count as nested."""
        terms = model.terms
        codes = [term.codes for term in terms if term.codes is not None]
        if len(codes) < len(terms) or not 0 < sum(map(len, bases)) <= _WIDEST:
            return None
        order = sorted(range(len(terms)), key=lambda index: -terms[index].levels)
        parents = {order[-1]: np.zeros(terms[order[-1]].levels, np.intp)}
        for fine, coarse in pairwise(order):
            if (found := parents_of(codes[fine], codes[coarse], terms[fine].levels)) is None:
                return None
            parents[fine] = found
        tiers, start = [], 0
        for index, (term, basis) in enumerate(zip(terms, bases)):
            values = basis if term.covariates is None else term.covariates @ basis
            tiers.append(Tier(index, start, codes[index], scale_rows(values, model.root_weights), parents[index]))
            start = tiers[-1].columns.stop
        return cls([tiers[index] for index in order])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.tiers[0].codes), sum(tier.k * tier.levels for tier in self.tiers)

    def __getitem__(self, rows: Ints) -> "NestedTerms":
        return NestedTerms([tier.on_rows(rows) for tier in self.tiers])

    def sums(self, values: Floats) -> Floats:
        """Z' values."""
        sums = np.empty((self.shape[1], values.shape[1]))
        for below, tier in zip([None, *self.tiers], self.tiers):
            if below and below.is_constant and tier.is_constant:  # its levels are fewer to go through than the rows
                own = group_sums(below.parents, tier.levels, sums[below.columns]) * (tier.values / below.values)
            else:
                own = tier.sums(values).reshape(tier.k * tier.levels, values.shape[1])
            sums[tier.columns] = own
        return sums

    @cached_property
    def products(self) -> list[Floats]:
        """All of Z'Z. For each tier, (k, effects, levels): its effects times its own and those of the tiers above."""
        return [
            np.concatenate([tier.sums(other.values).mT for other in self.tiers[position:]], axis=1)
            for position, tier in enumerate(self.tiers)
        ]

    def _partners(self, position: int) -> Ints:
        """(effects, levels) the column of Z that each of a tier's products is with."""
        levels, columns = np.arange(self.tiers[position].levels), []
        for tier in self.tiers[position:]:
            columns += [tier.start + effect * tier.levels + levels for effect in range(tier.k)]
            levels = tier.parents[levels]
        return np.array(columns, np.int32 if self.shape[1] < 2**31 else np.intp)

    def gram(self) -> Matrix:
        """Z'Z as a sparse matrix."""
        parts = []
        for position, (tier, products) in enumerate(zip(self.tiers, self.products)):
            partners = self._partners(position)
            for effect, other in np.ndindex(products.shape[:2]):
                parts.append((products[effect, other], partners[effect], partners[other]))
                if other >= tier.k:
                    parts.append((products[effect, other], partners[other], partners[effect]))
        entries, rows, columns = map(np.concatenate, zip(*parts))
        return sparse.csr_array((entries, (rows, columns)), shape=(self.shape[1],) * 2)
