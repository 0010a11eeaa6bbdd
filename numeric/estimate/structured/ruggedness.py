"""Signs that the likelihood of a small structured model may have other peaks than the one found."""

import numpy as np

from numeric.estimate.restarts import WELL_DETERMINED
from numeric.likelihood.structured.likelihood import StructuredLikelihood
from numeric.support.arrays import Flags, Floats

_ROWS_FOR_EACH = 7  # parameter


def _is_faint(likelihood: StructuredLikelihood, theta: Floats, response: int) -> Flags:
    """(K,) the variances that the data can hardly tell from zero."""
    average = likelihood.evaluate(theta[None], np.array([response])).average[0]
    scale = np.sqrt(np.abs(average.diagonal())) + 1e-100
    spreads = 2 * np.linalg.pinv(average / scale / scale[:, None], hermitian=True).diagonal()
    return likelihood.parameters.is_variance & ((theta * scale) ** 2 < WELL_DETERMINED**2 * spreads)


def is_rugged(likelihood: StructuredLikelihood, theta: Floats, response: int = 0) -> bool:
    """Whether rows are few, or a part with a pattern of correlation is at a bound or is faint."""
    model, (lower, upper) = likelihood.model, likelihood.parameters.bounds
    if not model.is_small:
        return False
    if model.n < _ROWS_FOR_EACH * len(theta):
        return True
    is_doubtful = (theta <= lower) | (theta >= upper) | _is_faint(likelihood, theta, response)
    return any(is_doubtful[part.span].any() for part in model.parts if not part.is_linear)
