"""Reads the files in `sql/`, and defines the macros of `ivframe.sql` on a user's connection."""

from pathlib import Path
from typing import TYPE_CHECKING

from ivframe.errors import ArgumentError, DataError

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_PACKAGE = Path(__file__).parents[1]
# A wheel has the folder inside the package, and a checkout has it alongside.
SQL_FOLDER = _PACKAGE / "sql" if (_PACKAGE / "sql").is_dir() else _PACKAGE.parent / "sql"


def sql_text(name: str) -> str:
    return (SQL_FOLDER / f"{name}.sql").read_text(encoding="utf-8")


def macros_text() -> str:
    """The statements that define the macros, for any DuckDB client."""
    return sql_text("ivframe")


def register_macros(con: "DuckDBPyConnection") -> None:
    """Define `iv_tsls` and the other SQL macros on a DuckDB connection.

    They are temporary: nothing is written to the database, which may be read-only. They last until
    `con` closes, or until a transaction that is open now is rolled back. A `con.cursor()` is
    another connection, and needs its own call.
    """
    import duckdb

    if not isinstance(con, duckdb.DuckDBPyConnection):
        raise ArgumentError(
            "register_macros takes a DuckDB connection, such as duckdb.connect('file.duckdb'), "
            f"not a {type(con).__name__}."
        )
    try:
        con.execute(macros_text())
    except duckdb.Error as error:
        raise DataError(f"The macros could not be defined on this connection: {error}") from error
