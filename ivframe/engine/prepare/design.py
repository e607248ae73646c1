"""Expands a model's terms into columns, given the levels that its factors have in the sample."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from itertools import accumulate, combinations, pairwise, product

from ivframe.engine.expressions.to_sql import RawLevel
from ivframe.engine.prepare.layout import Equation, Factor
from ivframe.errors import DataError, FormulaError, TooManyLevelsError, listing
from ivframe.formula import Coding, Expression, Regressor, Term, Variable, limits, quoted_name

MAX_COLUMNS = limits.MAX_COLUMNS
_TRUTH_VALUES = {"true": 1, "false": 0}

_SpannedTerm = tuple[frozenset[Variable], frozenset[Expression]]


@dataclass(frozen=True)
class DesignColumn:
    """A prepared value (1 if None), on the rows where each factor is at its level, else 0.

    It is 0 as well where the prepared column `mask` is false. Any centring comes before both. The
    prepared column `less` is subtracted. `term` is the label that the columns of one factor share.
    `base_rank` is higher the sooner the column should go, if the columns of a term with a chosen
    base prove to be collinear. Columns that hold the same numbers are equal.
    """

    name: str = field(compare=False)
    value: str | None = None
    levels: tuple[tuple[str, RawLevel], ...] = ()
    mask: str | None = None
    is_centred: bool = False
    less: str | None = None
    term: str | None = field(default=None, compare=False)
    regressor: Regressor = field(default=Regressor(), compare=False)
    base_rank: int = field(default=0, compare=False)


CONSTANT = DesignColumn("Intercept")


@dataclass(frozen=True)
class Design:
    """One equation's columns, by their roles.

    `constant_terms` have a factor with one level, and so no column at all.
    """

    intercept: bool
    constant: DesignColumn
    exogenous: list[DesignColumn]
    instruments: list[DesignColumn]
    endogenous: list[DesignColumn]
    dependent: DesignColumn
    constant_terms: list[str]
    factors: list[Coding]

    @property
    def columns(self) -> list[DesignColumn]:
        """In the order in which a basis takes them."""
        return [self.constant, *self.exogenous, *self.instruments, *self.endogenous, self.dependent]


@dataclass(frozen=True)
class Roles:
    """The positions of the model's columns, in the order in which the basis takes them."""

    exogenous: range
    instruments: range
    endogenous: range
    dependent: int

    @classmethod
    def of(cls, design: Design) -> "Roles":
        widths = map(len, (design.exogenous, design.instruments, design.endogenous))
        edges = list(accumulate(widths, initial=1))
        edges[0] = 0 if design.intercept else 1
        exogenous, instruments, endogenous = (range(*ends) for ends in pairwise(edges))
        return cls(exogenous, instruments, endogenous, dependent=edges[-1])


def check_level_count(factor: Factor, count: int) -> None:
    if count > MAX_COLUMNS:
        raise TooManyLevelsError(
            f"The factor {factor.label!r} has more than {MAX_COLUMNS:,} levels, the limit on a "
            "model's columns. If it is a number stored as text, convert it. If it is a fixed "
            f"effect, absorb it: y ~ x | {quoted_name(factor.label)}."
        )


def expand(equation: Equation, levels: Mapping[str, Collection[RawLevel]]) -> Design:
    model, coder = equation.model, _Coder(equation, levels)
    spanned: set[_SpannedTerm] = {(frozenset(), frozenset())} if model.intercept else set()
    exogenous = coder.columns(model.exogenous, spanned)
    endogenous = coder.columns(model.endogenous, set(spanned))
    instruments = coder.columns(model.instruments, set(spanned))

    named = [*([CONSTANT] if model.intercept else []), *exogenous]
    for others in (endogenous, instruments):
        names = Counter(column.name for column in (*named, *others))
        if repeated := [name for name, count in names.items() if count > 1]:
            raise FormulaError(
                f"Two different terms are both called {listing(repeated)}. Rename the column, or "
                "give the expression an alias."
            )
    (dependent,) = coder.columns([Term((model.dependent,))], set())
    constant = replace(CONSTANT, mask=equation.mask)
    return Design(
        model.intercept and not model.absorbed,
        constant,
        exogenous,
        instruments,
        endogenous,
        dependent,
        coder.constant_terms,
        coder.codings(),
    )


def centred(column: DesignColumn, intercept: bool) -> DesignColumn:
    """An intercept lets a plain value be centred without changing the model."""
    return replace(column, is_centred=intercept and column.value is not None and not column.levels)


