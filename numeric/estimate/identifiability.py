"""Refuse, by name, a model whose variances the data cannot tell apart.

The components can be estimated exactly when the matrices S G_i S are linearly independent, S being the projection
off X. The common ways to fail have checks of their own; the Gram matrix of the S G_i S catches the rest.
"""

import re
from functools import cache
from itertools import combinations

import numpy as np

from balanced.errors import VarcompError
from numeric.equations.factor import Singular
from numeric.likelihood.blocked import HasAverage
from numeric.likelihood.points import Likelihood
from numeric.model.parameters import Block, Parameters
from numeric.prepare.crossproducts import Gram
from numeric.prepare.scales import Scales
from numeric.support.arrays import Flags, Floats, Matrix, dense

_DEPENDENT = 1e-10
_CLEAR_OF_ROUNDING = 1e-11
_OVER_LEVELS = re.compile(r"([^\[(]+)\[.*\]\|(.+)")  # a name such as visit[2]|subject
_NAMED = 4


def _dot(left: Matrix, right: Matrix) -> float:
    """The sum of the elementwise product."""
    if isinstance(left, np.ndarray):
        return float(np.vdot(left, right))
    if np.array_equal(left.indptr, right.indptr) and np.array_equal(left.indices, right.indices):
        return float(left.data @ right.data)  # as the effects of one term mostly are
    return float(left.multiply(right).sum())


def _overlaps(scales: Scales, gram: Gram) -> tuple[Floats, Floats]:
    """tr(S G_i S G_j), with one residual variance last, and tr(G_i) for the terms. K is taken as the identity."""
    q, couplings, total = scales.parameters.q, scales.parameters.couplings, gram.total
    inverse = scales.basis.solve(np.eye(scales.basis.rank))
    effects = {rows.start: rows for pairs in couplings for rows, _ in pairs}

    @cache
    def piece(rows: int, columns: int) -> Matrix:
        return total[effects[rows], effects[columns]]

    @cache
    def cross(rows: int) -> Matrix:
        """Z'X for one effect."""
        own = total[effects[rows], q:]
        return own if scales.basis.is_sparse and 10 * own.nnz < own.shape[0] * own.shape[1] else dense(own)

    def product(a: int, b: int, c: int, d: int) -> float:
        """tr(Z_a Z_b' Z_c Z_d'), less twice its part along X."""
        return _dot(piece(b, c), piece(a, d)) - 2 * _dot(dense(cross(a).T @ (piece(b, c) @ cross(d))), inverse)

    starts = [[(rows.start, columns.start) for rows, columns in pairs] for pairs in couplings]
    taken = [sum(dense(cross(a).T @ cross(b)) for a, b in pairs) @ inverse for pairs in starts]
    traces = np.array([sum(piece(b, a).trace() for a, b in pairs) for pairs in starts])
    overlaps = np.full((len(starts) + 1,) * 2, float(scales.df()))
    for i, pairs in enumerate(starts):
        overlaps[i, -1] = overlaps[-1, i] = traces[i] - np.trace(taken[i])
        for j in range(i + 1):
            own = sum(product(*first, *second) for first in pairs for second in starts[j])
            overlaps[i, j] = overlaps[j, i] = own + _dot(taken[i], taken[j].T)
    return overlaps, traces


def _check_levels(block: Block, n: int, residual_is_free: bool, plain: bool) -> None:
    has_intercept = block.key in block.names  # slopes alone may have one level: a random regression
    if block.levels == 1 and has_intercept and block.grouped and block.known is None:
        raise VarcompError(
            f"The random term {block.key} has only one level, and a variance needs at least two. Leave it out."
        )
    if block.levels == n and block.k == 1 and plain and residual_is_free:
        raise VarcompError(
            f"The random term {block.key} has {n:,} levels for {n:,} rows, so it cannot be told from the residual. "
            "Leave it out: the residual then stands for both."
        )


def _some_of(names: list[str]) -> str:
    shown = [*names[:_NAMED], f"{len(names) - _NAMED} more"] if len(names) > _NAMED else names
    return " and ".join(shown) if len(shown) < 3 else f"{', '.join(shown[:-1])} and {shown[-1]}"


