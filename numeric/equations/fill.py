"""Fronts for unknowns that are crossed only sparsely, such as schools that pupils leave for their neighbours.

Small sets of unknowns cut such a graph in pieces, so a fill-reducing order leaves a tree of small dense blocks where
one dense block would not fit in memory. The order is the multiple minimum degree of SuperLU, which comes with scipy.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from numeric.equations.costs import front_cost
from numeric.support.arrays import Ints, Matrix
from numeric.support.memory import available

_WIDEST_SHARE = 0.35


def has_narrow_cuts(links: Matrix) -> bool:
    """Whether a search from one unknown spreads slowly. Under random crossing one step takes in most of them."""
    links = sparse.csr_array((np.ones(links.nnz), links.indices, links.indptr), links.shape)  # or csgraph sorts them
    _, component = csgraph.connected_components(links, connection="strong")
    inside = component == np.bincount(component).argmax()
    steps = csgraph.dijkstra(links, indices=int(inside.argmax()), unweighted=True)[inside]
    return bool(np.bincount(steps.astype(np.intp)).max() < _WIDEST_SHARE * len(component))


def minimum_degree(links: Matrix) -> Ints:
    """scipy gives the order only with a factorisation, so ask for the crudest one, of a matrix that cannot fail."""
    size = links.shape[0]
    matrix = sparse.csc_matrix(links + 10.0 * size * sparse.eye_array(size))
    options = {"SymmetricMode": True}
    crude = spilu(matrix, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.argsort(crude.perm_c)


def _saves_time(child: tuple[list[int], set[int]], width: int, boundary: int) -> bool:
    apart = front_cost(len(child[0]), len(child[1])) + front_cost(width, boundary)
    return front_cost(width + len(child[0]), boundary) < apart


def fronts_of(links: Matrix) -> list[tuple[list[int], set[int]]] | None:
    """The unknowns and boundary of each front, children first. None if some front could never fit in memory.

    The rows of `links` are eliminated in order; its further columns stay. An unknown is linked, when its turn comes, to
    its own later neighbours and to the boundaries of the fronts that reach it first, which are its children.
    """
    later = sparse.triu(links, 1, format="csr")
    indptr, count, largest = later.indptr.tolist(), links.shape[0], (available() / 24) ** 0.5
    children: dict[int, list[tuple[list[int], set[int]]]] = {}
    fronts = []
    for unknown in range(count):
        own, waiting = [unknown], children.pop(unknown, [])
        boundary = set(later.indices[indptr[unknown] : indptr[unknown + 1]].tolist())
        boundary.update(*(child_boundary for _, child_boundary in waiting))
        boundary.discard(unknown)
        if len(boundary) > largest:
            return None
        for child in sorted(waiting, key=lambda child: -len(child[1])):
            if _saves_time(child, len(own), len(boundary)):
                own = child[0] + own
            else:
                fronts.append(child)
        if (parent := min(boundary, default=count)) < count:
            children.setdefault(parent, []).append((own, boundary))
        else:
            fronts.append((own, boundary))
    return fronts
