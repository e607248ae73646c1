"""Runs an estimator once, or under `by=` once for each group."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any, TypeVar, cast

import numpy as np
import polars as pl

from ivframe.api.running import running
from ivframe.engine import GroupSums, Request
from ivframe.engine.groups import Partition, one_group, with_group_sums
from ivframe.engine.moments.source import MomentSource, needs_rows
from ivframe.engine.sums import source_changed
from ivframe.errors import DataError, EmptyError, IvframeError, OptionError, counted, listing
from ivframe.estimators import Batch
from ivframe.journal import Journal
from ivframe.options import CommonOptions, Covariances, names_in
from ivframe.results import Fit
from ivframe.results.grouped import GroupedFit, Groups
from ivframe.sources import ColumnType, Source, Workspace

_Fit = TypeVar("_Fit", bound=Fit)
_Key = tuple[Any, ...]
_Batcher = Callable[[GroupSums], Batch]

_KINDS_OF_WARNING = 5
_COUNT = re.compile(r"(?<![\w'\[])\d[\d,.]*( rows?| clusters?)?")


def fitted(
    source: Source,
    request: Request,
    options: CommonOptions,
    chosen: Covariances,
    journal: Journal,
    solve: Callable[[Source, Journal], _Fit],
    batcher: _Batcher | None = None,
) -> _Fit:
    """Under `by=` it is a `GroupedFit`, as the estimators' own signatures say."""

    def one(rows: Source, remarks: Journal) -> _Fit:
        with running(request, chosen, remarks):
            return solve(rows, remarks)

    by = names_in("by", options.get("by"))
    if len(set(by)) < len(by) or (options.get("by") is not None and not by):
        raise OptionError("by= takes one or more columns, each once.")
    result = (
        _Grouping(source, request, by, one).fit(journal, batcher, str(chosen.vcov))
        if by
        else one(source, journal)
    )
    journal.raise_warnings()
    return cast(_Fit, result)


