"""Runs an estimator once for each group of `by=`."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import polars as pl

from ivframe.api.fitter import Fitter, fit_alone
from ivframe.engine import Backend, Capability, GroupSums
from ivframe.engine.backends.row_backend import RowBackend, with_rows
from ivframe.engine.build.rounding import is_single_precision
from ivframe.engine.groups.padding import OneAtATimeError
from ivframe.engine.groups.sums import with_group_sums
from ivframe.engine.scan.results import SourceChangedError, check_rounded_key, source_changed
from ivframe.errors import DataError, EmptyError, IvframeError, counted, listing
from ivframe.estimators import Batcher
from ivframe.journal import Journal
from ivframe.report.groups import shared_facts
from ivframe.results import Fit
from ivframe.results.grouped import GroupedFit, Groups
from ivframe.results.live import Live
from ivframe.sources import ColumnType, Source, Workspace

_Key = tuple[Any, ...]
_FitOrError = tuple[Fit | IvframeError, Journal]
_KINDS_OF_WARNING = 5
_COUNT = re.compile(r"(?<![\w'\[])\d[\d,.]*( rows?| clusters?)?")


def fit_by_group(
    fitter: Fitter[Any], backend: Backend, by: list[str], journal: Journal
) -> GroupedFit[Fit]:
    """One fit for each group: stacked where that can be done, and else one at a time."""
    rows = with_rows(backend, Capability.GROUPS, "by=")
    return _FitsByGroup(fitter, rows, by).fit(journal)


class _FitsByGroup:
    """The fits of one call's groups, and the means to make any of them again."""

    def __init__(self, fitter: Fitter[Fit], backend: RowBackend[Any], by: list[str]) -> None:
        self._fitter, self._backend, self._by = fitter, backend, by
        self._one = partial(fit_alone, fitter, backend.request)
        self._is_remote = Capability.LOCAL_ROWS not in backend.capabilities
        self._types: Mapping[str, ColumnType] = {}
        self._keyless, self._doubts = 0, fitter.doubts(backend.request)

    def fit(self, journal: Journal) -> GroupedFit[Fit]:
        fitter, request = self._fitter, self._backend.request
        groups = self._outcomes(journal, fitter.batcher())
        facts = shared_facts(fitter.title(request), request, fitter.covariances.in_words())
        if not (groups.fits or groups.batched):
            for error in groups.errors.values():
                error.args = (f"No group can be fitted. In the first: {error}",)
                raise error
            raise DataError(f"No rows are left in any group of {listing(self._by)}.")
        for key in groups.keys:
            if self._types[key.name].is_rounded:
                check_rounded_key(key.name, key.abs().max())
        shown = _as_given(groups.keys, self._types)
        warn_once(groups, shown, self._keyless, journal)
        order = shown.select(pl.arg_sort_by([pl.nth(i).alias(str(i)) for i in range(shown.width)]))
        refit = partial(self._refit, groups.keys, journal.progress)
        if self._is_remote:
            for number, fit in groups.fits.items():
                fit._live = cast(Live, _Refitted(fit, number, refit, journal.progress))
        return GroupedFit(groups, shown, order.to_series().to_list(), refit, journal, facts)

    def _outcomes(self, journal: Journal, batcher: Batcher | None) -> Groups:
        """What cannot be batched is fitted one group at a time, each with its own warnings."""
        groups = batcher and with_group_sums(
            self._backend,
            self._by,
            journal,
            lambda sums: self._batched(sums, batcher),
        )
        results: dict[_Key, _FitOrError] = {}
        if groups is None:
            keys, results = self._singly(self._backend, None, journal)
            groups = Groups(keys)
        unbatched = sorted(set(range(groups.keys.height)) - set(groups.batched))
        if unbatched and not results:
            _, results = self._singly(self._reopened(), groups.keys[unbatched], journal)
        keys_by_number = groups.keys.rows()
        groups.warnings = dict.fromkeys(groups.batched if self._doubts else (), self._doubts)
        for number, warning in groups.batch.warnings.items() if groups.batch else ():
            groups.warnings[number] = [*self._doubts, warning]
        if len(set(keys_by_number)) < groups.keys.height:
            raise DataError(
                "Some times in by= differ only in their nanoseconds. Make them integers."
            )
        for number in unbatched:
            if keys_by_number[number] not in results:
                raise source_changed()
            result, own = results[keys_by_number[number]]
            if isinstance(result, IvframeError):
                groups.errors[number] = result
            else:
                groups.fits[number], groups.warnings[number] = result, own.warnings
        return groups

    def _refit(
        self, keys: pl.DataFrame, progress: bool | None, numbers: Sequence[int]
    ) -> dict[int, Fit]:
        wanted, journal = keys[list(numbers)], Journal(progress)
        if len(numbers) == 1:
            return {numbers[0]: self._one(self._reopened().group(wanted), journal)}
        _, found = self._singly(self._reopened(), wanted, journal)
        fits = (found.get(key, (None,))[0] for key in wanted.rows())
        return {n: fit for n, fit in zip(numbers, fits, strict=True) if isinstance(fit, Fit)}

    def _reopened(self) -> RowBackend[Any]:
        return type(self._backend)(self._backend.source.reopened(), self._backend.request)

    def _batched(self, sums: GroupSums, batcher: Batcher) -> Groups:
        try:
            batch = batcher(sums)
        except SourceChangedError:
            # Sums in single precision differ between scans. Groups fitted singly are read once.
            if any(map(is_single_precision, sums.types.values())):
                raise OneAtATimeError from None
            raise
        self._types, self._keyless = sums.types, sums.keyless
        numbers = np.flatnonzero(batch.regular).tolist()
        return Groups(sums.keys, batch=batch if numbers else None, batched=numbers)

    def _singly(
        self, backend: RowBackend[Any], only: pl.DataFrame | None, journal: Journal
    ) -> tuple[pl.DataFrame, dict[_Key, _FitOrError]]:
        workspace, one, is_remote = Workspace(journal), self._one, self._is_remote

        def outcome(rows: Source) -> _FitOrError:
            remarks = Journal(within=None if is_remote else journal)
            try:
                fit = one(rows, remarks)
            except IvframeError as error:
                # Its traceback would keep the group's rows alive.
                error.__context__ = error.__cause__ = None
                return error.with_traceback(None), remarks
            fit._live = None if is_remote else fit._live
            return fit, remarks

        def work() -> list[tuple[pl.DataFrame, _FitOrError]]:
            partition = backend.partition(self._by, workspace)
            found = partition.each(outcome, only)
            if only is None:
                self._types, self._keyless = partition.types, partition.keyless
            return found

        # A group of which where= leaves nothing is no group.
        found = [each for each in workspace.run(work) if not isinstance(each[1][0], EmptyError)]
        keys = pl.concat(key for key, _ in found) if found else pl.DataFrame()
        return keys, {key.row(0): result for key, result in found}


