"""What differs between engines in the moment query. It is written for DuckDB and translated."""

from ivframe.engine.expressions.to_sql import identifier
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
KEYS = ("key1", "key2")
# SQL Server's style 126 keeps the seconds of a time, and its style 3 the digits of a float.
_PLAIN, _ISO, _EXACT = (f"CONVERT(NVARCHAR(4000), {{0}}, {style})" for style in (0, 126, 3))
# In the engine's own SQL. Its plain cast keeps 6 digits of a float, and its usual collations
# ignore case, accents and trailing blanks.
_OWN_KEYS = {
    # Numbers and times have the binary character set too, but a higher coercibility than bytes.
    "mysql": (
        "CAST(CASE WHEN CHARSET({0}) <> 'binary' THEN CAST({0} AS CHAR) "
        "WHEN COERCIBILITY({0}) < 5 THEN LOWER(HEX({0})) "
        "WHEN CAST({0} AS CHAR) NOT REGEXP '^-?[0-9.]+(e[-+]?[0-9]+)?$' THEN CAST({0} AS CHAR) "
        "WHEN {0} + 0e0 <> CAST({0} AS CHAR) + 0e0 THEN CAST({0} + 0e0 AS CHAR) "
        "ELSE CAST({0} AS CHAR) END AS BINARY)"
    ),
    # The bracket goes on before the rows are grouped, to keep the blanks.
    "tsql": (
        f"(N'[' + CASE WHEN {_ISO} NOT LIKE '%[0-9]e[-+][0-9][0-9][0-9]' THEN {_ISO} "
        f"WHEN TRY_CAST({_PLAIN} AS FLOAT) = TRY_CAST({_EXACT} AS FLOAT) THEN {_PLAIN} "
        f"ELSE {_EXACT} END + N']') COLLATE Latin1_General_BIN2"
    ),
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
    if dialect in _OWN_KEYS:
        for column in steps["iv_doubles"].this.expressions:
            if column.alias in KEYS:
                own = _OWN_KEYS[dialect].format(column.this.sql(dialect))
                column.set("this", sqlglot.exp.var(own))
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
    if dialect in _OWN_KEYS:
        return _column(name)  # which `translated` wraps
    if dialect not in _TYPES:
        return _of_number(text, text)
    type_of, single, others = _TYPES[dialect]
    kind = type_of.format(_column(name))
    binary = ' COLLATE "binary"' if dialect == "duckdb" else ""  # whatever the connection's default
    widened = f"CAST(CAST(CASE WHEN {kind} = '{single}' THEN {text} END AS REAL) AS DOUBLE)"
    return (
        f"(CASE WHEN {kind} = '{single}' THEN {_trimmed(f'CAST({widened} AS TEXT)')} "
        f"WHEN regexp_matches({kind}, '{others}') THEN {_trimmed(text)} ELSE {text} END){binary}"
    )


def as_label(key: str, dialect: str) -> str:
    """A key in the brackets of format 1."""
    if dialect == "tsql":
        return f"{key} COLLATE DATABASE_DEFAULT"
    return f"'[' || {f'CAST({key} AS TEXT)' if dialect == 'mysql' else key} || ']'"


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
