"""A stratified sample of clusters (Binder 1983).

S adds up, over the strata, (1 - f) n / (n - 1) times the squares of the PSU totals about their
mean, where the stratum has n PSUs, a share f of its population's.
"""

import math
from dataclasses import dataclass

from ivframe.covariance.family import Family, MomentCovariance
from ivframe.engine import STRATA, Grouping, Product, Summable, SurveyColumns
from ivframe.errors import OptionError, counted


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


class SurveyFamily(Family):
    def __init__(self, sample: Summable, choice: Survey) -> None:
        super().__init__(sample)
        strata = sample.strata
        assert strata
        self._n_psus, count = sum(strata.psus.values()), len(strata.psus)
        self.description = (
            f"survey design, {count:,} {'stratum' if count == 1 else 'strata'}, "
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

    def estimate(self, *moments: Product, center: bool = False, purpose: str) -> MomentCovariance:
        psus, strata = (
            self._sample.outer(moments, grouping, center=center, purpose=f"{purpose}, by {unit}")
            for (_, grouping), unit in zip(self.groupings, ("PSU", "stratum"), strict=True)
        )
        return self._counting_effects(psus.matrix - strata.matrix, (self._n_psus,), self._psus)
