"""Published critical values and coefficients."""

import csv
from functools import cache
from importlib.resources import files


@cache
def rows_of(name: str) -> list[list[str]]:
    text = files(__package__).joinpath(f"{name}.csv").read_text(encoding="utf-8")
    return list(csv.reader(text.splitlines()))[1:]
