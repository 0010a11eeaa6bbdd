"""The likelihood of nested terms: one pass up the tiers for its value, one down for its gradient, and one up again."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import lapack

from numeric.equations.pattern import Pattern
from numeric.equations.scaling import Scaling
from numeric.likelihood.blocked import BlockedLikelihood
from numeric.likelihood.points import Points, RatioForms
from numeric.likelihood.tiers import AddedTier, by_parent
from numeric.prepare.crossproducts import Sums
from numeric.prepare.nested import NestedTerms
from numeric.support.arrays import Floats, Ints, dense, upper_inverse

_UNKNOWN = np.zeros((0, 0))  # the expected information, which is costly


class NestedLikelihood(BlockedLikelihood):
    """For one residual variance and a dense X. The general equations still give the information and the effects."""

    def __init__(self, pattern: Pattern, terms: NestedTerms, sums: Sums, reml: bool) -> None:
        super().__init__(pattern, sums, reml)
        self._tiers, self._products = terms.tiers, terms.products
        self._blocks = [self.parameters.blocks[tier.term] for tier in terms.tiers]
        self._parent_counts = [*(tier.levels for tier in terms.tiers[1:]), 1]
        self._fixed = dense(pattern.gram.total[self.parameters.q :])  # X'[Z X]
        self._order = np.argsort(np.r_[tuple(block.span for block in self._blocks)])  # from the tiers' order to θ's

    def evaluate(self, theta: Floats, responses: Ints) -> Points:
        variances = theta[:, -1]
        if not len(theta) or not (variances > 0).all():
            return super().evaluate(theta, responses)
        ratios = theta[:, :-1] / variances[:, None]
        scalings = [Scaling.of(self._blocks, row) for row in ratios]
        if any(signs[0] < 0 for scaling in scalings for signs in scaling.signs):  # V may be indefinite half way up
            return super().evaluate(theta, responses)
        rows = map(self._forms, scalings, responses)
        return RatioForms(*map(np.array, zip(*rows))).points(ratios, variances, self.df)

    def _forms(self, scaling: Scaling, response: int) -> RatioForms:
        """At one θ, and so without the first axis."""
        added, corner = self._add_tiers(scaling, response)
        logdet, order = sum(tier.logdet for tier in added), self._order
        root, failed = lapack.dpotrf(corner[:-1, :-1], clean=1)
        if failed or not np.isfinite(logdet):
            zeros = np.zeros(len(order))
            return RatioForms(np.array(np.inf), np.array(0.0), zeros, zeros, np.diag(zeros), _UNKNOWN)
        whitening = upper_inverse(root).T  # makes the columns of X orthonormal through V⁻¹
        left = np.append(-(whitening @ corner[:-1, -1]) @ whitening, 1)  # takes [X y] to y - Xβ̂
        traces, quadratics, coefficients = zip(*self._gradients(added, whitening, left))
        average, with_data = self._average(added, coefficients)
        along_fixed = whitening @ with_data[:-1]
        return RatioForms(
            logdet=logdet + 2 * np.log(root.diagonal()).sum() * self.reml,
            form=corner[-1] @ left,
            traces=np.concatenate(traces)[order],
            quadratics=np.concatenate(quadratics)[order],
            average=(average - along_fixed.T @ along_fixed)[order][:, order],
            expected=_UNKNOWN,
        )

    def _gradients(self, added: list[AddedTier], whitening: Floats, left: Floats) -> Iterator[tuple[Floats, ...]]:
        """For the parameters of each tier: tr(P G_i), y'P G_i Py, and what Z multiplies to give G_i Py."""
        for block, (scores, trace) in zip(self._blocks, self._scores(added)):
            if self.reml:
                along_fixed = (whitening @ scores[:, :-1]).reshape(block.k, -1)
                trace = trace - along_fixed @ along_fixed.T
            own, units = left @ scores, block.units.reshape(len(block.units), -1)
            coefficients = np.einsum("iab,bl->ail", block.units, own)
            yield units @ trace.ravel(), units @ (own @ own.T).ravel(), coefficients

    @np.errstate(all="ignore")  # rounding can leave a pivot that is not positive, which shows in the determinant
    def _add_tiers(self, scaling: Scaling, response: int) -> tuple[list[AddedTier], Floats]:
        """Also returns [X y]'V⁻¹[X y]."""
        q, data = self.parameters.q, np.vstack([self._fixed, self.sums.ty[0, :, response]])
        corner = np.column_stack([data[:, q:], np.append(data[-1, q:], self.sums.yy[0, response])])
        added, carried = [], None
        for index, (tier, products) in enumerate(zip(self._tiers, self._products)):
            products = np.hstack([products, data[:, tier.columns].reshape(-1, tier.k, tier.levels).swapaxes(0, 1)])
            if carried is not None:
                products -= carried[: tier.k]
            own, taken, from_corner = AddedTier.of(products, scaling.roots[index], scaling.duals[index], len(data))
            if carried is not None:
                taken += carried[tier.k :, tier.k :]
            carried = by_parent(taken, tier.parents, self._parent_counts[index])
            corner -= from_corner
            added.append(own)
        return added, corner

    def _scores(self, added: list[AddedTier]) -> list[tuple[Floats, Floats]]:
        """For each tier, Z'V⁻¹[X y] and the sum of its levels' Z'V⁻¹Z."""
        effects, errors = np.zeros((0, len(self._fixed) + 1, 1)), np.zeros((0, 0, 1))
        found = []
        for tier, own in zip(self._tiers[::-1], added[::-1]):
            effects, errors = effects.take(tier.parents, axis=2), errors.take(tier.parents, axis=2)
            found.append((own.scores(effects), own.trace(errors)))
            if own is not added[0]:
                effects, errors = own.for_children(effects, errors)
        return found[::-1]

    def _average(self, added: list[AddedTier], coefficients: Sequence[Floats]) -> tuple[Floats, Floats]:
        """W'V⁻¹W and [X y]'V⁻¹W, for the working vectors W that are Z times these coefficients."""
        count = self.parameters.count - 1
        average, with_data = np.zeros((count, count)), np.zeros((len(self._fixed) + 1, count))
        carried = np.zeros((self._products[0].shape[1], 0, self._tiers[0].levels))
        for index, (tier, own) in enumerate(zip(self._tiers, added)):
            among, with_above, more = own.working(carried[: tier.k], coefficients[index])
            average[: len(among), : len(among)] += among
            with_data[:, : len(among)] += more
            with_above[:, : carried.shape[1]] += carried[tier.k :]
            carried = by_parent(with_above, tier.parents, self._parent_counts[index])
        return np.where(np.tri(count, dtype=bool), average, average.T), with_data
