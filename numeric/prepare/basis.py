"""Replace X by well-conditioned independent columns X* = XB, and say which functions of β are estimable."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from numeric.support.arrays import EPSILON, Flags, Floats, Ints, Matrix, dense, upper_inverse

ROUNDING = 2e-13  # of a column of unit length, once others are taken from it
_ALIAS_ROUNDING = 1e-11
_CELLS_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class FixedBasis:
    transform: Matrix  # (p, rank) B, with rows of zeros for the aliased columns
    kept: Ints  # the columns independent of those before them
    dependent: Ints  # the other columns that are not all zeros
    aliases: Matrix  # (rank, dependent): those as combinations of the columns kept
    norms: Floats  # (p,) lengths of the columns
    gram_root: Floats  # (rank, rank) upper triangular U with X*'X* = U'U
    logdet: float  # log|X'X| - log|X*'X*| over the columns kept

    @property
    def rank(self) -> int:
        return len(self.kept)

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.transform, np.ndarray)

    @cached_property
    def rounding(self) -> float:
        """The largest relative error in a column of X*. It is large where nearly equal columns of X cancel."""
        return EPSILON * float((self.norms @ abs(self.transform)).max(initial=0))

    @cached_property
    def logdet_gram(self) -> float:
        """log|X*'X*|."""
        return 2 * float(np.log(np.abs(self.gram_root.diagonal())).sum()) if self.is_sparse else 0.0

    def solve(self, right: Floats) -> Floats:
        """(X*'X*)⁻¹ right."""
        return linalg.cho_solve((self.gram_root, False), right, check_finite=False) if self.is_sparse else right

    @cached_property
    def _null_space(self) -> tuple[Matrix, Floats]:
        """(p, dependent) the combinations of columns that are zero, and the summed lengths of what is in each."""
        identity = sparse.eye_array(len(self.norms), format="csc")
        null = sparse.csr_array(identity[:, self.dependent] - identity[:, self.kept] @ sparse.csr_array(self.aliases))
        return null, self.norms @ abs(null)

    def _along_aliases(self, rows: Matrix) -> Matrix:
        """(r, dependent) how far sparse rows reach into the null space, where that is more than rounding error."""
        null, sizes = self._null_space
        gaps = (rows @ null).tocoo()
        if not gaps.nnz:
            return gaps
        # Rounding in the aliases is small beside the columns' lengths, and reaches a row as far as its own se.
        reach = np.sqrt(((rows @ self.transform) ** 2).sum(axis=1))
        noise = reach[gaps.row] * sizes[gaps.col] + (abs(rows) @ abs(null))[gaps.row, gaps.col]
        real = np.abs(gaps.data) > _ALIAS_ROUNDING * noise
        return sparse.coo_array((gaps.data[real], (gaps.row[real], gaps.col[real])), shape=gaps.shape)

    def _obstacles(self, rows: Matrix) -> Iterator[Matrix]:
        """A few rows at a time, their weights on empty columns and along aliases. Only what is not zero is stored."""
        empty, step = np.flatnonzero(self.norms == 0), max(_CELLS_AT_ONCE // max(self.rank, len(self.dependent), 1), 1)
        rows = sparse.csr_array(rows) if sparse.issparse(rows) else rows
        for start in range(0, max(rows.shape[0], 1), step):
            part = sparse.csr_array(rows[start : start + step])
            found = sparse.hstack([part[:, empty], self._along_aliases(part)], format="csr")
            found.eliminate_zeros()
            yield found

    def inestimable_part(self, rows: Matrix) -> Floats:
        """For rows of coefficients on β, what keeps each from being estimable, in columns of like size; else zeros."""
        part = sparse.vstack(list(self._obstacles(rows)), format="csr")
        used = dense(part[:, np.unique(part.indices)])
        return used / np.abs(used).max(axis=0, initial=0)

    def is_estimable(self, rows: Matrix) -> Flags:
        if self.rank == len(self.norms):
            return np.ones(rows.shape[0], bool)
        return np.concatenate([np.diff(part.indptr) == 0 for part in self._obstacles(rows)])


def _independent_columns(unit: Floats) -> Ints:
    """Columns of unit length that do not depend, to rounding error, on those before them."""
    size = unit.shape[1]
    directions, inverse = np.zeros((len(unit), size)), np.zeros((size, size))
    kept: list[int] = []
    for column in range(size):
        rank, left = len(kept), unit[:, column]
        along = left @ directions[:, :rank]
        left = left - directions[:, :rank] @ along
        left -= directions[:, :rank] @ (left @ directions[:, :rank])
        # Large coefficients magnify the rounding in the columns they multiply.
        coefficients, length = inverse[:rank, :rank] @ along, np.linalg.norm(left)
        if length > ROUNDING * (1 + np.abs(coefficients).sum()):
            directions[:, rank] = left / length
            inverse[:rank, rank], inverse[rank, rank] = -coefficients / length, 1 / length
            kept.append(column)
    return np.array(kept, np.intp)


def dense_basis(triangle: Floats) -> FixedBasis:
    """From the R of X = QR. X* is orthonormal."""
    size, norms = triangle.shape[1], np.sqrt(np.add.reduce(triangle**2))
    if len(triangle) == size and (np.abs(triangle.diagonal()) > 1e-4 * norms).all():
        kept, root = np.arange(size), triangle
        dependent, aliases = kept[:0], np.zeros((size, 0))
    else:
        kept = _independent_columns(triangle / np.where(norms > 0, norms, 1))
        dependent = np.setdiff1d(np.flatnonzero(norms), kept)
        directions, root = np.linalg.qr(triangle[:, kept])
        aliases = np.linalg.solve(root, directions.T @ triangle[:, dependent])
    transform = np.zeros((size, len(kept)))
    transform[kept] = upper_inverse(root)
    logdet = 2 * float(np.log(np.abs(root.diagonal())).sum())
    return FixedBasis(transform, kept, dependent, aliases, norms, np.eye(len(kept)), logdet)


def centring(fixed: Matrix, intercept: bool) -> Matrix:
    """A unit triangular (p, p) matrix that centres the columns of a sparse X that are full anyway."""
    n, size = fixed.shape
    full = np.flatnonzero(np.bincount(fixed.tocsr().indices, minlength=size) == n)[1:] if intercept else np.arange(0)
    means = np.asarray(fixed[:, full].sum(axis=0)) / max(n, 1)
    return sparse.eye_array(size, format="csr") - sparse.csr_array((means, (0 * full, full)), shape=(size, size))
