"""All the work on the mixed model equations that no θ and no response changes."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from numeric.equations.system import System
from numeric.model.parameters import Block
from numeric.prepare.crossproducts import Gram
from numeric.prepare.scales import Scales
from numeric.support.arrays import Floats, Ints, Matrix, dense, joined

_FEW_GROUPS = 3


class Pattern:
    def __init__(self, scales: Scales, gram: Gram) -> None:
        self.scales, self.gram, self.parameters = scales, gram, scales.parameters
        self.has_many_groups = len(gram.groups) > _FEW_GROUPS

    @cached_property
    def random(self) -> System:
        return System(self.gram, list(self.parameters.blocks))

    @cached_property
    def inner(self) -> System:
        if not self.scales.basis.is_sparse:
            return self.random
        fixed = Block("the fixed effects", ("",), self.scales.basis.rank, self.parameters.q, 0, None, False)
        return System(self.gram, [*self.parameters.blocks, fixed])

    @cached_property
    def _used(self) -> list[Ints]:
        return [np.flatnonzero(group.diagonal()) for group in self.gram.groups]

    @cached_property
    def groups(self) -> list[tuple[Ints | slice, Matrix]]:
        """For each residual group, the columns of T that its rows use, and their cross-products."""
        if not self.has_many_groups:
            return [(slice(None), group) for group in self.gram.groups]
        return [(own, group[own][:, own]) for own, group in zip(self._used, self.gram.groups)]

    @cached_property
    def _stacked(self) -> tuple[Ints, list[int], Matrix]:
        """The columns that the groups use, one group after another; where each group ends; and those rows of T'T."""
        used = self._used
        rows = sparse.vstack([sparse.csr_array(group[own]) for own, group in zip(used, self.gram.groups)], format="csr")
        return joined(used), np.cumsum([len(own) for own in used]).tolist(), rows

    def times(self, effects: Floats) -> list[tuple[Ints | slice, Floats, Floats]]:
        """For each residual group: its columns of T, the (q + p, c) effects on those, and its T'T times them."""
        if not self.has_many_groups:
            return [(own, effects, gram @ effects) for own, gram in self.groups]
        used, ends, rows = self._stacked
        taken, products = effects.take(used, axis=0), rows @ effects
        spans = [slice(start, stop) for start, stop in pairwise([0, *ends])]
        return [(used[span], taken[span], products[span]) for span in spans]

    @cached_property
    def _borders(self) -> list[Floats]:
        size = self.inner.size
        return [dense(group[size:][:, own]).T for (own, _), group in zip(self.groups, self.gram.groups)]

    def border(self, weights: Floats) -> Floats:
        """(q + p, columns outside the inner system) of the cross-products, with these weights on the groups."""
        border = np.zeros((self.gram.groups[0].shape[0], self._borders[0].shape[1]))
        for weight, (own, _), part in zip(weights, self.groups, self._borders):
            border[own] += weight * part
        return border
