"""The mixed model equations of nested terms, solved tier by tier. Each step is one operation on all of a tier's levels.

Take V over σ², and add the terms to it from the finest up. Before a tier is added, let A = Z'V⁻¹Z for the effects of
one level, and let B be their products with the effects of the levels above it and with [X y]. The tier's covariance
matrix is ΛΛ'. Adding it multiplies |V| by |M|, where M = I + Λ'AΛ, and takes B'ΛM⁻¹Λ'B from the products of all that is
above. It turns [A B] into Λ⁻ᵀM⁻¹Λ'[A B]. No other level is touched, so there is no order of elimination to find.

Arrays name their axes: a and b for a tier's effects, u and v for those above it, c for the columns of [X y], i and j
for parameters, and l for levels.
"""

from dataclasses import dataclass

import numpy as np

from numeric.support.arrays import Floats, Ints, sweep


def _times(matrix: Floats, array: Floats) -> Floats:
    """One matrix, applied along the first axis."""
    if matrix.size == 1:
        return matrix[0, 0] * array
    return (matrix @ array.reshape(len(array), -1)).reshape(len(matrix), *array.shape[1:])


def _beside(left: Floats, right: Floats) -> Floats:
    return np.concatenate([left, right], axis=1)


def _totals(left: Floats, right: Floats) -> Floats:
    """(i, j) from (a, i, l) and (a, j, l): their products, summed over effects and levels."""
    return np.add.reduce(left @ right.mT)


def by_parent(values: Floats, parents: Ints, count: int) -> Floats:
    """(u, j, count) sums of (u, j, l) values over the levels of each parent."""
    sums = [np.bincount(parents, row, count) for row in values.reshape(-1, len(parents))]
    return np.array(sums).reshape(*values.shape[:2], count)


@dataclass(frozen=True, eq=False)
class AddedTier:
    root: Floats  # ab: Λ
    dual: Floats  # ab: Λ⁻ᵀ
    logdet: float  # Σ log|M|
    inverse: Floats  # abl: M⁻¹
    own: Floats  # abl: M⁻¹Λ'A
    above: Floats  # aul: M⁻¹Λ'B, for the effects above
    data: Floats  # acl: and for [X y]

    @classmethod
    def of(cls, products: Floats, root: Floats, dual: Floats, columns: int) -> tuple["AddedTier", Floats, Floats]:
        """From [A B], whose last `columns` are for [X y]. Also returns what to take from the products above.

        That is (u, u + c, l) for the effects above, and (c, c) for [X y].
        """
        k, scaled = len(root), _times(root.T, products)
        solved = _beside(_times(root.T, scaled[:, :k].swapaxes(0, 1)) + np.eye(k)[:, :, None], scaled)
        logdet = float(sweep(solved).sum())
        above, data = solved[:, 2 * k : -columns], solved[:, -columns:]
        tier = cls(root, dual, logdet, solved[:, :k], solved[:, k : 2 * k], above, data)
        taken = np.einsum("aul,avl->uvl", scaled[:, k:-columns], solved[:, 2 * k :])
        return tier, taken, _totals(scaled[:, -columns:], data)

    def scores(self, effects: Floats) -> Floats:
        """acl: Z'V⁻¹[X y] for the whole V, from the (u, c, l) effects above that are predicted for those columns."""
        return _times(self.dual, self._scaled_effects(effects))

    def _scaled_effects(self, effects: Floats) -> Floats:
        return self.data - np.einsum("aul,ucl->acl", self.above, effects)

    def trace(self, errors: Floats) -> Floats:
        """ab: Z'V⁻¹Z for the whole V, summed over the levels, from the (u, v, l) errors of the effects above."""
        shared = _totals(np.einsum("aul,uvl->val", self.above, errors), self.above.swapaxes(0, 1))
        return self.dual @ (self.own.sum(axis=2) - shared @ self.dual.T)

    def for_children(self, effects: Floats, errors: Floats) -> tuple[Floats, Floats]:
        """The predicted effects above, and the covariances of their errors, with this tier's put first."""
        cross = np.einsum("aul,uvl->avl", self.above, errors)
        own = self.inverse + np.einsum("avl,bvl->abl", cross, self.above)
        own, cross = _times(self.root, _times(self.root, own).swapaxes(0, 1)), _times(-self.root, cross)
        errors = np.concatenate([_beside(own, cross), _beside(cross.swapaxes(0, 1), errors)])
        return np.concatenate([_times(self.root, self._scaled_effects(effects)), effects]), errors

    def working(self, below: Floats, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """What the tier adds to the products through V⁻¹ of the working vectors of its parameters and those below.

        `below` is Z'V⁻¹ times the latter, (a, i, l), and the former are Z times the (a, j, l) `coefficients`. The
        products are with one another (right only on and under the diagonal), with the effects above, and with [X y].
        """
        below = _times(self.root.T, below)
        left = _beside(-below, _times(self.dual.T, coefficients))
        right = [np.einsum("abl,bil->ail", self.inverse, below), np.einsum("abl,bil->ail", self.own, coefficients)]
        return _totals(left, _beside(*right)), np.einsum("aul,ail->uil", self.above, left), _totals(self.data, left)
