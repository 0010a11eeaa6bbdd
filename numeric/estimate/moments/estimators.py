"""Henderson's method III, MIVQUE0, and Thompson's correction of Cunningham and Henderson's method."""

import numpy as np

from balanced.errors import VarcompError
from numeric.estimate.moments.sequential import sequential
from numeric.estimate.prepared_model import ScaledResponses
from numeric.likelihood.points import Likelihood
from numeric.support.arrays import Floats
from numeric.support.memory import require

_NULL = 1e-12  # an eigenvalue, as a share of the largest


def _henderson(responses: ScaledResponses) -> Floats:
    parameters = responses.prepared.scales.parameters
    if parameters.matrix_blocks:
        block = parameters.matrix_blocks[0]
        raise VarcompError(
            f"Method 'anova' has a sum of squares for each variance, but none for the covariances of {block.key}. "
            "Make its effects uncorrelated with ||, or use 'mivque0' or 'reml'."
        )
    table = sequential(responses)
    rows = np.flatnonzero(table.own >= 0)
    without_df = rows[table.df[rows] == 0]
    if without_df.size:
        row = without_df[0]
        raise VarcompError(
            f"Method 'anova' has no equation for {table.rows[row]}: the terms before it leave it no degrees of "
            "freedom. Write the terms in another order, or use 'reml'."
        )
    return np.linalg.solve(table.expectations[rows], table.squares[rows]).T


def _mivque0(responses: ScaledResponses, likelihood: Likelihood) -> Floats:
    """One step of Fisher scoring for REML, from V = I."""
    parameters, m = likelihood.parameters, len(responses.variance)
    prior = np.zeros(parameters.count)
    prior[parameters.residuals] = 1
    forms = likelihood.evaluate(np.tile(prior, (m, 1)), np.arange(m)).quadratics
    return np.linalg.solve(likelihood.expected(prior), forms.T).T


def _thompson(responses: ScaledResponses) -> Floats:
    """Equate û'Z'Sy and y'Py to their expectations. In the eigenvectors of Z'SZ that is one equation in γ."""
    from scipy.optimize import brentq

    scales, parameters = responses.prepared.scales, responses.prepared.scales.parameters
    if parameters.count != 2 or not parameters.is_simple:
        raise VarcompError(
            "Method 'thompson' is for one random term, with a single variance and no pedigree, beside a single "
            f"residual variance. This model has {', '.join(parameters.names)}. Use 'reml' or 'mivque0'."
        )
    require(40 * parameters.q**2, f"Method 'thompson' for the {parameters.q:,} levels of {parameters.names[0]}")
    values, vectors = np.linalg.eigh(responses.prepared.absorbed.w0)
    is_real = values > _NULL * values[-1]
    values, vectors = values[is_real], vectors[:, is_real]
    zy, yy = responses.prepared.absorbed.responses(responses.sums)

    def solve(squares: Floats, total: float) -> tuple[float, float]:
        # Without df for pure error, that difference is rounding, which would give the equation a false root.
        pure_error = total - (squares / values).sum() if len(values) < scales.df() else 0.0

        def equations(ratio: float) -> tuple[float, float]:
            shrunk = squares / (1 + ratio * values)
            variance = (pure_error + (shrunk / values).sum()) / scales.df()
            return shrunk.sum() - variance * values.sum(), variance

        low, high = (0.0, 1.0) if equations(0)[0] > 0 else (-(1 - 1e-12) / values[-1], 0.0)
        while equations(high)[0] > 0 and high < 1e14:
            low, high = high, 4 * high
        if equations(low)[0] * equations(high)[0] > 0:
            return np.nan, np.nan
        ratio = brentq(lambda ratio: equations(ratio)[0], low, high, xtol=1e-15, rtol=1e-14)
        return ratio * equations(ratio)[1], equations(ratio)[1]

    return np.array([solve(squares, total) for squares, total in zip((zy.T @ vectors) ** 2, yy)])


def moment_estimates(responses: ScaledResponses, method: str, likelihood: Likelihood) -> Floats:
    """(m, K), of either sign; NaN where the equations have no solution."""
    if method == "mivque0":
        return _mivque0(responses, likelihood)
    return _henderson(responses) if method == "anova" else _thompson(responses)
