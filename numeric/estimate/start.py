"""Starting values by the method of moments, from the cross-products alone."""

from collections.abc import Iterator

import numpy as np

from numeric.model.parameters import Parameters
from numeric.model.pedigree import PedigreePrecision
from numeric.prepare.crossproducts import Gram, Sums
from numeric.prepare.scales import Scales
from numeric.support.arrays import Floats, squared

_LEAST_RESEMBLANCE = 100  # about 200 pairs of parent and offspring, which give a heritability to within 0.15
_FAINT = 0.01  # the weight of an equation that is to settle only what the others leave open


def _from_relatives(parameters: Parameters, lengths: Floats, ty: Floats) -> Iterator[tuple[int, Floats]]:
    """Each effect with a pedigree, by its number, and its (m,) variance from the likeness of parents and offspring."""
    effects = [(block, block.effect(a)) for block in parameters.blocks for a in range(block.k)]
    for number, (block, own) in enumerate(effects):
        if isinstance(block.precision, PedigreePrecision):
            has_data = lengths[own] > 0
            means = ty[own] / np.where(has_data, lengths[own], np.inf)[:, None]
            observed, expected = block.precision.resemblance(means, has_data)
            if expected >= _LEAST_RESEMBLANCE:
                yield number, observed / expected


def moment_start(scales: Scales, gram: Gram, sums: Sums) -> Floats:
    """(m, K). Equates each effect's uncorrected sum of squares, and y's, to its expectation were X absent.

    That is exact for nested factors and close for crossed ones. Effects start uncorrelated and above zero.
    """
    parameters, total = scales.parameters, gram.total
    effects = [block.effect(a) for block in parameters.blocks for a in range(block.k)]
    lengths, ty, yy = total.diagonal()[: parameters.q], sums.ty.sum(axis=0), sums.yy.sum(axis=0)
    membership = np.zeros((total.shape[0], len(effects)))
    for column, effect in enumerate(effects):
        membership[effect, column] = 1
    weights = membership[: parameters.q].T / np.where(lengths > 0, lengths, np.inf)
    expectations = np.empty((len(effects) + 1, len(effects) + 1))
    expectations[:-1, :-1] = weights @ (squared(total) @ membership)[: parameters.q]
    expectations[:-1, -1] = weights @ lengths
    expectations[-1] = np.append(lengths @ membership[: parameters.q], scales.n)
    observed = np.vstack([weights @ ty[: parameters.q] ** 2, yy])
    # With one record an animal, those equations cannot tell its variance from the residual's.
    for number, variance in _from_relatives(parameters, lengths, ty):
        expectations = np.vstack([expectations, _FAINT * scales.n * np.eye(len(effects) + 1)[number]])
        observed = np.vstack([observed, _FAINT * scales.n * variance])
    estimates = np.linalg.lstsq(expectations / scales.n, observed / scales.n, rcond=1e-9)[0].T

    spread = yy[:, None] / scales.n
    # Where the effects could fit every row, as with one record a line, a small residual estimate is no evidence.
    least = 1e-14 if parameters.q < scales.df() else 0.1
    residual = np.where(estimates[:, -1:] > least * spread, estimates[:, -1:], 0.1 * spread)
    theta = np.zeros((len(yy), parameters.count))
    variances = np.flatnonzero(parameters.is_variance)[: len(effects)]
    rows_a_level = scales.n / np.maximum(expectations[: len(effects), -1], 1)
    theta[:, variances] = np.maximum(estimates[:, :-1], 0.1 * residual / rows_a_level)
    theta[:, parameters.residuals] = residual
    return theta
