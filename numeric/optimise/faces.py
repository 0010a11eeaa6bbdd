"""The face of the parameter space on which the boundary holds an estimate.

Across the face the deviance may curve downwards, which must not slow Newton's method along it. And the singular
matrices of one rank form a curved surface, which adds curvature of its own.
"""

import numpy as np

from numeric.model.parameters import Block
from numeric.optimise.cone import Cone, dots, times
from numeric.support.arrays import Flags, Floats

_SINGULAR = 1e-12  # an eigenvalue below this share of the largest is zero


def _spectrum(block: Block, theta: Floats) -> tuple[Floats, Floats, Flags]:
    values, vectors = np.linalg.eigh(theta[..., block.entries])
    return values, vectors, np.abs(values) <= _SINGULAR * np.abs(values).max(axis=-1, keepdims=True)


def null_space(block: Block, theta: Floats) -> Floats:
    """(k, k - rank) the combinations of a term's effects that have no variance, at one θ."""
    _, vectors, is_null = _spectrum(block, theta)
    return vectors[:, is_null]


def _split(block: Block, theta: Floats, gradient: Floats) -> tuple[Floats, Floats, Floats]:
    """(m, k, k) each: the projector on a term's null space, its pseudo-inverse, and the gradient in the null space."""
    values, vectors, is_null = _spectrum(block, theta)
    turned = vectors.transpose(0, 2, 1)
    null = (vectors * is_null[:, None]) @ turned
    inverse = (vectors / np.where(is_null, np.inf, values)[:, None]) @ turned
    return null, inverse, null @ (gradient[:, block.entries] * (1 + np.eye(block.k)) / 2) @ null


def _bending(block: Block, inverse: Floats, pressure: Floats) -> Floats:
    return 2 * np.einsum("miab,mjba->mij", pressure[:, None] @ block.units, inverse[:, None] @ block.units)


def rank_curvature(block: Block, theta: Floats, gradient: Floats) -> Floats:
    """What keeping a term's rank adds to the deviance's Hessian in its parameters, at one θ."""
    return _bending(block, *_split(block, theta[None], gradient[None])[1:])[0]


def face(cone: Cone, theta: Floats, gradient: Floats, metric: Floats) -> tuple[Floats, Floats]:
    """(m, K, K) each: the projector on the directions along the face, and the face's curvature.

    A step has length about 1 in `metric`. A matrix that close to a lower rank is not yet on any face.
    """
    stopped = cone.held | ((theta <= cone.lower) & (gradient > 0)) | ((theta >= cone.upper) & (gradient < 0))
    along = ~stopped[:, :, None] * np.eye(len(cone.held))
    curvature = np.zeros_like(along)
    for block in cone.matrix_blocks:
        null, inverse, pressure = _split(block, theta, gradient)
        if not null.any():  # at full rank it is on no face
            continue
        least = block.pack(inverse) / ((inverse**2).sum(axis=(1, 2))[:, None] + 1e-300)
        is_clear = (dots(least, times(metric[:, block.span, block.span], least)) > 1) | ~least.any(axis=1)
        is_pressed = (is_clear & (np.linalg.eigvalsh(pressure + np.eye(block.k) - null)[:, 0] > 0))[:, None, None]
        across = block.pack(null[:, None] @ block.units @ null[:, None]).transpose(0, 2, 1)
        along[:, block.span, block.span] -= is_pressed * across
        curvature[:, block.span, block.span] = is_pressed * _bending(block, inverse, pressure)
    return along, curvature
