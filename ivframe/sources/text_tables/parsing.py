"""Has polars parse a block of sound rows."""

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from ivframe.sources.text_tables.layout import FileLayout

# polars' own option for decimal commas would also read 33.900 as 33.9.
_SWAP = bytes.maketrans(b",.", b".,")


class Native(NamedTuple):
    """A way for polars to read a column's numbers itself, which is several times faster."""

    dtype: pl.DataType
    has_decimal_comma: bool = False


def parsed(
    text: bytes,
    layout: FileLayout,
    columns: Mapping[str, tuple[int, Native | None]],
    missing: str = "",
) -> pl.DataFrame:
    """The columns at these positions, as text unless they are native.

    In a native column, the word `missing` is null.
    """
    if not text:
        return pl.DataFrame(schema=dict.fromkeys(columns, pl.String))
    width = len(layout.names)
    # A row of its own comes first where polars would see compressed data, or skip a row.
    needs_lead = text.startswith((b"x", b"\r", b"\n"))
    if needs_lead:
        text = layout.separator * (width - 1) + b'""\n' + text

    by_mark: dict[bool, dict[int, pl.DataType]] = {}
    for position, native in columns.values():
        dtype, swaps = native or Native(pl.String())
        by_mark.setdefault(swaps, {})[position] = dtype
    found: dict[str, pl.Series] = {}
    for swaps, types in by_mark.items():
        rows, separator, word = (
            each.translate(_SWAP) if swaps else each
            for each in (text, layout.separator, missing.encode())
        )
        words = {str(i): word.decode() for i, dtype in types.items() if word and dtype != pl.String}
        frame = pl.read_csv(
            rows,
            has_header=False,
            separator=separator.decode(),
            # With no text in the schema, polars does not verify the UTF-8 again.
            schema={str(i): types.get(i, pl.Float64()) for i in range(width)},
            columns=sorted(types),
            null_values=words or None,
        )
        found |= frame.slice(needs_lead).to_dict()
    return pl.DataFrame({name: found[str(position)] for name, (position, _) in columns.items()})
