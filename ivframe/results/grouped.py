"""The object that an estimator returns under `by=`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeVar

import numpy as np
import polars as pl

from ivframe.engine.scan.results import source_changed
from ivframe.errors import DataError, IvframeError, NotApplicableError
from ivframe.estimators import Batch
from ivframe.journal import Journal
from ivframe.report import cells, frames, plots
from ivframe.report.explain import explanation
from ivframe.report.groups import group_label, groups_page, with_full_names
from ivframe.report.printout import Report, report
from ivframe.results.absent import AbsentError
from ivframe.results.fit import Fit
from ivframe.results.linear import LinearFit
from ivframe.results.printed import Printed
from ivframe.results.system import SystemFit
from ivframe.saving import EstimatorCall

_Fit = TypeVar("_Fit", bound=Fit, covariant=True)
_NUMBER = "\0group"
# Up to this many batched fits are made whole one at a time, and then all are in one scan.
_FETCHED_SINGLY = 5


@dataclass
class Groups:
    """The fits of `by=`, and the errors of the groups that have none.

    `keys` has a row for each group, and the rest go by those rows' numbers. The groups in `batched`
    have their tables in `batch`, and a fit only once it is asked for.
    """

    keys: pl.DataFrame
    fits: dict[int, Any] = field(default_factory=dict)
    errors: dict[int, IvframeError] = field(default_factory=dict)
    batch: Batch | None = None
    batched: Sequence[int] = ()
    warnings: dict[int, list[str]] = field(default_factory=dict)


class GroupedFit(Printed, Mapping[Any, _Fit], Generic[_Fit]):
    """One fit for each group, by its key: a value, or under several columns a tuple.

    A group that could not be fitted has its reason in `glance()`, and is no key.
    """

    def __init__(
        self,
        groups: Groups,
        shown_keys: pl.DataFrame,
        order: Sequence[int],
        refit: Callable[[Sequence[int]], dict[int, Any]],
        journal: Journal,
        facts: Sequence[tuple[str, str]],
        /,
    ) -> None:
        self._facts = facts
        self._groups, self._keys, self._refit, self._journal = groups, shown_keys, refit, journal
        self._order, self._fetched = list(order), 0
        self._rows = {number: row for row, number in enumerate(groups.batched)}
        keys = shown_keys.rows() if shown_keys.width > 1 else shown_keys.to_series().to_list()
        self._numbers = {keys[number]: number for number in order}
        self._call: EstimatorCall | None = None

    def __getitem__(self, key: Any) -> _Fit:
        number, groups = self._numbers[self._unwrapped(key)], self._groups
        if number in groups.errors:
            raise _FailedGroupError(
                f"The group {key!r} could not be fitted. {groups.errors[number]}"
            )
        if number not in groups.fits:
            self._fetched += 1
            rest = [each for each in groups.batched if each not in groups.fits]
            found = self._refit([number] if self._fetched <= _FETCHED_SINGLY else rest)
            if number not in found or not all(self._agrees(*each) for each in found.items()):
                raise source_changed()
            groups.fits |= found
        fit: _Fit = groups.fits[number]
        if self._call:
            fit._remember(self._call)
        return fit

    def __iter__(self) -> Iterator[Any]:
        return (key for key, number in self._numbers.items() if number not in self._groups.errors)

    def __len__(self) -> int:
        return len(self._numbers) - len(self._groups.errors)

    def __contains__(self, key: object) -> bool:
        number = self._numbers.get(self._unwrapped(key))
        return number is not None and number not in self._groups.errors

    __hash__, __eq__ = object.__hash__, object.__eq__

    def __getstate__(self) -> dict[str, Any]:
        """As with one fit, the source is left behind."""
        return {**vars(self), "_refit": _without_source}

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """The group columns, and then each fit's `tidy()`."""
        parts = self._of_single_fits(lambda fit: fit.tidy(level))
        if batch := self._groups.batch:
            width, count = len(batch.terms), len(batch.statistics)
            df = np.repeat([each[0].df_resid for each in batch.statistics], width)
            numbers = frames.inference_frame(
                batch.values.ravel(), batch.errors.ravel(), df if batch.small else None, level
            )
            numbers.insert_column(0, pl.Series("term", batch.terms * count, pl.String))
            if batch.equations:
                numbers.insert_column(0, pl.Series("equation", batch.equations * count))
            parts.append(_numbered(numbers, np.repeat(self._groups.batched, width)))
        return self._keyed(parts)

    def glance(self) -> pl.DataFrame:
        """The group columns, each fit's `glance()`, and `error`: why there is none, or null."""
        groups, parts = self._groups, self._of_single_fits(lambda fit: fit.glance())
        if batch := groups.batch:
            rows = frames.glance_frame([each for group in batch.statistics for each in group])
            if equations := list(dict.fromkeys(batch.equations)):
                rows.insert_column(0, pl.Series("equation", equations * len(batch.statistics)))
            parts.append(_numbered(rows, np.repeat(groups.batched, len(equations) or 1)))
        reasons = pl.Series("error", list(map(str, groups.errors.values())), pl.String)
        return self._keyed([*parts, _numbered(reasons.to_frame(), list(groups.errors))])

    def summary(self, level: float = 0.95) -> Report:
        """The first groups' coefficients."""
        tidy, batch, first = self.tidy(level), self._groups.batch, self._first
        is_small = batch.small if batch else first and first._coefficients.df
        header = cells.coefficient_header(1 if is_small else None, level)
        counts, notes = (len(self), len(self._numbers)), self._journal.notes
        return report(
            groups_page(tidy, self._keys.columns, self._facts, counts, header, notes), tidy
        )

    def plot(self, level: float = 0.95) -> plots.Chart:
        """A panel for each slope, with every group's estimate and confidence interval."""
        tidy, by = self.tidy(level), self._keys.columns
        labels = pl.Series("group", [group_label(by, key) for key in tidy[:, : len(by)].rows()])
        rows = tidy[:, len(by) :].with_columns(labels)
        rows = rows.filter(self._first._is_main) if self._first else rows
        return plots.by_group(with_full_names(plots.slopes(rows)), level)

    def explain(self) -> Report:
        """Each scan of the source. A group's own fit explains what was done with its rows."""
        return explanation(self._journal.scans, (), is_kept=False)

    if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

        def __getattr__(self, name: str) -> object:
            if not name.startswith("_") and hasattr(self._kind, name):
                raise AbsentError(f"{name} belongs to one group's fit, as in fits[key].{name}.")
            return object.__getattribute__(self, name)

    @property
    def _first(self) -> Fit | None:
        """Any whole fit that has been made. Batched groups may have none."""
        return next(iter(self._groups.fits.values()), None)

    @property
    def _kind(self) -> type[Fit]:
        if batch := self._groups.batch:
            return SystemFit if batch.equations else LinearFit
        return type(self._first) if self._first else LinearFit

    @property
    def _remarks(self) -> Sequence[str]:
        return self._journal.notes

    def _omitted_by_group(self) -> pl.DataFrame:
        """The group columns and each `term` that was omitted. Batched groups have none."""
        return self._listed("term", {n: fit.omitted for n, fit in self._groups.fits.items()})

    def _warnings_by_group(self) -> pl.DataFrame:
        """The group columns and each `warning`, of which the one that is raised sums up a few."""
        return self._listed("warning", self._groups.warnings)

    def _listed(self, name: str, texts: Mapping[int, Sequence[str]]) -> pl.DataFrame:
        column = pl.Series(name, [text for own in texts.values() for text in own], pl.String)
        numbers = [number for number, own in texts.items() for _ in own]
        return self._keyed([_numbered(column.to_frame(), numbers)])

    def _remember(self, call: EstimatorCall) -> None:
        self._call = call

    def _unwrapped(self, key: object) -> object:
        """polars' own `group_by` gives one column's key in a tuple."""
        return key[0] if isinstance(key, tuple) and len(key) == self._keys.width == 1 else key

    def _agrees(self, number: int, fit: Fit) -> bool:
        batch, row, found = self._groups.batch, self._rows[number], fit._coefficients
        assert batch
        return found.agrees_with(batch.values[row], batch.errors[row])

    def _of_single_fits(self, table: Callable[[Fit], pl.DataFrame]) -> list[pl.DataFrame]:
        tables = {n: table(fit) for n, fit in self._groups.fits.items() if n not in self._rows}
        numbers = np.repeat(list(tables), [each.height for each in tables.values()])
        return [_numbered(pl.concat(tables.values()), numbers)] if tables else []

    def _keyed(self, parts: list[pl.DataFrame]) -> pl.DataFrame:
        every = pl.concat(parts, how="diagonal")
        numbers = every.drop_in_place(_NUMBER).to_numpy()
        ranks = np.zeros(self._keys.height, np.int64)
        ranks[self._order] = np.arange(len(self._order))
        keys = self._keys.rename(lambda name: frames.free_name(name, every.columns))
        return keys[numbers].hstack(every)[np.argsort(ranks[numbers], kind="stable")]


class _FailedGroupError(NotApplicableError, KeyError):
    """The error for a group that could not be fitted."""

    __str__ = NotApplicableError.__str__


def _without_source(numbers: Sequence[int]) -> NoReturn:
    raise DataError(
        "This group's own fit needs a scan of the data, and a pickled or copied result has no "
        "source. Use tidy() and glance(), or pickle dict(result)."
    )


def _numbered(frame: pl.DataFrame, numbers: Any) -> pl.DataFrame:
    return frame.hstack([pl.Series(_NUMBER, numbers, pl.Int64)])
