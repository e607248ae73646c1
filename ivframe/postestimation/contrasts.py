"""Differences among a factor's levels, as Stata's `contrast` and `pwcompare` take them.

A level's value is its linear prediction with other factors balanced, and with any number that
interacts with it at zero. No data is read.
"""

import math
from itertools import product

import numpy as np

from ivframe.arrays import Floats, Integers
from ivframe.errors import NotApplicableError
from ivframe.estimators import Coefficients, Test
from ivframe.estimators.restrictions import RowSpace
from ivframe.formula import Regressor
from ivframe.postestimation.combinations import Combined, combined, in_blocks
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
    labels, pairs = _pairs([":".join(cell) for cell in cells], base, kind)
    levels = np.vstack([levels, levels.mean(axis=0)])

    def block(rows: slice) -> tuple[Floats, Floats]:
        vectors = levels[pairs[rows, 1]] - levels[pairs[rows, 0]]
        vectors[np.abs(vectors) < 1e-12] = 0
        slopes = estimable_part(vectors, equation)
        return slopes @ coefficients.values[equation.part], slopes

    blocks = map(block, in_blocks(len(pairs), len(regressors) + len(coefficients.values)))
    result = combined(coefficients, labels, blocks, equation.part)

    # The other estimable pairs are differences of the first in which each level comes second.
    known = np.flatnonzero(np.isfinite(result.values))
    spanning = known[np.unique(pairs[known, 1], return_index=True)[1]]
    space, gradients = RowSpace(coefficients.constraints), result.gradients[spanning].toarray()
    free = [i for i, row in enumerate(gradients) if space.add(np.append(row, 0))[:-1].any()]
    joint = coefficients.wald(gradients[free], result.values[spanning[free]]) if free else None
    return result, joint, len(free)


def _pairs(names: list[str], base: int, kind: str) -> tuple[list[str], Integers]:
    """Each contrast is the second of a pair less the first. The mean comes after the levels."""
    count = len(names)
    if kind == "pairwise":
        firsts, seconds = np.triu_indices(count, 1)
    elif kind == "adjacent":
        firsts, seconds = np.arange(count - 1), np.arange(1, count)
    else:
        against = count if kind == "grand_mean" else base
        seconds = np.setdiff1d(np.arange(count), [against])
        firsts = np.full_like(seconds, against)
    names = [*names, "mean"]
    labels = [f"{names[j]} vs {names[i]}" for i, j in zip(firsts, seconds, strict=True)]
    return labels, np.column_stack([firsts, seconds])
