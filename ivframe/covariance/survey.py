"""A stratified sample of clusters (Binder 1983).

S adds up, over the strata, (1 - f) n / (n - 1) times the squares of the PSU totals about their
mean, where the stratum has n PSUs, a share f of its population's.
"""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

from ivframe.covariance.family import Family, MomentCovariance, Series, covariance
from ivframe.engine import STRATA, Grouping, OuterSum, Request, Summable, SurveyColumns
from ivframe.errors import OptionError, counted
from ivframe.journal import Journal


@dataclass(frozen=True)
class Survey(SurveyColumns):
    """Design-based covariance. Give the sampling weights as `weights=`.

    Args:
        psu: the column of primary sampling units, numbered within strata or not. Without it
            each row is one.
        strata: the column of strata.
        fpc: a column with each stratum's sampled share of PSUs, or above 1 their population count.
    """

    def __post_init__(self) -> None:
        for option, name in vars(self).items():
            if not isinstance(name, str | None) or name == "":
                raise OptionError(f"{option}= takes the name of a column, not {name!r}.")


@covariance(
    word="survey",
    options=Survey,
    flags={
        "psu": ("text", "for survey: the primary sampling units"),
        "strata": ("text", "for survey: the strata"),
        "fpc": ("text", "for survey: the share of PSUs sampled, or their population"),
    },
)
class SurveyFamily(Family):
    """The covariance of moments under a survey's design."""

    title = "survey design"

    def __init__(
        self, sample: Summable, choice: Survey, journal: Journal, pilot: Series = None
    ) -> None:
        super().__init__(sample, choice, journal)
        strata = sample.origin.strata
        assert strata
        self._n_psus, count = sum(strata.psus.values()), len(strata.psus)
        self.description = (
            f"{self.title}, {count:,} {'stratum' if count == 1 else 'strata'}, "
            f"{counted(self._n_psus, 'PSU')}{', finite population' if choice.fpc else ''}"
        )
        self._psus = [[choice.psu, choice.strata or choice.psu]] if choice.psu else []
        psus = strata.psus.items()
        within = {h: math.sqrt((1 - strata.fractions[h]) * n / max(n - 1, 1)) for h, n in psus}
        between = {h: within[h] / math.sqrt(n) for h, n in psus}
        self.groupings = [
            (1, Grouping((STRATA, choice.psu) if choice.psu else (), by_stratum=within)),
            (-1, Grouping((STRATA,), by_stratum=between)),
        ]

    @classmethod
    def in_words(cls, choice: Survey) -> str:
        return cls.title

    @classmethod
    def with_columns(cls, choice: Survey, request: Request, columns: Container[str]) -> Request:
        return replace(request, survey=choice)

    def combined(self, sums: Sequence[OuterSum]) -> MomentCovariance:
        return self._counting_effects(self._signed_total(sums), (self._n_psus,), self._psus)
