"""What a moment table holds: a description, and sums about one or more centres."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from ivframe.arrays import EPSILON, Floats, Integers
from ivframe.engine.moments import pairs
from ivframe.engine.prepare.design import MAX_COLUMNS
from ivframe.engine.request import Request, WeightType
from ivframe.errors import DataError, OptionError, listing

# The sums grow with the fourth power of the columns, or with their square in every cluster.
_MOST_ROBUST_COLUMNS, _MOST_CLUSTERED_COLUMNS = 60, 100
_SMALLEST_MEAN_POWER = 1e-280


@dataclass(frozen=True)
class Contents:
    """Which sums there are. Tables add up if they agree in this."""

    columns: tuple[str, ...]
    robust: bool
    clusters: tuple[str, ...]
    weights: str | None
    weight_type: WeightType

    def __post_init__(self) -> None:
        most, kind = MAX_COLUMNS, "A"
        if self.robust:
            most, kind = _MOST_ROBUST_COLUMNS, "A robust"
        elif self.clusters:
            most, kind = _MOST_CLUSTERED_COLUMNS, "A clustered"
        if len(self.columns) > most:
            raise OptionError(
                f"{kind} moment table takes at most {most:,} columns, not {len(self.columns):,}. "
                "List fewer, or fit on the rows."
            )

    @property
    def width(self) -> int:
        """With the constant."""
        return len(self.columns) + 1

    @property
    def request(self) -> Request:
        """For the rows that are summed, but for the model."""
        return Request(
            (), weights=self.weights, weight_type=self.weight_type, clusters=self.clusters
        )

    @property
    def weight_powers(self) -> int:
        """How many sets of fourth moments there are: weighted by w, and then by its square."""
        if not self.robust:
            return 0
        return 1 if self.weights is None or self.request.weights_count_rows else 2


@dataclass(frozen=True)
class Part:
    """Weighted sums over some rows, of the columns less their `centres`. The constant's is 0.

    `products` has the sum of each pair. `fourths` has, for each power of the weight, that of
    each pair times each pair. `cells` has `products` for the cluster in each row of `keys`.
    `drift` is the relative rounding that a database, or storage, was seen to leave.
    """

    centres: Floats
    rows: int
    dropped: int
    products: Floats
    fourths: Floats
    keys: pl.DataFrame
    cells: Floats
    drift: float = 0.0

    @property
    def gram(self) -> Floats:
        return pairs.unpacked(self.products, len(self.centres))

    @property
    def norms(self) -> Floats:
        each = np.arange(len(self.centres))
        return np.sqrt(np.abs(self.products[pairs.position(each, each)]))

    @property
    def rounding(self) -> float:
        """The error to allow in a sum, relative to its terms.

        Roundings mostly cancel, but those of a value that is added again and again do not.
        """
        return EPSILON * (20 + math.sqrt(self.rows) / 4) + 4 * self.drift

    def select(self, columns: Sequence[int]) -> "Part":
        if list(columns) == list(range(len(self.centres))):
            return self
        kept = pairs.among(columns)
        return replace(
            self,
            centres=self.centres[list(columns)],
            products=self.products[kept],
            fourths=self.fourths[:, kept[:, None], kept] if len(self.fourths) else no_fourths(),
            cells=self.cells[:, kept],
        )

    def about(self, centres: Floats) -> "Part":
        offsets, fourths = self.centres - centres, self.fourths
        if len(fourths):
            fourths = pairs.shifted(pairs.shifted(fourths, offsets).mT, offsets)
        return replace(
            self,
            centres=centres,
            products=pairs.shifted(self.products, offsets),
            fourths=fourths,
            cells=pairs.shifted(self.cells, offsets),
        )


def no_fourths() -> Floats:
    return np.empty((0, 0, 0))


def means(parts: Sequence[Part]) -> Floats:
    """Of each column over all the rows, and 0 for the constant. One that never varies is exact."""
    first = parts[0].centres
    totals = sum(p.gram[0] + (p.centres - first) * p.products[0] for p in parts)
    found: Floats = first + totals / sum(part.products[0] for part in parts)
    found[0] = 0.0
    return found


def gram_about(parts: Sequence[Part], centres: Floats) -> Floats:
    products = np.sum([pairs.shifted(p.products, p.centres - centres) for p in parts], axis=0)
    return pairs.unpacked(products, len(centres))


def numbered(keys: pl.DataFrame) -> tuple[pl.DataFrame, Integers]:
    """The distinct keys, and the number of each row's among them."""
    distinct = keys.unique(maintain_order=True)
    found = keys.join(distinct.with_row_index(), on=keys.columns, maintain_order="left")
    return distinct, found["index"].to_numpy().astype(np.int64)


def added_by(numbers: Integers, values: Floats, count: int) -> Floats:
    """The totals of the rows of `values` in each of `count` groups."""
    rows = len(numbers)
    members = csr_array((np.ones(rows), (numbers, np.arange(rows))), shape=(count, rows))
    return np.asarray(members @ values, dtype=np.float64)


def check_range(part: Part, contents: Contents) -> None:
    """Powers that left the range of floating point would pass for ordinary numbers later."""
    if not part.rows:
        return
    with np.errstate(all="ignore"):
        weight = part.products[0] / part.rows
        spreads = part.norms / np.sqrt(part.products[0])
        powers = spreads ** (4 if contents.robust else 2) * weight ** (contents.weight_powers or 1)
    is_lost = (spreads != 0) & ~(powers > _SMALLEST_MEAN_POWER) | ~np.isfinite(powers)
    each = np.arange(contents.width)
    squares = pairs.position(each, each)
    for fourths in part.fourths:
        is_lost |= ~np.isfinite(fourths[squares, squares])
    if is_lost.any():
        names = [contents.columns[i - 1] for i in np.flatnonzero(is_lost) if i]
        raise DataError(
            f"The powers of {listing([contents.weights] if is_lost[0] else names)} are beyond the "
            "range of floating point. Rescale the values."
        )
