"""The estimation sample, as estimators and covariances see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag

from ivframe.arrays import Floats
from ivframe.engine.backends.backend import Backend
from ivframe.engine.backends.choice import backend_for
from ivframe.engine.build.basis import Basis
from ivframe.engine.build.strata import Strata
from ivframe.engine.effects.absorbed import Absorbed
from ivframe.engine.prepare.design import Roles
from ivframe.engine.request import Request, TimeValue
from ivframe.engine.scan.plan import ScorePlan
from ivframe.engine.scan.results import added
from ivframe.engine.scan.row_totals import Add, TotalsByGroup, total_over_rows
from ivframe.engine.scan.runner import Scanner
from ivframe.engine.scan.shared import OuterSum, SharedScan, SumRequest
from ivframe.engine.scan.spec import BY_ROW, Grouping, RowFunction
from ivframe.formula import Coding, Expression, Level, Regressor
from ivframe.journal import Journal

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Product:
    """Every column of `left` times every column of `right`, row by row, `left` varying slowest.

    Both hold coordinates in the sample's basis, one column to a linear combination of the data.
    """

    left: Floats
    right: Floats


class Summable(ABC):
    """Whatever a covariance can be taken of: a sample, a system's vectors, or any scores."""

    @property
    @abstractmethod
    def origin(self) -> "Sample":
        """The sample, or the first of those, whose rows are summed."""

    @abstractmethod
    def sum_of(
        self, products: Sequence[Product], grouping: Grouping = BY_ROW, *, center: bool = False
    ) -> SumRequest:
        """A request for the sum of t t', where t adds up weight times `products` over a group.

        `center` first subtracts the products' weighted means. A `SharedScan` answers it.
        """

    def outer(
        self, products: Sequence[Product], grouping: Grouping = BY_ROW, *, purpose: str
    ) -> OuterSum:
        """That sum, from a scan of its own."""
        return SharedScan().ask(self.sum_of(products, grouping), purpose)()


@dataclass(frozen=True)
class Sample(Summable):
    """One equation's rows, reduced to a small matrix and a way to ask for further sums.

    `basis.coordinates` has the same weighted cross products as the data, so least squares on it
    is least squares on the rows. For each of `names`, `terms` has its term's label and
    `regressors` its formula. `used` is 1 in the source's rows that are in the sample. Any
    `absorbed` effects have been taken out of the columns. Those in `base_levels` are at a base that
    the user chose, so omitting them calls for no remark. `rounding` is how much of each column's
    length may be due to the precision in which the source holds its numbers.
    """

    request: Request
    equation: str
    names: list[str]
    terms: list[str]
    roles: Roles
    base_levels: set[int]
    basis: Basis
    nobs: int
    n_dropped: int
    total_weight: float
    constant_terms: list[str]
    scanner: Scanner
    number: int
    positions: list[int]
    regressors: list[Regressor]
    factors: list[Coding]
    used: Expression
    unit: Level | None
    strata: Strata | None
    absorbed: Absorbed | None
    rounding: Floats

    @property
    def origin(self) -> "Sample":
        return self

    @property
    def backend(self) -> Backend:
        return self.scanner.backend

    @property
    def periods(self) -> int:
        """The number of periods from the first to the last, gaps included."""
        return self.scanner.extent.periods

    @property
    def weight_scale(self) -> float:
        """The factor that makes the weights sum to the number of rows, unless they count rows."""
        return self.scanner.weight_scale

    @property
    def n_absorbed(self) -> int:
        return self.absorbed.rank if self.absorbed else 0

    @property
    def n_free(self) -> int:
        """The observations, less one for each independent absorbed effect."""
        return self.nobs - self.n_absorbed

    @property
    def constants(self) -> int:
        """1 with an intercept, else 0."""
        return 1 - self.roles.exogenous.start

    @property
    def is_first_stage(self) -> bool:
        """Whether an endogenous column has been given the role of the dependent one."""
        return self.roles.dependent != len(self.names) - 1

    def again(self, journal: Journal, work: Callable[[], _Result]) -> _Result:
        """Do `work`, which may ask for more sums. Only then is the source opened again."""
        return self.backend.run(journal, work)

    def with_breaks(
        self, starts: Sequence[TimeValue], breaking: Sequence[str], journal: Journal
    ) -> Backend:
        """A back end for the same rows, whose columns in `breaking` may change at `starts`."""

        def check() -> None:
            self.scanner.row_backend.check_times()
            self.scanner.check_rows()

        self.again(journal, check)
        request = replace(self.backend.request, breaks=tuple(starts), breaking=tuple(breaking))
        return backend_for(self.backend.source, request)

    def as_read(self, column: int) -> Floats:
        """One of `names` among the centred columns, without the rounding that the basis adds."""
        template, position = self.scanner.template, self.positions[column]
        combination = np.eye(1, len(template.columns), position).ravel()
        combination[0] += template.shifts[position]
        return combination

    def squares(self, column: int) -> float:
        """A column's squares about its mean, before the absorbed effects were taken out."""
        assert self.absorbed
        return float(self.absorbed.squares[self.positions[column]])

    def means(self, combinations: Floats) -> Floats:
        return self.basis.coordinates[:, 0] @ combinations / self.total_weight

    def total(
        self,
        extras: Sequence[Expression],
        over: Sequence[str],
        term: RowFunction,
        add: Add = added,
    ) -> TotalsByGroup:
        """In each group of `over`, what `term` makes of the values of `extras`, added up."""
        return total_over_rows(
            self.scanner, self.number, extras, over, term, add, purpose="averages"
        )

    def sum_of(
        self, products: Sequence[Product], grouping: Grouping = BY_ROW, *, center: bool = False
    ) -> SumRequest:
        plan, scale = ScorePlan(self.scanner.template), self.scanner.weight_scale
        expansion = block_diag(*(self._planned(product, plan) for product in products))
        if center:
            means = [(p.left.T @ p.right).ravel() / self.total_weight for p in products]
            plan.pairs.append((0, plan.operand(plan.constant * scale)))
            expansion = np.column_stack([expansion, -np.concatenate(means)])
        if not (plan.pairs or grouping.is_by_row):  # with effects alone, only to count the groups
            plan.pairs, expansion = [(0, 0)], np.zeros((len(expansion), 1))
        return SumRequest.of(self.scanner, plan, expansion, grouping)

    def _planned(self, product: Product, plan: ScorePlan) -> Floats:
        """Add the scores that `product` needs, and return the matrix that turns them into it."""
        basis, scale = self.basis, self.scanner.weight_scale
        left, right = product.left, product.right.T @ basis.combinations
        is_plain = not left[basis.n_plain :].any()
        if basis.conditioned is not None and basis.loadings is not None and not is_plain:
            loadings = left.T @ basis.loadings
            used = np.flatnonzero(loadings.any(axis=0))
            n_residuals = (np.count_nonzero(basis.conditioned[used], axis=1) > 1).sum()
            if len(right) == 1 and n_residuals < len(loadings):
                plan.each_times(basis.conditioned[used], scale * right[0])
                return loadings[:, used]
        return plan.product(left.T @ basis.combinations, right, scale, is_plain)
