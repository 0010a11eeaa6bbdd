"""A balanced data set as its strata: their dimensions, eigenvalues and sums of squares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from balanced.structure import RESIDUAL, Space, Subscripts
from numeric.model.mixed_model import MixedModel
from numeric.prepare.orthogonal import FoundLayout, find_layout
from numeric.prepare.scales import Scales
from numeric.support.arrays import Floats, column_dots, group_sums


@dataclass(frozen=True, eq=False)
class Strata:
    found: FoundLayout
    spaces: list[Space]  # those that have a dimension; the rows' own is last
    dimensions: Floats  # (spaces,)
    incidence: Floats  # (spaces, K) 1 where a component is in a space's eigenvalue
    replication: Floats  # (K,) rows at each level of each component's term

    @cached_property
    def coefficients(self) -> Floats:
        """(spaces, K): the eigenvalues of V are `coefficients @ θ`."""
        return self.incidence * self.replication

    @cached_property
    def free(self) -> np.ndarray:
        """(spaces,) whether the fixed effects leave it alone."""
        return np.array([not space.fixed for space in self.spaces])

    def unseen(self, reml: bool) -> np.ndarray:
        """(spaces,) whose eigenvalues may have any sign. REML from a table needs V only on the error contrasts."""
        return ~self.free & (reml and not self.found.codes)

    def counted(self, reml: bool) -> dict[Subscripts, list[int]]:
        """The spaces of each stratum that a likelihood sums over."""
        strata: dict[Subscripts, list[int]] = {}
        for index, space in enumerate(self.spaces):
            if not (reml and space.fixed):
                strata.setdefault(space.stratum, []).append(index)
        return strata

    def excess(self, reml: bool) -> list[str]:
        """The names of the strata that keep the estimates from being explicit."""
        layout, counted = self.found.layout, self.counted(reml)
        return [layout.names[s] for s in layout.structure.excess("reml" if reml else "ml") if s in counted]

    def pooling(self, reml: bool) -> tuple[Floats, Floats]:
        """(K, spaces) to pool each component's own stratum, and (K, K) from their eigenvalues to θ, by Möbius."""
        counted = self.counted(reml)
        members = [counted[term.subscripts] for term in self.found.layout.structure.components]
        pool = np.array([[index in own for index in range(len(self.spaces))] for own in members], float)
        signs = np.rint(np.linalg.inv(self.incidence[[indices[0] for indices in members]]))
        return pool, signs / self.replication[:, None]

    def sweep(self, values: Floats) -> list[Floats]:
        """Each space's part of (n, m) values, as one row a class. The classes of the last space are the rows."""
        left, parts = values.copy(), []
        for space in self.spaces[:-1]:
            codes, levels = self.found.codes[space.subscripts], self.found.layout.levels[space.subscripts]
            parts.append(group_sums(codes, levels, left) * (levels / len(left)))
            left -= parts[-1].take(codes, axis=0)
        return [*parts, left]

    def squares(self, values: Floats) -> Floats:
        """(m, spaces) sums of squares."""
        return np.array([column_dots(part, part) * (len(values) / len(part)) for part in self.sweep(values)]).T


def _obstacle(model: MixedModel) -> str | None:
    if model.errors:
        return "the errors have a covariance structure"
    if structured := [term.key for term in model.terms if term.structure]:
        return f"{structured[0]} has a covariance structure"
    if model.weights is not None:
        return "the rows have weights"
    if model.residual_codes is not None:
        return "the residual variance differs between groups"
    for term in model.terms:
        if not term.is_plain:
            kind = "a known covariance matrix" if term.known else "random slopes" if term.codes is not None else None
            return f"{term.key} has {kind or 'a design matrix of its own'}"
    covariates = [term.key for term in model.fixed_terms if term.codes is None]
    if covariates or model.intercept + sum(term.columns for term in model.fixed_terms) != model.fixed.shape[1]:
        return f"{covariates[0]} is a covariate" if covariates else "X is a general matrix"
    return None


def find_strata(model: MixedModel, scales: Scales) -> Strata | str:
    """The strata of a balanced model whose components can all be told apart, or why it is none."""
    if obstacle := _obstacle(model):
        return obstacle
    terms = [(term.key, term.codes, False) for term in model.fixed_terms if term.codes is not None]
    terms += [(term.key, term.codes, True) for term in model.terms if term.codes is not None]
    found = find_layout(terms, model.n, model.intercept)
    if isinstance(found, str):
        return f"the data are unbalanced: {found}"
    strata = strata_in(found)
    structure, spaces = found.layout.structure, strata.spaces
    free = {space.stratum for space in spaces if not space.fixed}
    is_whole = spaces[-1].row == RESIDUAL and strata.dimensions[~strata.free].sum() == scales.basis.rank
    distinct = len({term.subscripts for term in structure.terms}) == len(structure.terms)
    if not (is_whole and distinct and all(term.subscripts in free for term in structure.components)):
        return "a term has no degrees of freedom of its own"
    return strata


def strata_in(found: FoundLayout) -> Strata:
    structure, levels = found.layout.structure, found.layout.levels
    dimensions = structure.dimensions(levels.__getitem__)
    spaces = [space for space in structure.spaces if dimensions[space.subscripts]]
    keys = [term.key for term in structure.components]
    return Strata(
        found,
        spaces,
        np.array([dimensions[space.subscripts] for space in spaces], float),
        np.array([[key in space.components for key in keys] for space in spaces], float),
        np.array([levels[structure.units] / levels[term.subscripts] for term in structure.components]),
    )
