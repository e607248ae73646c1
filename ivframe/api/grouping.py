"""Runs an estimator once, or under `by=` once for each group."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import polars as pl

from ivframe.api.covariances import Covariances
from ivframe.api.group_warnings import warn_once
from ivframe.api.options import CommonOptions
from ivframe.api.running import doubts_about, running
from ivframe.arguments import names_in
from ivframe.engine import GroupSums, Request
from ivframe.engine.build.rounding import is_single_precision
from ivframe.engine.groups import Partition, one_group, with_group_sums
from ivframe.engine.groups.padding import OneAtATimeError
from ivframe.engine.moments.source import MomentSource, needs_rows
from ivframe.engine.prepare.uses import uses_of, with_uses
from ivframe.engine.scan.spec import SourceChangedError, check_rounded_key, source_changed
from ivframe.errors import DataError, EmptyError, IvframeError, OptionError, listing
from ivframe.estimators import Batcher
from ivframe.formula import falsely_exogenous
from ivframe.journal import Journal
from ivframe.report.groups import shared_facts
from ivframe.results import Fit
from ivframe.results.grouped import GroupedFit, Groups
from ivframe.results.live import Live
from ivframe.sources import ColumnType, Source, SparkSource, Workspace

_Fit = TypeVar("_Fit", bound=Fit)
_Key = tuple[Any, ...]
_Outcome = tuple[Fit | IvframeError, Journal]


def fitted(
    source: Source,
    request: Request,
    options: CommonOptions,
    chosen: Covariances,
    journal: Journal,
    solve: Callable[[Source, Journal], _Fit],
    batcher: Batcher | None = None,
    *,
    title: str,
) -> _Fit:
    """Under `by=` it is a `GroupedFit`, as the estimators' own signatures say."""

    def one(rows: Source, remarks: Journal) -> _Fit:
        with running(request, chosen, remarks):
            return solve(rows, remarks)

    if suspects := [term.label for model in request.models for term in falsely_exogenous(model)]:
        journal.warn(
            f"Taken as exogenous, though computed from an endogenous regressor: "
            f"{listing(suspects)}. That is rarely valid. Put such terms in the brackets too, as in "
            "[d + d:x ~ z + z:x]."
        )
    by = names_in("by", options.get("by"))
    if len(set(by)) < len(by) or (options.get("by") is not None and not by):
        raise OptionError("by= takes one or more columns, each once.")

    def fit(rows: Source) -> _Fit | GroupedFit[Fit]:
        if not by:
            return one(rows, journal)
        facts = shared_facts(title, request, chosen.vcov)
        doubts = doubts_about(request, chosen)
        return _Grouping(rows, request, by, one, doubts).fit(journal, batcher, facts)

    result = with_uses(source, uses_of(request, by), fit)
    journal.raise_warnings()
    return cast(_Fit, result)


class _Grouping:
    def __init__(
        self,
        source: Source,
        request: Request,
        by: list[str],
        one: Callable[[Source, Journal], Fit],
        doubts: list[str],
    ) -> None:
        """`doubts` are those that `one` would have of every group."""
        if isinstance(source, MomentSource):
            raise needs_rows("by=", "Make a moment table of each group.")
        self._source, self._request, self._by, self._one = source, request, by, one
        self._types: Mapping[str, ColumnType] = {}
        self._keyless, self._doubts = 0, doubts

    def fit(
        self, journal: Journal, batcher: Batcher | None, facts: Sequence[tuple[str, str]]
    ) -> GroupedFit[Fit]:
        groups = self._outcomes(journal, batcher)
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
        if isinstance(self._source, SparkSource):
            for number, fit in groups.fits.items():
                fit._live = cast(Live, _Refitted(fit, number, refit, journal.progress))
        return GroupedFit(groups, shown, order.to_series().to_list(), refit, journal, facts)

    def _outcomes(self, journal: Journal, batcher: Batcher | None) -> Groups:
        """What cannot be batched is fitted one group at a time, each with its own warnings."""
        groups = batcher and with_group_sums(
            self._source,
            self._request,
            self._by,
            journal,
            lambda sums: self._batched(sums, batcher),
        )
        results: dict[_Key, _Outcome] = {}
        if groups is None:
            keys, results = self._singly(self._source, None, journal)
            groups = Groups(keys)
        unbatched = sorted(set(range(groups.keys.height)) - set(groups.batched))
        if unbatched and not results:
            _, results = self._singly(self._source.reopened(), groups.keys[unbatched], journal)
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
            return {numbers[0]: self._one(one_group(self._source, wanted), journal)}
        _, found = self._singly(self._source.reopened(), wanted, journal)
        fits = (found.get(key, (None,))[0] for key in wanted.rows())
        return {n: fit for n, fit in zip(numbers, fits, strict=True) if isinstance(fit, Fit)}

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
        self, source: Source, only: pl.DataFrame | None, journal: Journal
    ) -> tuple[pl.DataFrame, dict[_Key, _Outcome]]:
        workspace, one, is_remote = Workspace(journal), self._one, isinstance(source, SparkSource)

        def outcome(rows: Source) -> _Outcome:
            remarks = Journal(within=None if is_remote else journal)
            try:
                fit = one(rows, remarks)
            except IvframeError as error:
                # Its traceback would keep the group's rows alive.
                error.__context__ = error.__cause__ = None
                return error.with_traceback(None), remarks
            fit._live = None if is_remote else fit._live
            return fit, remarks

        def work() -> list[tuple[pl.DataFrame, _Outcome]]:
            partition = Partition(source, self._request, self._by, workspace)
            found = partition.each(outcome, only)
            if only is None:
                self._types, self._keyless = partition.types, partition.keyless
            return found

        # A group of which where= leaves nothing is no group.
        found = [each for each in workspace.run(work) if not isinstance(each[1][0], EmptyError)]
        keys = pl.concat(key for key, _ in found) if found else pl.DataFrame()
        return keys, {key.row(0): result for key, result in found}


class _Refitted:
    """Stands for the live part of a fit made on an executor, which is made again when needed."""

    def __init__(
        self,
        fit: Fit,
        number: int,
        refit: Callable[[Sequence[int]], dict[int, Fit]],
        progress: bool | None,
    ) -> None:
        self._expected, self._number, self._refit = fit._coefficients, number, refit
        self.recipes: dict[str, pl.Expr] = {}
        self.progress = progress

    def __getattr__(self, name: str) -> Any:
        if name not in ("solved", "samples"):
            raise AttributeError(name)
        again = self._refit([self._number])[self._number]
        if not again._repeats(self._expected):
            raise source_changed()
        live = again._require_live("This")
        self.solved, self.samples = live.solved, live.samples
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
