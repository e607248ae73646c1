"""The keys that folders such as `year=2020` give to the files in them."""

from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from ivframe.sources.file_listing import fixed_part, shared_folder

_MISSING = "__HIVE_DEFAULT_PARTITION__"

Keys = dict[str, str | None]


def root_of(patterns: Sequence[str]) -> Path:
    """The folder that was given. For several paths, it is the one that they share."""

    def folder(path: Path) -> Path:
        return path if path.is_dir() else path.parent if path.is_file() else fixed_part(path)

    return shared_folder(folder(Path(pattern).expanduser()).absolute() for pattern in patterns)


def keys_of(folders: Sequence[str]) -> Keys:
    """The keys in these folders' names, as text."""
    pairs = (name.split("=") for name in folders if name.count("=") == 1)
    return {key: None if text == _MISSING else unquote(text) for key, text in pairs}


def typed(texts: pl.Series) -> pl.Series:
    """As numbers, Booleans, dates or times if all are, by the rules of polars' own partitions."""
    distinct = texts.filter(texts != "").unique(maintain_order=True)
    if distinct.is_empty():
        return texts
    written = distinct.to_frame("key").write_csv().encode()
    try:
        values = pl.read_csv(written, try_parse_dates=True, infer_schema_length=None).to_series()
    except pl.exceptions.PolarsError:  # it only looks like a date
        return texts
    if values.dtype == pl.String or values.has_nulls():
        return texts
    return texts.replace_strict(distinct, values, default=None)


def merged_by_type(texts: pl.Series, values: pl.Series) -> list[str]:
    """Two texts that have the same value, as `1.1` and `1.10` do, or else nothing."""
    pairs = pl.DataFrame({"text": texts, "value": values}).drop_nulls().unique()
    return pairs.filter(pl.col("value").is_duplicated()).sort("value", "text")["text"][:2].to_list()
