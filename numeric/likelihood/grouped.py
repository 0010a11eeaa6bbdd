"""The dense likelihood of a model with one grouping factor, for many responses at once, as in a bootstrap.

Z'Z then has a small block A for each level and nothing else. With A = RR', the level's part of Z'V⁻¹Z is R S⁻¹ R' for
S = I + R'ΓR, and taking out X changes the whole by a matrix of rank p. So no large matrix is factored, and each step
of the small factorisations is one operation on all levels of all responses.
"""

import numpy as np

from numeric.likelihood.dense import Absorbed, DenseLikelihood
from numeric.prepare.crossproducts import Sums
from numeric.support.arrays import Floats, sweep

_MANY = 16  # responses; for fewer, one general factorisation takes less time than these steps
_MOST_EFFECTS = 4


def is_grouped(absorbed: Absorbed) -> bool:
    """Whether Z'Z links no two levels, and X is narrow enough for that to help."""
    blocks, q = absorbed.scales.parameters.blocks, len(absorbed.plain)
    if len({block.levels for block in blocks}) != 1 or 3 * len(absorbed.on_fixed) > q:
        return False
    levels = np.arange(q) % blocks[0].levels
    return q <= _MOST_EFFECTS * blocks[0].levels and not absorbed.plain[levels != levels[:, None]].any()


class GroupedLikelihood(DenseLikelihood):
    """Arrays name their axes: a, b and c for effects, l for levels, m for responses and p for columns of X."""

    def __init__(self, absorbed: Absorbed, sums: Sums, reml: bool) -> None:
        super().__init__(absorbed, sums, reml)
        levels = self.parameters.blocks[0].levels
        self._shape = (self.parameters.q // levels, levels)
        values, vectors = np.linalg.eigh(np.einsum("albl->lab", absorbed.plain.reshape(self._shape * 2)))
        lengths = np.sqrt(np.where(values > 1e-15 * values[:, -1:], values, 0))[:, None]
        self._root = (vectors * lengths).transpose(1, 2, 0)  # abl
        self._root_inverse = (vectors / np.where(lengths > 0, lengths, np.inf)).transpose(2, 1, 0)
        units = absorbed.times_covariance(np.eye(self.parameters.q), np.eye(self.parameters.count)[:-1])
        self._slopes = np.einsum("cal,icd,dbl->abil", self._root, units[:, ::levels, ::levels], self._root)  # of S
        cross = (absorbed.scales.basis.gram_root @ absorbed.on_fixed).reshape(-1, *self._shape)  # X'Z, with X'X = I
        self._fixed = np.einsum("abl,pbl->pal", self._root_inverse, cross)
        self._within = np.eye(len(cross)) - np.einsum("pal,ral->pr", self._fixed, self._fixed)

    def _transform(self, w0: Floats, ratios: Floats, zy: Floats) -> tuple[Floats, Floats, Floats]:
        if len(ratios) < _MANY:
            return super()._transform(w0, ratios, zy)
        (m, q), p = zy.shape, len(self._fixed)
        inverse = ratios @ self._slopes + np.eye(self._shape[0])[:, :, None, None]  # abml
        logdet = sweep(inverse).sum(axis=1)
        left = np.einsum("acl,cbml->abml", self._root, inverse)
        rotated = np.einsum("abl,mbl->aml", self._root_inverse, zy.reshape(m, *self._shape))
        scores = np.einsum("abml,bml->mal", left, rotated).reshape(m, q)
        w = np.zeros((m, q, q))
        if w0 is self.absorbed.w0:  # take out X, which y has no least-squares part along
            solved = np.einsum("abml,pbl->mpal", inverse, self._fixed)
            cross = np.einsum("abl,mpbl->mpal", self._root, solved).reshape(m, p, q)
            fixed, solved = self._fixed.reshape(p, q), solved.reshape(m, p, q)
            information = self._within + solved @ fixed.T
            right = (solved - fixed) @ rotated.transpose(1, 0, 2).reshape(m, q, 1)
            taken = np.linalg.inv(information) @ cross
            w, scores = -cross.mT @ taken, scores - (taken * right).sum(axis=1)
            logdet += np.linalg.slogdet(information)[1]
        np.einsum("malbl->abml", w.reshape(m, *self._shape * 2))[:] += np.einsum("acml,bcl->abml", left, self._root)
        return logdet, w, scores
