"""Differences among a factor's levels, as Stata's `contrast` and `pwcompare` take them.

A level's value is its linear prediction with other factors balanced, and with any number that
interacts with it at zero. No data is read.
"""

import math
from itertools import combinations, product

import numpy as np

from ivframe.arrays import Floats
from ivframe.errors import NotApplicableError
from ivframe.estimators import Coefficients, Test
from ivframe.estimators.restrictions import RowSpace
from ivframe.formula import Regressor
from ivframe.postestimation.hypotheses import Combined, combined
from ivframe.postestimation.predictions import estimable_part
from ivframe.postestimation.scenarios import Vocabulary

KINDS = ("reference", "adjacent", "grand_mean")


def contrasts(
    coefficients: Coefficients, vocabulary: Vocabulary, factor: str, kind: str
) -> tuple[Combined, Test | None, int]:
    """The contrasts, the joint test that they are zero, and how many of them are independent."""
    equation, codings = vocabulary.equation, vocabulary.factors(factor)
    for coding in codings:
        vocabulary.require_unabsorbed(coding.label, coding.expression)
    sizes = {coding.expression: len(coding.levels) for coding in equation.own_factors}
    cells = list(product(*(coding.levels for coding in codings)))
    if len(cells) < 2:
        raise NotApplicableError(f"{factor!r} has one level in the sample, and so no contrast.")

    def value(regressor: Regressor, cell: tuple[str, ...]) -> float:
        own = {c.expression: c.levels[label] for c, label in zip(codings, cell, strict=True)}
        shares = [own[f] == level if f in own else 1 / sizes[f] for f, level in regressor.levels]
        return 0.0 if regressor.values else math.prod(shares)

    regressors = [*equation.regressors, *(alias.regressor for alias in equation.aliases)]
    levels = np.array([[value(regressor, cell) for regressor in regressors] for cell in cells])
    if not np.ptp(levels, axis=0).any():
        raise NotApplicableError(
            f"{factor!r} enters only through interactions with numbers. Use margins or test."
        )
    base = cells.index(tuple(coding.base for coding in codings))
    labels, weights = _weights([":".join(cell) for cell in cells], base, kind)
    vectors = weights @ levels
    vectors[np.abs(vectors) < 1e-12] = 0
    rows = estimable_part(vectors, equation)
    values = rows @ coefficients.values[equation.part]
    result = combined(coefficients, labels, values, rows, equation.part)

    space = RowSpace(coefficients.constraints)
    known = np.flatnonzero(np.isfinite(values)).tolist()
    free = [i for i in known if space.add(np.append(result.gradients[i], 0))[:-1].any()]
    joint = coefficients.wald(result.gradients[free], values[free]) if free else None
    return result, joint, len(free)


def _weights(names: list[str], base: int, kind: str) -> tuple[list[str], Floats]:
    count, units = len(names), np.eye(len(names))
    if kind == "grand_mean":
        return [f"{name} vs mean" for name in names], units - 1 / count
    pairs = {
        "reference": [(base, other) for other in range(count) if other != base],
        "adjacent": [(i, i + 1) for i in range(count - 1)],
        "pairwise": list(combinations(range(count), 2)),
    }[kind]
    return [f"{names[j]} vs {names[i]}" for i, j in pairs], np.array(
        [units[j] - units[i] for i, j in pairs]
    )
