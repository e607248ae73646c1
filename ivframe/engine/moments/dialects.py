"""What differs between engines in the moment query. It is written for DuckDB and translated."""

from ivframe.engine.to_sql import identifier
from ivframe.errors import OptionError
from ivframe.sources import to_spark

DIALECTS = (
    "duckdb",
    "postgres",
    "bigquery",
    "databricks",
    "mysql",
    "redshift",
    "snowflake",
    "spark",
    "trino",
    "tsql",
)
_SPARKS = ("spark", "databricks")
_NOT_FINITE = "('NaN', 'nan', '-nan', 'inf', '-inf', 'Infinity', '-Infinity')"
_NEGATIVE_ZERO = "('-0', '-0.0')"
# Where the engine can tell: a column's type, and its names for singles and for other fractions.
_TYPES = {
    "duckdb": ("typeof({})", "FLOAT", "^(DOUBLE|DECIMAL)"),
    "postgres": ("CAST(pg_typeof({}) AS TEXT)", "real", "^(double precision|numeric)"),
}


def translated(sql: str, dialect: str) -> str:
    import sqlglot

    if dialect in _SPARKS:
        return to_spark(sql, pretty=True)
    query = sqlglot.parse_one(sql, read="duckdb")
    steps = {step.alias: step for step in query.find_all(sqlglot.exp.CTE)}
    if dialect in ("duckdb", "postgres"):
        # These would otherwise keep a copy of every row, for a step that is read twice.
        for name in ("iv_rows", "iv_centred"):
            steps[name].set("materialized", False)
    if dialect == "postgres":
        # Its planner would otherwise repeat each cast and subtraction within every sum.
        for name in ("iv_doubles", "iv_rows", "iv_centred"):
            steps[name].this.offset(0, copy=False)
    return query.sql(dialect, copy=False, pretty=True, comments=False)


def literal(value: str | int) -> str:
    return "'" + value.replace("'", "''") + "'" if isinstance(value, str) else str(value)


def quoted(name: str) -> str:
    if not name or "\0" in name:
        raise OptionError(f"{name!r} cannot be a name in SQL.")
    return identifier(name)


def as_double(name: str, dialect: str) -> str:
    column = _column(name)
    if dialect != "postgres":
        return f"CAST({column} AS DOUBLE)"
    # It has no cast from Boolean to double, and every branch must be valid for every type. A
    # view's constant is even cast in branches that are not taken, unless a CASE hides it.
    text = f"CAST({column} AS TEXT)"
    digits = (
        f"CASE WHEN pg_typeof({column}) <> pg_typeof(true) THEN {text} "
        f"WHEN {text} = 'true' THEN '1' WHEN {text} = 'false' THEN '0' END"
    )
    return (
        f"CASE pg_typeof({column}) WHEN pg_typeof(CAST(0 AS REAL)) THEN CAST({digits} AS REAL) "
        f"ELSE CAST({digits} AS DOUBLE) END"
    )


def as_key(name: str, dialect: str) -> str:
    """As text, which is NULL for a number that is not finite."""
    text = f"CAST({_column(name)} AS TEXT)"
    if dialect in _SPARKS:
        # It would spell a large whole number as 1.0E7.
        whole = f"TRY_CAST({text} AS DECIMAL(38, 0))"
        return (
            f"CASE WHEN NOT regexp_matches(typeof({_column(name)}), '^(float|double|decimal)') "
            f"THEN {text} WHEN {whole} = TRY_CAST({text} AS DOUBLE) THEN CAST({whole} AS TEXT) "
            f"WHEN {text} NOT IN {_NOT_FINITE} THEN {text} END"
        )
    if dialect not in _TYPES:
        return _of_number(text, text)
    type_of, single, others = _TYPES[dialect]
    kind = type_of.format(_column(name))
    widened = f"CAST(CAST(CASE WHEN {kind} = '{single}' THEN {text} END AS REAL) AS DOUBLE)"
    return (
        f"CASE WHEN {kind} = '{single}' THEN {_trimmed(f'CAST({widened} AS TEXT)')} "
        f"WHEN regexp_matches({kind}, '{others}') THEN {_trimmed(text)} ELSE {text} END"
    )


def _trimmed(text: str) -> str:
    """Equal numbers get one spelling, since rows are grouped by it."""
    return _of_number(text, rf"regexp_replace({text}, '([.][0-9]*[1-9])0+$|[.]0+$', '\1')")


def _of_number(text: str, spelled: str) -> str:
    return (
        f"CASE WHEN {text} IN {_NEGATIVE_ZERO} THEN '0' "
        f"WHEN {text} NOT IN {_NOT_FINITE} THEN {spelled} END"
    )


def _column(name: str) -> str:
    """Qualified, so that a missing column cannot be mistaken for one of the query's own."""
    return f"source_rows.{quoted(name)}"
