"""Tells a file's format from its name, or else from its first bytes."""

from pathlib import Path

from ivframe.errors import DataError

_FORMATS = {
    **dict.fromkeys((".parquet", ".pq", ".parq"), "Parquet"),
    **dict.fromkeys((".arrow", ".ipc", ".feather"), "Arrow IPC"),
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), "CSV"),
    **dict.fromkeys((".xlsx", ".xlsm"), "Excel"),
    ".dta": "Stata",
}
_SIGNATURES = {b"PAR1": "Parquet", b"ARRO": "Arrow IPC", b"<sta": "Stata"}


def has_data_suffix(file: Path) -> bool:
    return _suffix(file) in _FORMATS


def _suffix(file: Path) -> str:
    return Path(file.name.lower().removesuffix(".gz")).suffix


def format_of(file: Path) -> str:
    if _suffix(file) in _FORMATS:
        return _FORMATS[_suffix(file)]
    with file.open("rb") as opened:
        signature, _, mark = opened.read(4), opened.read(4), opened.read(4)
    if mark == b"DUCK":
        raise DataError(
            f"{str(file)!r} is a DuckDB database. Pass a relation, such as con.table('t'), or on "
            "the command line give a table as the source and the file as --database."
        )
    if signature not in _SIGNATURES:
        raise DataError(
            f"{str(file)!r} is not a Parquet, CSV, Arrow IPC, .dta or .xlsx file. Read it into a "
            "polars or pandas frame and pass that."
        )
    return _SIGNATURES[signature]