class _Grouping:
    def __init__(
        self, source: Source, request: Request, by: list[str], one: Callable[[Source, Journal], Fit]
    ) -> None:
        if isinstance(source, MomentSource):
            raise needs_rows("by=", "Make a moment table of each group.")
        self._source, self._request, self._by, self._one = source, request, by, one
        self._types: Mapping[str, ColumnType] = {}
        self._keyless = 0

    def fit(self, journal: Journal, batcher: _Batcher | None, vcov: str) -> GroupedFit[Fit]:
        """What cannot be batched is fitted one group at a time."""
        groups = batcher and with_group_sums(
            self._source,
            self._request,
            self._by,
            journal,
            lambda sums: self._batched(sums, batcher),
        )
        results: dict[_Key, tuple[Fit | IvframeError, Journal]] = {}
        if groups is None:
            keys, results = self._singly(self._source, None, journal)
            groups = Groups(keys)
        elif rest := sorted(set(range(groups.keys.height)) - set(groups.batched)):
            _, results = self._singly(self._source.reopened(), groups.keys[rest], journal)

        if len(set(groups.keys.iter_rows())) < groups.keys.height:
            raise DataError(
                "Some times in by= differ only in their nanoseconds. Make them integers."
            )
        remarks, unbatched = (
            dict[int, Journal](),
            set(range(groups.keys.height)) - set(groups.batched),
        )
        for number, key in enumerate(groups.keys.iter_rows()):
            if number in unbatched:
                if key not in results:
                    raise source_changed()
                result, remarks[number] = results[key]
                if isinstance(result, IvframeError):
                    groups.errors[number] = result
                else:
                    groups.fits[number] = result
        if not (groups.fits or groups.batched):
            for error in groups.errors.values():
                error.args = (f"No group can be fitted. In the first: {error}",)
                raise error
            raise DataError(f"No rows are left in any group of {listing(self._by)}.")
        shown = _as_given(groups.keys, self._types)
        self._warn(groups, shown, remarks, journal)
        order = shown.select(pl.arg_sort_by([pl.nth(i).alias(str(i)) for i in range(shown.width)]))

        def refit(numbers: Sequence[int]) -> dict[int, Fit]:
            wanted, again = groups.keys[list(numbers)], Journal(journal.progress)
            if len(numbers) == 1:
                return {numbers[0]: self._one(one_group(self._source, wanted), again)}
            _, found = self._singly(self._source.reopened(), wanted, again)
            pairs = (
                (n, found.get(key, (None,))[0])
                for n, key in zip(numbers, wanted.rows(), strict=True)
            )
            return {number: fit for number, fit in pairs if isinstance(fit, Fit)}

        outcomes = dict.fromkeys(model.dependent.label for model in self._request.models)
        facts = [("Dependent variable", ", ".join(outcomes)), ("Standard errors", vcov)]
        return GroupedFit(groups, shown, order.to_series().to_list(), refit, journal, facts)

    def _batched(self, sums: GroupSums, batcher: _Batcher) -> Groups:
        batch = batcher(sums)
        self._types, self._keyless = sums.types, sums.keyless
        numbers = np.flatnonzero(batch.regular).tolist()
        return Groups(sums.keys, batch=batch if numbers else None, batched=numbers)

    def _singly(
        self, source: Source, only: pl.DataFrame | None, journal: Journal
    ) -> tuple[pl.DataFrame, dict[_Key, tuple[Fit | IvframeError, Journal]]]:
        workspace, keys = Workspace(journal), list[pl.DataFrame]()
        results: dict[_Key, tuple[Fit | IvframeError, Journal]] = {}

        def work() -> None:
            partition = Partition(source, self._request, self._by, workspace)
            for key, rows in workspace.cleanup.enter_context(closing(partition.groups(only))):
                remarks = Journal(within=journal)
                try:
                    results[key.row(0)] = self._one(rows, remarks), remarks
                except EmptyError:
                    continue  # where= leaves no such group
                except IvframeError as error:
                    # Its traceback would keep the group's rows alive.
                    error.__context__ = error.__cause__ = None
                    results[key.row(0)] = error.with_traceback(None), remarks
                keys.append(key)
            if only is None:
                self._types, self._keyless = partition.types, partition.keyless

        workspace.run(work)
        return pl.concat(keys) if keys else pl.DataFrame(), results

    def _warn(
        self, groups: Groups, keys: pl.DataFrame, remarks: Mapping[int, Journal], journal: Journal
    ) -> None:
        """All that there is to say, in one warning."""

        def among(numbers: Sequence[int]) -> str:
            rows = keys[list(numbers)]
            named = listing(
                rows.rows() if keys.width > 1 else map(_plain, rows.to_series()), most=3
            )
            return f"{len(numbers):,} of {counted(keys.height, 'group')} ({named})"

        kinds: dict[str, tuple[str, list[int]]] = {}
        for number, own in remarks.items():
            for message in own.warnings if number in groups.fits else ():
                kinds.setdefault(_COUNT.sub("", message), (message, []))[1].append(number)
        said, journal.warnings = journal.warnings, []
        journal.notes = [note for note in journal.notes if note not in said]
        if self._keyless:
            said.append(f"Dropped {counted(self._keyless, 'row')} with no value in by=.")
        if groups.errors:
            said.append(f"{among(list(groups.errors))} could not be fitted: see glance()['error'].")
        commonest = sorted(kinds.values(), key=lambda kind: -len(kind[1]))
        said += [
            f"In {among(numbers)}: {first}" for first, numbers in commonest[:_KINDS_OF_WARNING]
        ]
        if len(kinds) > _KINDS_OF_WARNING:
            said.append("Other warnings are under each group's own table.")
        if said:
            journal.warn(" ".join(said))


def _plain(value: object) -> object:
    return value if isinstance(value, str | int | float) else str(value)


def _as_given(keys: pl.DataFrame, types: Mapping[str, ColumnType]) -> pl.DataFrame:
    """With the Booleans and Enums that the engine read as integers and text."""

    def restored(key: pl.Series) -> pl.Series:
        declared = types[key.name]
        if declared.order:
            return key.cast(pl.Enum(declared.order))
        return key.cast(pl.Boolean) if declared.name.lower() == "boolean" else key

    return pl.DataFrame(list(map(restored, keys)))