class _Refitted:
    """A stand-in for the live part of a fit made on an executor, to be made again if needed."""

    def __init__(
        self,
        fit: Fit,
        number: int,
        refit: Callable[[Sequence[int]], dict[int, Fit]],
        progress: bool | None,
    ) -> None:
        self._expected, self._number, self._refit = fit._coefficients, number, refit
        self.recipes: dict[str, pl.Expr] = {}
        self.journal = Journal(progress)

    def __getattr__(self, name: str) -> Any:
        if name not in ("solved", "samples", "source"):
            raise AttributeError(name)
        again = self._refit([self._number])[self._number]
        if not again._repeats(self._expected):
            raise source_changed()
        live = again._require_live("This")
        self.solved, self.samples, self.source = live.solved, live.samples, live.source
        return getattr(self, name)

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()


def _as_given(keys: pl.DataFrame, types: Mapping[str, ColumnType]) -> pl.DataFrame:
    """With the Booleans and Enums that the engine read as integers and text."""

    def restored(key: pl.Series) -> pl.Series:
        declared = types[key.name]
        if declared.order:
            return key.cast(pl.Enum(declared.order))
        return key.cast(pl.Boolean) if declared.name.lower() == "boolean" else key

    return pl.DataFrame(list(map(restored, keys)))


def warn_once(groups: Groups, keys: pl.DataFrame, keyless: int, journal: Journal) -> None:
    def among(numbers: Sequence[int]) -> str:
        rows = keys[list(numbers)]
        named = listing(rows.rows() if keys.width > 1 else map(_plain, rows.to_series()), most=3)
        return f"{len(numbers):,} of {counted(keys.height, 'group')} ({named})"

    kinds: dict[str, tuple[str, list[int]]] = {}
    for number, own in groups.warnings.items():
        for message in own:
            kinds.setdefault(_COUNT.sub("", message), (message, []))[1].append(number)
    said, journal.warnings = journal.warnings, []
    journal.notes = [note for note in journal.notes if note not in said]
    if keyless:
        said.append(f"Dropped {counted(keyless, 'row')} with no value in by=.")
    if groups.errors:
        said.append(f"{among(list(groups.errors))} could not be fitted: see glance()['error'].")
    commonest = sorted(kinds.values(), key=lambda kind: -len(kind[1]))
    said += [f"In {among(numbers)}: {first}" for first, numbers in commonest[:_KINDS_OF_WARNING]]
    if len(kinds) > _KINDS_OF_WARNING:
        said.append("Other warnings are under each group's own table, and in --format json.")
    if said:
        journal.warn(" ".join(said))


def _plain(value: object) -> object:
    return value if isinstance(value, str | int | float) else str(value)
