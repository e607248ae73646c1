"""What the maketables package asks of a model."""

from abc import ABC, abstractmethod
from typing import Any

import polars as pl

from ivframe.saving import Record

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}
_STATISTICS = {"N": "nobs", "fvalue": "wald"}


class Tabulated(ABC):
    """The attributes through which the maketables library reads a fit."""

    _record: Record

    @abstractmethod
    def tidy(self) -> pl.DataFrame: ...

    @abstractmethod
    def glance(self) -> pl.DataFrame: ...

    @property
    def __maketables_coef_table__(self) -> Any:
        names = pl.Series(list(self._record.coefficients.names.positions), dtype=pl.String)
        table = self.tidy().select(*_COLUMNS, Coefficient=names)
        frame = table.rename(_COLUMNS).to_pandas().set_index("Coefficient")
        # maketables adds stars to formatted numbers, and an empty column of floats stays one.
        return frame if table.height else frame.astype(object)

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.heading.dependent or ", ".join(e.name for e in self._record.equations)

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return {"vcov_type": self._record.heading.standard_errors}

    def __maketables_stat__(self, key: str) -> object:
        if key == "se_type":
            return self._record.heading.standard_errors
        column = self.glance().get_column(_STATISTICS.get(key, key), default=None)
        return column[0] if column is not None and column.n_unique() == 1 else None
