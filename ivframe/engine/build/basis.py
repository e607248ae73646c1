"""Finds an orthonormal basis for the columns, and their rank, from Gram matrices alone.

A Gram matrix resolves only half the digits that the rows do. So while it is ill-conditioned,
each column is replaced by its residual on the earlier ones and the rows are scanned again. A
column is collinear only when that residual is as small as the rounding of the data.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from ivframe.arrays import Booleans, Floats
from ivframe.errors import DataError

# Of a residual, relative to the sizes of the terms that cancel to give it. About 100 roundings:
# enough for a sum stored with 15 digits.
_ROUNDING = 2e-14
# The most error expected in an entry of a Gram matrix scaled to a unit diagonal.
_GRAM_ERROR = 1e-12
# The variance inflation up to which the Gram matrix is used as it is, for a loss of 4 digits.
_HARMLESS_INFLATION = 1e4
_MOST_SCANS = 12
# For this many scans, dummies that are well-conditioned are left as they are, and so stay sparse.
_SCANS_SPARING_DUMMIES = 3


@dataclass(frozen=True)
class Basis:
    """Vectors that are orthonormal over the sample, built in column order.

    `coordinates` has a column for each column of the data, and the same cross products.
    `combinations` has a row for each vector, which gives it in terms of the centred columns. The
    first `n_plain` vectors come from columns that are well-conditioned as they are. Stored sums
    cannot see a residual of each column that is shorter than its `blur`.

    Where some columns had to be replaced by residuals while dummies were not, `conditioned` has a
    row for each of both, like `combinations`, which is `loadings` times it.
    """

    pivots: list[int]
    coordinates: Floats
    combinations: Floats
    n_plain: int
    sizes: Floats
    blur: Floats | float = 0.0
    conditioned: Floats | None = None
    loadings: Floats | None = None

    def among(self, widened: Callable[[Floats], Floats]) -> "Basis":
        """With each combination `widened` to one of more columns."""
        conditioned = None if self.conditioned is None else widened(self.conditioned)
        return replace(self, combinations=widened(self.combinations), conditioned=conditioned)

    def spans(self, columns: Sequence[int], column: int) -> bool:
        """Whether `column` is, up to rounding, a combination of the independent `columns`."""
        triangle = np.asarray(np.linalg.qr(self.coordinates[:, [*columns, column]], mode="r"))
        count = len(columns)
        if len(triangle) <= count:
            return True
        slopes = solve_triangular(triangle[:count, :count], triangle[:count, count])
        errors = _ROUNDING * self.sizes + self.blur
        allowed = errors[column] + np.abs(slopes) @ errors[list(columns)]
        return bool(abs(triangle[count, count]) <= allowed)


@dataclass
class _Sweep:
    """What one Gram-Schmidt pass over the columns has found."""

    pivots: list[int]
    coordinates: Floats
    vectors: Floats
    residuals: Floats
    is_settled: bool


def sizes_of(gram: Floats, scales: Floats, shifts: Floats, error: float = 0.0) -> Floats:
    """The columns' lengths before centring. They are more if the centred ones have an `error`."""
    lengths = np.sqrt(np.diag(gram)) / scales
    sizes: Floats = lengths * (1 + error / _ROUNDING) + np.abs(shifts) * np.sqrt(gram[0, 0])
    return sizes


def is_rounding(lengths: Floats, sizes: Floats) -> Booleans:
    """Whether columns of these `sizes` that leave these `lengths` will be found collinear."""
    return lengths <= _ROUNDING * sizes


def sizes_to_omit(lengths: Floats) -> Floats:
    """Sizes beside which columns of these lengths are only rounding."""
    return 2 * lengths / _ROUNDING


