"""The sparse equations need the inverse of the errors' covariance matrix. Where that is singular they step inside."""

import numpy as np

from numeric.model.parameters import Parameters
from numeric.support.arrays import Floats

_MARGIN = 1e-5  # of a correlation's range, or of a typical variance
_TOUCHING = 1e-9


def inside(parameters: Parameters, theta: Floats, typical: Floats, margin: float = _MARGIN) -> Floats:
    """θ, with the errors' parameters kept that far from the boundary."""
    moved = theta.copy()
    first = parameters.blocks[-1].span.stop if parameters.blocks else 0
    for index in range(first, parameters.residuals.start):
        own = parameters.listed[index]
        if own.kind == "correlation":
            moved[index] = min(max(theta[index], own.lower + margin * bool(own.lower)), 1 - margin)
        elif own.lower == 0:
            moved[index] = max(theta[index], margin * typical[index])
    for block in (block for block in parameters.matrix_blocks if block.first >= first):
        sizes = np.sqrt(np.outer(*[typical[block.entries].diagonal()] * 2))
        values, vectors = np.linalg.eigh(theta[block.entries] / sizes)
        if values[0] < margin:
            moved[block.span] = block.pack((vectors * values.clip(margin)) @ vectors.T * sizes)
    return moved


def is_on_boundary(parameters: Parameters, theta: Floats) -> bool:
    """Whether the errors have a variance of zero, or all but a singular matrix of correlations."""
    return bool((inside(parameters, theta, np.abs(theta) + 1e-100, _TOUCHING) != theta).any())
