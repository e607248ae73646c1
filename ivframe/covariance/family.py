"""What every family of covariances provides."""

from collections.abc import Callable, Container, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from ivframe.arrays import Floats
from ivframe.catalogue import Flags
from ivframe.engine import Grouping, OuterSum, Product, Request, Sample, SharedScan, Summable
from ivframe.errors import OptionError
from ivframe.journal import Journal

# What `vcov=` and `wmatrix=` take: a family's word, or an instance of its `options`.
Choice = Hashable
Series = Callable[[], Product] | None
_Family = TypeVar("_Family", bound=type["Family"])

FAMILIES: dict[str, type["Family"]] = {}


@dataclass(frozen=True)
class MomentCovariance:
    """N times S, and the number of clusters in each dimension.

    Its only finite-sample factor is N / (N - A), for the A `absorbed` effects that it counts.
    Effects that are nested in the clusters are not among them, but their constant is a coefficient
    to a finite-sample factor, as in Stata's xtreg.
    """

    matrix: Floats
    cluster_counts: tuple[int, ...] = ()
    absorbed: int = 0
    has_nested_effects: bool = False

    @property
    def clusters(self) -> int | None:
        return min(self.cluster_counts, default=None)


class Family:
    """One kind of covariance, on one sample. `covariance` declares the first three attributes.

    `groupings` say which rows are multiplied together, each with the sign of its sum. `pilot` gives
    the one series from which any automatic lags are chosen, once and for all. A `title` stands for
    a long `description` in a table of several fits.
    """

    word: ClassVar[str]
    options: ClassVar[Any]
    flags: ClassVar[Flags]
    title: str | None = None
    is_unadjusted = False
    groupings: Sequence[tuple[int, Grouping]] = ()

    def __init__(
        self, sample: Summable, choice: Any, journal: Journal, pilot: Series = None
    ) -> None:
        self._sample, self._journal = sample, journal
        self.description = self.in_words(choice)

    @classmethod
    def in_words(cls, choice: Any) -> str:
        """The description, without what depends on the sample."""
        return cls.word

    @classmethod
    def with_columns(cls, choice: Any, request: Request, columns: Container[str]) -> Request:
        """The request, with whatever else this covariance needs of the data's `columns`."""
        return request

    @classmethod
    def choice_from(cls, settings: Mapping[str, Any]) -> Choice:
        """The value for `vcov=`, from a saved fit's settings or the command line's flags."""
        return cls.options(**settings) if cls.options else cls.word

    def combined(self, sums: Sequence[OuterSum]) -> MomentCovariance:
        """The covariance, from the sum under each of the `groupings`. By default they add up."""
        return self._counting_effects(self._signed_total(sums))

    def ask(
        self, scan: SharedScan, *moments: Product, center: bool = False, purpose: str
    ) -> Callable[[], MomentCovariance]:
        """As `estimate`, but in a scan that others share. It returns a function for the result."""
        answers = []
        for _, grouping in self.groupings:
            answers.append(scan.ask(self._sample.sum_of(moments, grouping, center=center), purpose))
        return lambda: self.combined([answer() for answer in answers])

    def estimate(self, *moments: Product, center: bool = False, purpose: str) -> MomentCovariance:
        """The joint covariance of the sums of `moments`, which have residuals on their right."""
        answer = self.ask(scan := SharedScan(), *moments, center=center, purpose=purpose)
        scan.run()
        return answer()

    @property
    def sample(self) -> Summable:
        return self._sample

    def on(self, sample: Sample) -> Self:
        """The same covariance, automatic lags included, of other columns of the same rows."""
        moved = copy(self)
        moved._sample = sample
        return moved

    def _signed_total(self, sums: Sequence[OuterSum]) -> Floats:
        signed = [sign * each.matrix for (sign, _), each in zip(self.groupings, sums, strict=True)]
        total: Floats = np.sum(signed, axis=0)
        return total

    def _counting_effects(
        self,
        matrix: Floats,
        cluster_counts: tuple[int, ...] = (),
        clusterings: Sequence[Sequence[str]] = (),
    ) -> MomentCovariance:
        """Effects shrink the residuals, unless each lies within a cluster of some clustering."""
        sample = self._sample
        if not isinstance(sample, Sample) or sample.absorbed is None:
            return MomentCovariance(matrix, cluster_counts)
        nested = sample.absorbed.nested(clusterings)
        count = sample.absorbed.beyond[nested]
        inflated = matrix * sample.nobs / (sample.nobs - count)
        return MomentCovariance(inflated, cluster_counts, count, bool(nested))


def covariance(
    *, word: str, options: type | None = None, flags: Flags | None = None
) -> Callable[[_Family], _Family]:
    """Declares a family, which users choose by its `word`, or by a frozen dataclass of `options`.

    On the command line it is always the word, and `flags`, which must be literals, are the options.
    """

    def declare(family: _Family) -> _Family:
        family.word, family.options, family.flags = word, options, flags or {}
        FAMILIES[word] = family
        return family

    return declare


def family_type(choice: object, option: str = "vcov") -> type[Family]:
    """The family that a value of `vcov=` or `wmatrix=` chooses. It raises if there is none."""
    for word, family in FAMILIES.items():
        if isinstance(choice, family.options or str) and (family.options or choice == word):
            return family
    families = sorted(FAMILIES.values(), key=lambda f: (bool(f.options), not f.is_unadjusted))
    known = [f"iv.{f.options.__name__}" if f.options else repr(f.word) for f in families]
    raise OptionError(f"{option}={choice!r} is not one of {', '.join(known[:-1])} or {known[-1]}.")


def family_of(choice: Choice, sample: Summable, journal: Journal, pilot: Series = None) -> Family:
    return family_type(choice)(sample, choice, journal, pilot)
