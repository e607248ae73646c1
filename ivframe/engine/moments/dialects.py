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
# Whether a column can hold fractions, where the engine can tell.
_IS_FRACTIONAL = {
    "duckdb": "(typeof({0}) IN ('FLOAT', 'DOUBLE') OR typeof({0}) LIKE 'DECIMAL%')",
    "postgres": "CAST(pg_typeof({0}) AS TEXT) IN ('real', 'double precision', 'numeric')",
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
    # It has no cast from Boolean to double, and every branch must be valid for every type.
    text = f"CAST({column} AS TEXT)"
    return (
        f"CASE pg_typeof({column}) "
        f"WHEN pg_typeof(true) THEN CAST({text} = 'true' AS INT) "
        f"WHEN pg_typeof(CAST(0 AS REAL)) THEN CAST({text} AS REAL) "
        f"ELSE CAST({text} AS DOUBLE) END"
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
    if dialect not in _IS_FRACTIONAL:
        return f"CASE WHEN {text} NOT IN {_NOT_FINITE} THEN {text} END"
    return (
        f"CASE WHEN NOT {_IS_FRACTIONAL[dialect].format(_column(name))} THEN {text} "
        f"WHEN {text} NOT IN {_NOT_FINITE} THEN regexp_replace({text}, '[.]0+$', '') END"
    )


def _column(name: str) -> str:
    """Qualified, so that a missing column cannot be mistaken for one of the query's own."""
    return f"source_rows.{quoted(name)}"
