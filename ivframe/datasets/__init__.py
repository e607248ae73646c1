"""Small public data sets for examples. `CREDITS.md` in this folder gives their sources."""

from typing import Literal, get_args

import polars as pl

from ivframe.errors import DataError, listing, suggestion

__all__ = ["load"]

_DatasetName = Literal["griliches", "housing", "grunfeld", "mroz"]


def load(name: _DatasetName) -> pl.DataFrame:
    """A bundled data set.

    - `"griliches"`: wages, schooling and IQ of 758 young men (Griliches 1976).
    - `"housing"`: rents and house values in the 50 US states (1980 Census).
    - `"grunfeld"`: investment by 11 firms over 20 years (Grunfeld 1958).
    - `"mroz"`: labour supply of 753 married women (Mroz 1987).
    """
    names = get_args(_DatasetName)
    if name not in names:
        raise DataError(
            f"There is no data set {name!r}, only {listing(names)}.{suggestion(name, names)}"
        )
    from importlib import resources  # slow to import, and this module is loaded at start-up

    content = (resources.files(__name__) / f"{name}.csv").read_bytes()
    return pl.read_csv(content, infer_schema_length=None)