class BasisSearch:
    """The search for an orthonormal basis from a Gram matrix, which may ask for another scan.

    `gram` is that of the columns less `shifts`, times `scales`. Column 0 is the constant. `sizes`
    are those from which the columns' rounding is judged. `dummies` are the columns that are far
    cheaper to sum as they are.
    """

    def __init__(
        self,
        gram: Floats,
        scales: Floats,
        shifts: Floats,
        sizes: Floats,
        columns: range,
        dummies: Collection[int] = (),
    ) -> None:
        self._dummies, self._scans = dummies, 0
        self.transform = np.diag(scales)
        self._sizes, self._shifts, self._columns = sizes, shifts, columns
        self.basis: Basis | None = None
        self.take(gram)

    def take(self, gram: Floats) -> None:
        """From the Gram matrix of `transform`'s columns, settle the basis or a better transform."""
        transform = self.transform
        self._scans += 1
        spared = self._dummies if self._scans <= _SCANS_SPARING_DUMMIES else ()
        sweep = _sweep(gram, transform, self._sizes, self._columns, spared)
        if not sweep.is_settled:
            self.transform = transform @ sweep.residuals
            return
        coordinates = solve_triangular(transform, sweep.coordinates.T, trans="T").T
        coordinates += np.outer(coordinates[:, 0], self._shifts)
        is_plain = (transform == np.eye(len(gram))).all(axis=0)[sweep.pivots]
        n_plain = int(np.cumprod(is_plain).sum())
        combinations = (transform @ sweep.vectors).T
        self.basis = Basis(sweep.pivots, coordinates, combinations, n_plain, self._sizes)
        if self._dummies and n_plain < len(sweep.pivots):
            conditioned, loadings = transform.T[sweep.pivots], sweep.vectors[sweep.pivots].T
            self.basis = replace(self.basis, conditioned=conditioned, loadings=loadings)


def find_bases(
    searches: Sequence[BasisSearch], rescan: Callable[[dict[int, Floats]], list[Floats]]
) -> list[Basis]:
    """`rescan` gives the Gram matrices of some searches' combinations, which are one to a row."""
    for _ in range(_MOST_SCANS):
        wanted = {i: s.transform.T for i, s in enumerate(searches) if s.basis is None}
        if not wanted:
            return [search.basis for search in searches if search.basis]
        for i, gram in zip(wanted, rescan(wanted), strict=True):
            searches[i].take(gram)
    raise DataError(
        "The columns are too nearly collinear to tell apart. Remove the nearly redundant ones, or "
        "centre a variable before taking its powers."
    )


def _sweep(
    gram: Floats, transform: Floats, sizes: Floats, columns: range, spared: Collection[int]
) -> _Sweep:
    """A Cholesky factorisation in column order, which skips the pivots it cannot trust."""
    width = len(gram)
    norms = np.sqrt(np.diag(gram))
    units = np.where(norms > 0, norms, 1.0)
    scaled = gram / np.outer(units, units)
    vectors, pivots = np.zeros((width, width)), list[int]()
    coordinates, residuals, inflated = np.zeros((width, width)), np.eye(width), set[int]()
    for j in columns:
        rank, top = len(pivots), slice(j + 1)
        earlier = vectors[:rank, top]
        coordinates[:rank, j] = projection = earlier @ scaled[j, top]
        residual = -projection @ earlier
        residual[j] = 1.0
        variance, growth = scaled[j, j] - projection @ projection, residual @ residual
        residuals[top, j] = residual / units[top] * units[j]

        uncertainty = _GRAM_ERROR * growth
        at_most = norms[j] * np.sqrt(max(variance, 0.0) + uncertainty)
        if at_most <= _ROUNDING * (np.abs(transform[top, top] @ residuals[top, j]) @ sizes[top]):
            continue
        if variance * _HARMLESS_INFLATION < growth:
            inflated.add(j)
        if variance > 100 * uncertainty:
            coordinates[rank, j] = np.sqrt(variance)
            vectors[rank, top] = residual / coordinates[rank, j]
            pivots.append(j)

    # If only suspects of exact collinearity need a closer look, the rest stay cheap to multiply.
    left = pivots if inflated.isdisjoint(pivots) else list({*spared} & {*pivots} - inflated)
    residuals[:, left] = np.eye(width)[:, left]
    rank = len(pivots)
    if columns.start:  # no intercept, but the constant's coordinates give the columns' means
        coordinates[:rank, 0] = vectors[:rank] @ scaled[0]
    return _Sweep(
        pivots, coordinates[:rank] * norms, (vectors[:rank] / units).T, residuals, not inflated
    )