class _Coder:
    """The expansion of one equation's terms, which remembers what those so far have spanned."""

    def __init__(self, equation: Equation, levels: Mapping[str, Collection[RawLevel]]) -> None:
        self._equation = equation
        self._labels = {
            expression: labelled(factor, levels[factor.column])
            for expression, factor in equation.factors.items()
        }
        self._chosen = equation.model.chosen_bases()
        self._width = 0
        self.constant_terms: list[str] = []

    def columns(self, terms: Sequence[Term], spanned: set[_SpannedTerm]) -> list[DesignColumn]:
        """Main effects are coded before their interactions, whatever order they were written in."""
        by_degree = sorted(terms, key=lambda term: len(term.variables))
        coded = {term: self._term(term, spanned) for term in by_degree}
        return [column for term in terms for column in coded[term]]

    def codings(self) -> list[Coding]:
        model, codings = self._equation.model, dict[Expression, Coding]()
        for variable in model.variables():
            if variable in self._equation.factor_variables and variable.expression not in codings:
                labels = self._labels[variable.expression]
                codings[variable.expression] = Coding(
                    label=variable.label,
                    expression=variable.expression,
                    levels={label: plain(level) for level, label in labels.items()},
                    base=labels[self._base(variable)],
                )
        return list(codings.values())

    def _term(self, term: Term, spanned: set[_SpannedTerm]) -> list[DesignColumn]:
        """A factor loses its base level where the model has the same term without that factor."""
        numeric = self._equation.numeric_part(term)
        factors = [variable for variable in term.variables if variable not in numeric]
        if len(factors) > limits.MAX_CROSSED_FACTORS:
            raise term.place.error(
                f"A term may cross at most {limits.MAX_CROSSED_FACTORS} factors, the limit."
            )
        # A factor with only some of its levels spans no more than numbers would.
        whole = [v for v in factors if not v.only and len(v.without) < 2]
        rest = frozenset(term.variables) - frozenset(whole)
        always_reduced = {v.expression for v in whole if v.without}
        subsets = _subsets({v.expression for v in whole})
        effects = {(rest, subset) for subset in subsets if always_reduced <= subset}
        new = effects - spanned
        reduced = [v for v in whole if all(v.expression in subset for _, subset in new)]
        choices = [self._levels(v, v in reduced) for v in factors]
        # With no main effects, as in `1 + a:b`, the base is the first cell.
        has_base_cell = bool(whole) and not reduced and (rest, frozenset()) in spanned
        bases = {variable: self._base(variable) for variable in whole}
        spanned |= effects

        self._width += math.prod(map(len, choices))
        if self._width > MAX_COLUMNS:
            raise TooManyLevelsError(
                f"With {term.label!r} the model has more than {MAX_COLUMNS:,} columns, the limit. "
                "Use fewer terms or levels, or absorb a fixed effect, as in y ~ x | firm^year."
            )
        has_chosen_base = any(variable.expression in self._chosen for variable in whole)
        columns = []
        for levels in product(*choices):
            cell = dict(zip(factors, levels, strict=True))
            at_base = [variable for variable in whole if cell[variable] == bases[variable]]
            if not (has_base_cell and at_base == whole):
                rank = has_chosen_base * sum(1 + (v.expression in self._chosen) for v in at_base)
                columns.append(replace(self._column(term, cell), base_rank=rank))
        if not columns:
            self.constant_terms.append(term.label)
        return columns

    def _column(self, term: Term, cell: Mapping[Variable, RawLevel]) -> DesignColumn:
        parts = [
            f"{v.label}[{self._labels[v.expression][cell[v]]}]" if v in cell else v.label
            for v in term.variables
        ]
        factors = self._equation.factors
        levels = [(factors[variable.expression].column, level) for variable, level in cell.items()]
        value = self._equation.values.get(self._equation.numeric_part(term))
        regressor = Regressor(
            tuple(variable.expression for variable in term.variables if variable not in cell),
            tuple((variable.expression, plain(level)) for variable, level in cell.items()),
        )
        name, mask = ":".join(parts), self._equation.mask
        column = DesignColumn(
            name, value, tuple(levels), mask, term=term.label, regressor=regressor
        )
        return centred(column, self._equation.model.intercept)

    def _levels(self, variable: Variable, without_base: bool) -> list[RawLevel]:
        if variable.only:
            return [self._level(variable, level, "The value") for level in variable.only]
        gone = [self._level(variable, level, "The reference") for level in variable.without]
        gone += [self._base(variable)] if without_base else []
        return [level for level in self._labels[variable.expression] if level not in gone]

    def _base(self, variable: Variable) -> RawLevel:
        """The variable's own, else the first that another term chose, else the first level."""
        base = variable.base
        if base is None and variable.expression in self._chosen:
            base = self._chosen[variable.expression][1][0]
        if base is None:
            return next(iter(self._labels[variable.expression]))
        return self._level(variable, base, "The reference" if variable.without else "The base")

    def _level(self, variable: Variable, written: str | float, subject: str) -> RawLevel:
        labels = self._labels[variable.expression]
        for wanted in (written, _TRUTH_VALUES.get(str(written).lower(), written)):
            for level, label in labels.items():
                if label == _label(wanted) or level == wanted:
                    return level
        raise DataError(
            variable.place.mark(
                f"{subject} {written!r} is not a level of {variable.label!r} in the "
                f"estimation sample, which has {listing(labels.values())}."
            )
        )


def labelled(factor: Factor, levels: Collection[RawLevel]) -> dict[RawLevel, str]:
    """The levels in their order, each with the text that stands for it in a term's name."""
    rank = {level: position for position, level in enumerate(factor.order or ())}
    ordered = sorted(levels, key=lambda level: rank[str(level)] if rank else level)
    if factor.is_temporal:
        return {t: re.sub(r" 00:00:00$|(\.\d*[1-9])0+$", r"\1", str(t)) for t in ordered}
    return {level: _label(level) for level in ordered}


def plain(level: RawLevel) -> str | int | float:
    return int(level) if isinstance(level, Decimal) else level


def _label(level: RawLevel) -> str:
    is_whole = isinstance(level, float) and level.is_integer()
    return str(int(level) if is_whole else level)


def _subsets(factors: set[Expression]) -> Iterator[frozenset[Expression]]:
    for size in range(len(factors) + 1):
        yield from map(frozenset, combinations(factors, size))
