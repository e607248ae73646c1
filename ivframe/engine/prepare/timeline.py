"""Places rows in time: checks the time column, numbers the periods and takes the lags."""

from dataclasses import dataclass, replace

from ivframe.engine.expressions.templates import nested, render
from ivframe.engine.expressions.to_sql import to_sql
from ivframe.engine.expressions.typecheck import TypeChecker
from ivframe.engine.prepare.time_steps import TimeStep, parse_step
from ivframe.engine.request import Request
from ivframe.errors import DataError, counted
from ivframe.formula import Column
from ivframe.sources import Kind, SqlTable

TICKS = {
    "number": "TRY_CAST({time} AS BIGINT)",
    "observed": "dense_rank() OVER (ORDER BY {time} ASC)",
    "month": "year({clock}) * 12 + month({clock})",
    "day": "CAST({clock} AS DATE) - DATE '1970-01-01'",
    "microsecond": "epoch_us({time})",
}
_NO_PANEL = "CAST(NULL AS INTEGER)"


@dataclass(frozen=True)
class _Gaps:
    """The one row of `time_gaps.sql`."""

    first_tick: int | None
    step: int | None
    least_gap: int | None
    n_gaps: int | None
    fractional: str | None
    off_step: str | None
    tied: int | None


class Timeline:
    """The source's rows with a `period` column, and a column for each lag in the request."""

    def __init__(self, table: SqlTable, request: Request, time: str, checker: TypeChecker) -> None:
        self._database = table.database
        self._request = request
        self._checker = checker
        self._name = time
        self._kind = checker.types[time].kind
        self._time = to_sql(checker.key(Column(time))[0])
        self._clock = to_sql(checker.wall_clock(Column(time)))
        self._moment = self._clock if self._kind is Kind.DATETIME else self._time
        self._follows_units = bool(request.lags()) or request.within_panel
        self._panel = request.panel and to_sql(checker.key(Column(request.panel))[0])
        self._rows = table.query

    def query(self) -> tuple[str, TimeStep]:
        """Check the times, and give the query for the rows and the step between periods."""
        self._rows = self._database.keep(self._rows, "columns in use, to go by time")
        step = self._step()
        ticked = render(
            "ticks",
            rows=nested(self._rows),
            dated=self._dated(),
            tick=TICKS[step.unit].format(time=self._time, clock=self._clock),
        )
        gaps = self._gaps(ticked, step)
        self._check(ticked, gaps, replace(step, count=gaps.step), inferred=step.count is None)
        lags = self._request.lags()
        shifts = dict.fromkeys(column.shift for column in lags)
        query = render(
            "periods",
            ticked=nested(ticked),
            first_tick=gaps.first_tick,
            step=gaps.step,
            lags="".join(f", {self._lag(column)}" for column in lags),
            joins="".join(f"\n{self._join(shift)}" for shift in shifts),
        )
        if lags or step.unit == "observed":
            query = self._database.keep(query, "periods and lags")
        return query, replace(step, count=gaps.step)

    def _step(self) -> TimeStep:
        if stray := self._checker.types[self._name].stray:
            raise DataError(f"The time column {self._name!r} {stray}.")
        if self._request.time_step is None and self._kind.is_temporal:
            return self._inferred_unit()
        step = parse_step(self._request.time_step or 1)
        fits = self._kind.is_numeric if step.unit == "number" else self._kind.is_temporal
        if not fits and step.unit != "observed":
            takes = "Convert it to integers or dates, or, if it sorts in time order, give"
            if self._kind.is_numeric or self._kind.is_temporal:
                takes = f"Give {'an integer' if self._kind.is_numeric else 'a duration'}, or"
            raise DataError(
                f"The time column {self._name!r} has type {self._checker.types[self._name].name}, "
                f"which cannot step by {step}. {takes} time_step='observed'."
            )
        order = self._checker.types[self._name].order
        if order is not None and list(order) != sorted(order):
            raise DataError(
                f"The time column {self._name!r} is an Enum. Use its codes, as integers, instead."
            )
        return step

    def _inferred_unit(self) -> TimeStep:
        with self._database.journal.scan("unit of time", "sql"):
            sql = render("time_pattern", rows=nested(self._rows), clock=self._clock)
            ((daily, monthly),) = self._database.fetch(sql)
        return TimeStep("microsecond" if not daily else "month" if monthly else "day", None)

    def _dated(self) -> str:
        def known(name: str, key: str) -> str:
            kind = self._checker.types[name].kind
            if kind.is_temporal:  # cast, so that a translation of the SQL can tell it from a double
                return f"isfinite({to_sql(self._checker.wall_clock(Column(name)))})"
            return f"isfinite({key})" if kind is Kind.FLOAT else f"{key} IS NOT NULL"

        conditions = [known(self._name, self._time)]
        if self._request.panel and self._panel:
            conditions.append(known(self._request.panel, self._panel))
        return " AND ".join(conditions)

    def _gaps(self, ticked: str, step: TimeStep) -> _Gaps:
        is_rounded = self._kind is Kind.FLOAT and step.unit == "number"
        by_panel = self._follows_units and self._panel
        sql = render(
            "time_gaps",
            ticked=nested(ticked),
            distinct="" if self._follows_units else "DISTINCT",
            panel=by_panel or _NO_PANEL,
            time=self._moment,
            fractional="tick <> moment" if is_rounded else "false",
            partition="PARTITION BY panel" if by_panel else "",
            step=step.count or "NULL",
        )
        with self._database.journal.scan("steps of time", "sql"):
            return _Gaps(*self._database.fetch(sql)[0])

    def _check_repeats(self, ticked: str) -> None:
        request, counted_rows = self._request, "true"
        # Lags read every row. Otherwise only the rows that `where=` keeps must not repeat.
        if request.where is not None and not request.lags():
            counted_rows = f"({to_sql(self._checker.condition(request.where))})"
        sql = render(
            "time_repeats",
            ticked=nested(ticked),
            panel=self._panel or _NO_PANEL,
            time=self._moment,
            counted=counted_rows,
        )
        with self._database.journal.scan("repeated times", "sql"):
            repeats = self._database.fetch(sql)
        for time, unit in repeats:
            where = f" where {request.panel!r} is {unit}" if request.panel else ""
            way_out = "Remove the duplicates" if request.panel else "For panel data, give panel="
            finer = ", or give a finer time_step=" if self._kind.is_temporal else ""
            raise DataError(
                f"The time column {self._name!r} repeats the period {time}{where}. "
                f"{way_out}{finer}."
            )

    def _check(self, ticked: str, gaps: _Gaps, step: TimeStep, inferred: bool) -> None:
        name, panel = self._name, self._request.panel
        if gaps.first_tick is None:
            raise DataError(f"No rows are left: none has a time in {name!r}.")
        if gaps.fractional is not None:
            raise DataError(
                f"The time column {name!r} has fractions, such as {gaps.fractional}. Convert it "
                "to whole numbers, or give time_step='observed'."
            )
        if gaps.tied if self._follows_units else panel:
            self._check_repeats(ticked)
        ways_out = "Give the distance between periods as time_step=, or time_step='observed'."
        if gaps.off_step is not None:
            raise DataError(
                f"In {name!r}, {gaps.off_step} is not a whole number of steps of {step} after the "
                f"time before it. {ways_out}"
            )
        if gaps.least_gap is None or gaps.least_gap != step.count:
            within = f" within a panel of {panel!r}" if panel else ""
            nearest = replace(step, count=gaps.least_gap)
            seen = f"; the nearest are {nearest} apart" if gaps.least_gap else ""
            raise DataError(
                f"No two periods of {name!r} are one step apart{within}{seen}. {ways_out}"
            )
        if inferred or gaps.n_gaps:
            self._database.journal.note(
                f"Time steps by {step}{' (inferred)' if inferred else ''} in {name!r}"
                + (f", with {counted(gaps.n_gaps, 'gap')}." if gaps.n_gaps else ".")
            )

    def _lag(self, column: Column) -> str:
        aliases = self._checker.aliases
        return f"{_shifted(column.shift)}.{aliases[Column(column.name)]} AS {aliases[column]}"

    def _join(self, shift: int) -> str:
        other = _shifted(shift)
        same_panel = f" AND {other}.{self._panel} = periods.{self._panel}" if self._panel else ""
        return (
            f"LEFT JOIN periods AS {other} "
            f"ON {other}.period = periods.period - ({shift}){same_panel}"
        )


def _shifted(shift: int) -> str:
    return f"lag_{shift}" if shift > 0 else f"lead_{-shift}"
