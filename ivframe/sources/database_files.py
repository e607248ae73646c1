"""A table or a query in a DuckDB file, which is opened read-only."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ivframe.errors import DataError, OptionError, listing, suggestion
from ivframe.sources.reading import reading
from ivframe.sources.resources import current_resources

_SIGNATURE, _SIGNATURE_AT = b"DUCK", 8
_WRITING_NODE = re.compile(r'"type":"(COPY|INSERT|UPDATE|DELETE|MERGE)\w*_NODE"')
_TABLES = """
    SELECT table_catalog, table_schema, table_name FROM information_schema.tables
    WHERE table_catalog = current_database() ORDER BY table_schema <> 'main', 2, 3
"""


@contextmanager
def relation_in(database: str, source: str) -> Iterator[Any]:
    """The relation for `source`: the name of a table or view, or one SELECT."""
    # DuckDB's own choice would be to spill beside the file.
    chosen = current_resources()
    with (
        chosen.temporary_folder() as spill,
        _connect(database, chosen.duckdb_settings(spill)) as connection,
    ):
        with reading():
            relation = connection.sql(_query(connection, database, source.strip()))
        yield relation


def _connect(database: str, settings: dict[str, Any]) -> Any:
    import duckdb

    path = Path(database).expanduser()
    if not path.is_file():
        neighbours = [file.name for file in path.parent.glob("*db")]
        raise DataError(f"No database file is at {database!r}.{suggestion(path.name, neighbours)}")
    with reading(), path.open("rb") as opened:
        if not opened.read(_SIGNATURE_AT + len(_SIGNATURE)).endswith(_SIGNATURE):
            raise DataError(
                f"{database!r} is not a DuckDB database. A file of data goes in SOURCE, without "
                "--database."
            )
    with reading():
        try:
            connection = duckdb.connect(path.absolute(), read_only=True, config=settings)
        except duckdb.Error as error:
            if not re.search("lock on file|another process|different configuration", str(error)):
                raise
            raise DataError(
                f"{database!r} is locked by a program that has it open for writing. Close it "
                "there, or open it read-only."
            ) from error
        connection.execute("SET enable_progress_bar = false; SET lock_configuration = true")
    return connection


def _query(connection: Any, database: str, source: str) -> str:
    import duckdb

    tables = _tables(connection)
    for name, quoted in tables.items():
        if name.casefold() in (source.casefold(), source.casefold().replace('"', "")):
            return f"SELECT * FROM {quoted}"
    try:
        statements = connection.extract_statements(source)
    except duckdb.ParserException as error:
        if re.search(r"(?i)\b(select|from)\s", source):
            cause = str(error).split("\n\n")[0].removeprefix("Parser Error: ")
            raise OptionError(f"The query cannot be read: {cause}.") from error
        statements = []
    if not statements:
        names = [name for name in tables if not name.startswith("main.")]
        offer = f" It has {listing(names)}." if names else " It has none at all."
        raise DataError(
            f"{database!r} has no table or view {source!r}.{suggestion(source, names) or offer}"
        )
    if len(statements) > 1 or not _only_reads(connection, source):
        raise OptionError(
            "With --database, SOURCE is the name of a table or one SELECT that writes nothing."
        )
    # A relation cannot be queried if its text goes on after a semicolon, as with a comment.
    text = source.encode()
    ends = [at for at, _ in duckdb.tokenize(source) if at and text[at : at + 1] == b";"]
    return text[: min(ends, default=None)].decode()


def _tables(connection: Any) -> dict[str, str]:
    """Each way to name a table, with the table as SQL."""
    tables = {}
    for catalog, schema, table in connection.sql(_TABLES).fetchall():
        quoted = ['"' + part.replace('"', '""') + '"' for part in (catalog, schema, table)]
        for name in ([table] if schema == "main" else []) + [f"{schema}.{table}"]:
            tables[name] = ".".join(quoted)
    return tables


def _only_reads(connection: Any, sql: str) -> bool:
    """A read-only connection still runs a COPY to a file, even inside a SELECT's WITH."""
    [(tree,)] = connection.execute("SELECT json_serialize_sql(?)", [sql]).fetchall()
    return not json.loads(tree)["error"] and not _WRITING_NODE.search(tree)
