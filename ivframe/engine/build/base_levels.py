"""Lets the base that the user chose be the column that goes, where a factor must lose one.

Whether one must go can depend on the data: beside firm effects, the columns of
`C(year, base=2003):treated` add up to something that the effects explain.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine.prepare.design import Design, DesignColumn

# Of a column's squares. It is generous, since a column that is moved in error only changes place.
_NOTHING_LEFT = 1e-8


def with_redundant_bases_last(design: Design, gram: Floats, squares: Floats) -> Design:
    """The design, with each base that other columns explain moved behind them.

    The basis omits the later of collinear columns. `gram` is that of `design.columns`, less any
    absorbed effects, and `squares` is its diagonal before they were taken out.
    """
    if not any(column.base_rank for column in design.columns):
        return design
    lengths = np.sqrt(np.where(squares > 0, squares, 1.0))
    scaled = gram / np.outer(lengths, lengths)
    position = {column: j for j, column in enumerate(design.columns)}

    def reordered(own: list[DesignColumn], earlier: list[DesignColumn]) -> list[DesignColumn]:
        if not any(column.base_rank for column in own):
            return own
        columns = [*earlier, *sorted(own, key=lambda column: column.base_rank)]
        explained = _explained_by_earlier(scaled, [position[column] for column in columns])
        last = [columns[j] for j in explained if j >= len(earlier) and columns[j].base_rank]
        return [*(column for column in own if column not in last), *last]

    constant = [design.constant] * design.intercept
    exogenous = reordered(design.exogenous, constant)
    return replace(
        design,
        exogenous=exogenous,
        instruments=reordered(design.instruments, constant + exogenous),
        endogenous=reordered(design.endogenous, constant + exogenous),
    )


def _explained_by_earlier(gram: Floats, order: Sequence[int]) -> list[int]:
    """The places in `order` that a Cholesky factorisation finds nothing left of."""
    gram = gram[np.ix_(order, order)]
    factor, explained = np.zeros_like(gram), []
    for j in range(len(gram)):
        left = gram[j, j:] - factor[:j, j] @ factor[:j, j:]
        if left[0] > _NOTHING_LEFT:
            factor[j, j:] = left / np.sqrt(left[0])
        else:
            explained.append(j)
    return explained
