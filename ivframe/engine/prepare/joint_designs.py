"""The designs of a whole request: with a copy of columns for each break, and pooled instruments."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from ivframe.engine.expressions.to_sql import RawLevel
from ivframe.engine.prepare.design import (
    CONSTANT,
    MAX_COLUMNS,
    Design,
    DesignColumn,
    centred,
    expand,
)
from ivframe.engine.prepare.layout import Equation, regime
from ivframe.engine.request import Request
from ivframe.errors import DataError
from ivframe.formula import limits


def designs_of(
    equations: Sequence[Equation], levels: Mapping[str, Collection[RawLevel]], request: Request
) -> list[Design]:
    """Equations may share their columns, so the limit on those does not bound the coefficients."""
    designs, count = [], 0
    for equation in equations:
        design = expand(equation, levels)
        count += design.intercept + len(design.exogenous) + len(design.endogenous)
        limits.check_coefficient_count(count)
        if len(request.breaks) * len(request.breaking) > MAX_COLUMNS:
            raise DataError(
                f"With {len(request.breaks):,} breaks the model has more than {MAX_COLUMNS:,} "
                "columns, the limit. Use fewer terms or regimes."
            )
        designs.append(with_breaks(design, len(request.breaks), request.breaking))
    return with_pooled_instruments(designs) if request.pools_instruments else designs


def with_pooled_instruments(designs: Sequence[Design]) -> list[Design]:
    """Each design, instrumented by whatever is exogenous in any of them."""
    pool = [CONSTANT] if any(design.intercept for design in designs) else []
    pool += [column for design in designs for column in design.exogenous]
    pool += [column for design in designs for column in design.instruments]

    def instruments(design: Design) -> list[DesignColumn]:
        own = {*design.exogenous, *([CONSTANT] if design.intercept else [])}
        columns = dict.fromkeys(centred(column, design.intercept) for column in pool)
        return [column for column in columns if column not in own]

    return [replace(design, instruments=instruments(design)) for design in designs]


def with_breaks(design: Design, count: int, breaking: Collection[str]) -> Design:
    """With a copy of some columns for each break, which does not vary before it.

    Beside a copy of the constant, the others stay centred. That keeps their digits, and changes
    neither the fit nor the joint test of the copies.
    """

    def copies(columns: Sequence[DesignColumn], has_constant: bool) -> list[DesignColumn]:
        return [
            replace(
                column,
                name=after_break(column.name, number),
                levels=(*column.levels, (regime(number), 1.0)),
                is_centred=column.is_centred and has_constant,
            )
            for number in range(count)
            for column in columns
        ]

    controls = [*([CONSTANT] if design.intercept else []), *design.exogenous]
    steady = [column for column in controls if column.name not in breaking]
    instruments = [*steady, *design.instruments] if design.endogenous else []

    def changing(columns: Sequence[DesignColumn]) -> list[DesignColumn]:
        chosen = [column for column in columns if column.name in breaking]
        return copies(chosen, design.intercept and CONSTANT.name in breaking)

    return replace(
        design,
        exogenous=design.exogenous + changing(controls),
        instruments=design.instruments + copies(instruments, design.intercept),
        endogenous=design.endogenous + changing(design.endogenous),
    )


def after_break(name: str, number: int) -> str:
    return f"{name} (after break {number + 1})"