def _confounded(names: list[str], residuals: tuple[str, ...]) -> VarcompError:
    terms = [name for name in names if name not in residuals]
    others = _some_of(terms)
    if len(names) == 1 or not others:
        return VarcompError(
            f"The data say nothing about {_some_of(names)}: the fixed effects leave no degrees of freedom there. "
            "Leave out the term, or merge levels."
        )
    if set(residuals) & set(names):
        advice = "Leave out a term, or add replicates."
        if over := next(filter(None, (_OVER_LEVELS.fullmatch(name) for name in names)), None):
            factor, group = over.groups()
            advice = (
                f"With one row for each {factor} of each {group}, these covariances are those of the errors: "
                f"leave out the term, and give residual='us({factor} | {group})'."
            )
        return VarcompError(
            f"{others} cannot be told from the residual: the data and the fixed effects leave no degrees of freedom "
            "within levels to separate them, so only a combination of these variances can be estimated. "
            f"{advice}"
        )
    return VarcompError(
        f"The variances of {_some_of(names)} cannot be told apart: beyond the fixed effects, "
        "they add the same pattern of covariance. Leave one of them out."
    )


def dependent_parameters(information: Floats, tolerance: float = _DEPENDENT) -> list[int]:
    """The parameters in a combination on which there is no information, if there is one."""
    scale = np.sqrt(np.abs(information.diagonal())) + 1e-300
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return np.flatnonzero(np.abs(vectors[:, 0]) > 1e-3).tolist() if len(values) and values[0] < tolerance else []


def check_identifiable(scales: Scales, gram: Gram, free: Flags, plain: list[bool]) -> None:
    """`free` marks the parameters to be estimated, and `plain` the terms that are constants at each level."""
    parameters = scales.parameters
    residual_is_free = bool(free[parameters.residuals].all())
    estimated = [(b, is_plain) for b, is_plain in zip(parameters.blocks, plain) if free[b.span].any()]
    for block, is_plain in estimated:
        _check_levels(block, scales.n, residual_is_free, is_plain)
    for first, second in combinations([block for block, is_plain in estimated if is_plain], 2):
        if first.levels == second.levels == (gram.total[first.columns, second.columns] != 0).sum():
            raise VarcompError(
                f"The random terms {first.key} and {second.key} split the rows into the same {first.levels:,} groups, "
                "so their variances cannot be told apart. Leave one of them out."
            )
    overlaps, traces = _overlaps(scales, gram)
    for index in np.flatnonzero((free & parameters.is_variance)[: len(traces)]):
        if overlaps[index, -1] <= 1e-9 * traces[index]:
            raise VarcompError(
                f"{parameters.names[index]} is both fixed and random: the fixed effects already account for every "
                "difference among its levels, so its variance cannot be estimated. Keep it in one part of the model."
            )
    by_precision = [block.precision is not None for block in parameters.blocks for _ in block.pairs]
    checked = np.flatnonzero(np.r_[free[: len(traces)] & ~np.array(by_precision, bool), residual_is_free])
    if lost := dependent_parameters(overlaps[np.ix_(checked, checked)]):
        raise _confounded([parameters.names[index] for index in checked[lost]], parameters.residual_names)


def _without_information(information: Floats, theta: Floats, parameters: Parameters, free: Flags) -> list[int]:
    is_residual = np.arange(len(free)) >= parameters.residuals.start
    is_empty = free & is_residual & (np.abs(information.diagonal()) * theta**2 < 1e-7)
    if is_empty.any():
        return np.flatnonzero(is_empty).tolist()
    return np.flatnonzero(free)[dependent_parameters(information[np.ix_(free, free)], 1e-7)].tolist()


def is_informed_at(theta: Floats, likelihood: Likelihood, free: Flags) -> bool:
    """Whether the average information shows, at this θ, that the variances can be told apart. False proves nothing.

    It is far cheaper than the expected information, and is singular whenever that is.
    """
    if not isinstance(likelihood, HasAverage) or likelihood.rounding(theta[None])[0] > _CLEAR_OF_ROUNDING:
        return False
    try:
        return not _without_information(likelihood.average(theta), theta, likelihood.parameters, free)
    except Singular:
        return False


def check_information(likelihood: Likelihood, free: Flags) -> None:
    """For what the cross-products alone do not show: pedigrees, and several residual variances. Takes REML's."""
    parameters = likelihood.parameters
    theta = parameters.is_variance.astype(float)
    if is_informed_at(theta, likelihood, free):
        return
    if lost := _without_information(likelihood.expected(theta), theta, parameters, free):
        raise _confounded([parameters.names[index] for index in lost], parameters.residual_names)
