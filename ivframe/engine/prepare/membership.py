"""Which of a source's rows are in the sample, as an expression over its own columns."""

from ivframe.engine.prepare.layout import Layout
from ivframe.engine.request import Request
from ivframe.formula import EFFECTS, Column, Expression, Number, apply, at_level, joined


def used_by(number: int, layout: Layout, request: Request) -> Expression:
    """1 in the rows of one equation, and 0 in the others."""
    equations = layout.equations
    equation = equations[number]
    needed = [equation] if request.own_samples or request.is_long else equations
    parts: list[Expression] = [Column(name) for _, name in request.option_columns()]
    parts += [EFFECTS] if request.absorbed else []  # missing for a singleton
    parts += map(Column, layout.required)
    for each in needed:
        parts += each.factors
        parts += [joined("*", sorted((v.expression for v in key), key=repr)) for key in each.values]
    checks = [apply("usable", part) for part in dict.fromkeys(parts)]
    conditions = [] if request.where is None else [request.where]
    conditions += [apply(">", Column(request.weights), Number(0.0))] if request.weights else []
    used = joined("*", [*checks, *(apply("holds", condition) for condition in conditions)])
    if equation.unit is None:
        return used
    if not request.own_samples:
        present = apply("total_by", used, Column(str(request.time)))
        used = apply("*", used, apply("holds", apply("==", present, Number(float(len(equations))))))
    return apply("*", used, apply("holds", at_level(Column(str(request.panel)), equation.unit)))
