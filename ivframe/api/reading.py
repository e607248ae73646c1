"""Files as a source, with the user's word on what cannot be guessed."""

import os
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from ivframe import arguments as checks
from ivframe.errors import ArgumentError, OptionError
from ivframe.sources import Files, ReadOptions

_PathLike = str | os.PathLike[str]


def read(
    path: _PathLike | Sequence[_PathLike],
    *,
    missing: str | float | Sequence[str | float] | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
) -> Files:
    """A CSV, Excel or Stata file as a source, with what cannot be guessed about it.

    It serves wherever a path does. Like a path, it is opened only when it is used.

    Args:
        path: a file, a folder, a glob, or a list of them.
        missing: the cells that are missing in every column, such as `-999` or `["NA", "refused"]`.
            In columns of text they take the place of `NA` and `.`, so `[]` keeps Namibia's code.
            An empty cell is always missing, and so are `NA`, `..` and the like among numbers.
        day_first: whether `01/02/2024` is the first of February.
        sheet: the name of a workbook's sheet.
        header_row: the row with the columns' names, counted from 1 as a spreadsheet does.

    Example:
        >>> import pathlib
        >>> import ivframe as iv
        >>> rows = ["wage,age", "10,20", "15,30", "12,-999", "20,41"]
        >>> _ = pathlib.Path("survey.csv").write_text("\\n".join(rows))
        >>> fit = iv.ols(iv.read("survey.csv", missing=-999), "wage ~ age")
        >>> fit.glance()["nobs"][0]
        3
    """
    paths: Any = path if isinstance(path, list | tuple) else [path]
    if not all(isinstance(each, str | os.PathLike) for each in paths):
        raise ArgumentError(
            f"read takes a path or a list of paths, not a {type(path).__name__}. A frame is a "
            "source as it is."
        )
    checks.check_switch("day_first", day_first, optional=True)
    if not isinstance(sheet, str | None):
        raise ArgumentError(f"sheet= takes the name of a sheet, in quotes, not {sheet!r}.")
    if header_row is not None and not _is_row_number(header_row):
        raise OptionError(
            f"header_row= takes the number of a row, where the first is 1, not {header_row!r}."
        )
    options = ReadOptions(
        paths=tuple(map(os.fsdecode, paths)),
        missing=None if missing is None else tuple(map(_mark, checks.listed("missing=", missing))),
        day_first=None if day_first is None else bool(day_first),
        sheet=sheet,
        header_row=None if header_row is None else int(header_row),
    )
    return Files(options)


def _is_row_number(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


def _mark(value: object) -> str:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ArgumentError(
            f"missing= takes texts and numbers, such as 'n/a' or -9, not {value!r}."
        )
    return str(value).removesuffix(".0")
