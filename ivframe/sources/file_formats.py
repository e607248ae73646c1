"""Tells a file's format from its name, or else from its first bytes."""

from pathlib import Path

from ivframe.errors import DataError
from ivframe.sources import compression

_FORMATS = {
    **dict.fromkeys((".parquet", ".pq", ".parq"), "Parquet"),
    **dict.fromkeys((".arrow", ".ipc", ".feather"), "Arrow IPC"),
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), "CSV"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), "Excel"),
    ".dta": "Stata",
}
_SIGNATURES = {b"PAR1": "Parquet", b"ARRO": "Arrow IPC", b"<sta": "Stata"}

_WORKBOOK_SIGNATURES, _BYTES_JUDGED = (b"\xd0\xcf\x11\xe0", b"PK\x03\x04"), 256


def has_data_suffix(file: Path) -> bool:
    return _suffix(file) in _FORMATS


def _suffix(file: Path) -> str:
    name = Path(file.name.lower())
    return (Path(name.stem) if name.suffix in compression.SUFFIXES else name).suffix


def format_of(file: Path) -> str:
    if _suffix(file) == ".xls":
        return _format_of_xls(file)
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
            f"{str(file)!r} is not a Parquet, CSV, Arrow IPC, Stata or Excel file. Read it into a "
            "polars or pandas frame and pass that."
        )
    return _SIGNATURES[signature]


def _format_of_xls(file: Path) -> str:
    """Many programs give this suffix to text or to a web page, for Excel to open it."""
    with compression.open_content(file) as opened:
        start = opened.read(_BYTES_JUDGED)
    if not start or start.startswith(_WORKBOOK_SIGNATURES):
        return "Excel"
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"<", b"MIME-")):
        raise DataError(
            f"{str(file)!r} is a web page or XML, despite its suffix. Open it in a spreadsheet, "
            "and save it as .xlsx or CSV."
        )
    return "CSV"
