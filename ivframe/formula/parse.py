"""Chooses the parser for a spelling, and checks the model that comes out."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from ivframe.errors import DataError, FormulaError, IdentificationError, OptionError, listing
from ivframe.formula.context import Context
from ivframe.formula.effects import parse_effects
from ivframe.formula.expansion import distinct
from ivframe.formula.expression import Column, columns_in
from ivframe.formula.limits import MAX_EFFECTS, check_term_count
from ivframe.formula.model import Draft, Effect, Model, Term, Variable
from ivframe.formula.places import Place
from ivframe.formula.r_style import parse_formula, parse_terms, parse_two_parts
from ivframe.formula.stata_style import parse_varlist
from ivframe.formula.tokens import Tokens

Entry = str | Variable


def model_from_text(
    text: str, *, intercept: bool | None = None, context: Context | None = None
) -> Model:
    """Text with `~` is R's style, text without it Stata's."""
    context = context or Context()
    draft = parse_formula(text, context) if _has_tilde(text) else parse_varlist(text, context)
    return _checked(draft, intercept)


def has_two_parts(text: object) -> bool:
    """Whether it is a formula such as `y ~ d + x | z + x`, with a term on both sides of its bar."""
    return isinstance(text, str) and "|" in text and parse_two_parts(text, Context()) is not None


def model_from_two_parts(text: str, intercept: bool | None, context: Context) -> Model:
    """As R's `ivreg` reads it, with a warning: the bar could also mean absorbed effects."""
    draft = parse_two_parts(text, context)
    assert draft, "the caller has asked `has_two_parts`"
    model = _checked(draft, intercept)

    def added(terms: Iterable[Term]) -> str:
        return " + ".join(term.written for term in terms)

    parts = [*["0"] * (not model.intercept), added(model.exogenous)]
    if model.endogenous:
        parts.append(f"[{added(model.endogenous)} ~ {added(model.instruments)}]")
    context.warnings.append(
        "A term is on both sides of the bar, so the right side was taken to list all the "
        f"instruments, as in R's ivreg: {model.dependent.written} ~ {' + '.join(parts)}. To say "
        "so yourself, use brackets, as in [d ~ z]. If fixed effects were meant, give absorb=."
    )
    return model


def model_from_lists(
    dependent: str,
    exog: Sequence[Entry],
    endog: Sequence[Entry],
    instruments: Sequence[Entry],
    *,
    intercept: bool | None = None,
    context: Context,
) -> Model:
    """The keyword spelling. An entry that is a column needs no backticks."""
    if dependent not in context.columns and _has_tilde(dependent):
        raise OptionError(
            "With exog=, endog= or instruments=, the model is only the dependent variable's "
            "name. Give either a formula or the lists."
        )

    y, x, d, z = (terms_of(each, context) for each in ([dependent], exog, endog, instruments))
    return _checked(Draft(y, x, d, z), intercept)


def terms_of(entries: Sequence[Entry], context: Context) -> list[Term]:
    def terms(entry: Entry) -> list[Term]:
        if isinstance(entry, Variable):
            return [Term((entry,))]
        if entry in context.columns:
            return [Term((Variable(Column(entry), entry),))]
        return parse_terms(entry, context)

    return distinct((term for entry in entries for term in terms(entry)), context.budget)


def variance_model(mean: Model, entries: Sequence[Entry], context: Context) -> Model:
    """A probit's `het=`. Its intercept is not estimated: it gives factors a base, and centres."""
    columns = context.columns
    for entry in entries:
        parts = entry.split("+") if isinstance(entry, str) and entry not in columns else []
        if {part.strip() for part in parts} & ({"1", "Intercept", "_cons"} - set(columns)):
            raise DataError(
                "The variance equation cannot have a constant, since the scale of a probit is not "
                "identified. Leave it out of het=."
            )

    def used(terms: Iterable[Term]) -> set[Column]:
        return {c for term in terms for v in term.variables for c in columns_in(v.expression)}

    terms, outcome = terms_of(entries, context), Term((mean.dependent,))
    endogenous = used([outcome, *mean.endogenous]) - used([*mean.exogenous, *mean.instruments])
    for term in terms:
        if term in mean.endogenous or used([term]) & endogenous:
            raise term.place.error(
                f"The terms of het= must be exogenous, and {term.label!r} depends on the outcome "
                "or on an endogenous regressor."
            )
    return _checked(Draft([outcome], terms), True)


def is_one_term(text: str) -> bool:
    try:
        return len(parse_terms(text, Context())) == 1
    except FormulaError:
        return False


def _has_tilde(text: str) -> bool:
    return "~" in text and any(token.is_symbol("~") for token in Tokens(text).all)


def _checked(draft: Draft, intercept: bool | None) -> Model:
    if None not in (intercept, draft.intercept) and intercept != draft.intercept:
        raise OptionError(f"intercept={intercept} contradicts the formula.")
    has_intercept = False not in (intercept, draft.intercept)
    dependent = _only_dependent(draft.dependent)
    exogenous, endogenous = draft.exogenous, draft.endogenous
    # An exogenous regressor instruments itself, so listing it again adds nothing.
    known = set(exogenous)
    instruments = [term for term in draft.instruments if term not in known]
    check_term_count(len(exogenous) + len(endogenous) + len(instruments), Place())

    for term in (*exogenous, *endogenous, *instruments):
        if term == draft.dependent[0]:
            raise term.place.error(f"{term.label!r} is the dependent variable.")
        for variable in term.variables:
            if not columns_in(variable.expression):
                raise variable.place.error(f"{variable.label!r} uses no column.")
    excluded = set(instruments)
    for term in endogenous:
        if term in known:
            raise term.place.error(f"{term.label!r} is listed as both exogenous and endogenous.")
        if term in excluded:
            raise term.place.error(f"{term.label!r} is endogenous and cannot instrument itself.")
    if draft.instruments and not endogenous:
        raise FormulaError("There are instruments but no endogenous regressor. Name it in endog=.")
    if endogenous and not instruments:
        raise IdentificationError(
            f"There is no excluded instrument for {listing(term.label for term in endogenous)}. "
            "Add one that is not also a regressor."
        )
    if not (has_intercept or exogenous or endogenous or draft.absorbed):
        raise FormulaError("The model has no regressor and no intercept.")
    model = Model(dependent, tuple(exogenous), tuple(endogenous), tuple(instruments), has_intercept)
    return _with_effects(model, draft.absorbed)


def absorbing(model: Model, entries: Sequence[str], context: Context) -> Model:
    """With the effects in `absorb=`. An entry that is a column needs no backticks."""
    if entries and model.absorbed:
        raise OptionError("The formula has absorbed effects after '|'. Leave out absorb=.")
    each = ([(Column(e),)] if e in context.columns else parse_effects(e, context) for e in entries)
    return _with_effects(model, [effect for effects in each for effect in effects])


def _with_effects(model: Model, effects: Sequence[Effect]) -> Model:
    """The effects span a constant, so factors have a base whatever `intercept` was."""
    if not effects:
        return model
    unique = {frozenset(effect): tuple(dict.fromkeys(effect)) for effect in effects}
    if len(unique) > MAX_EFFECTS:
        raise FormulaError(
            f"At most {MAX_EFFECTS} effects can be absorbed, the limit. Enter others as factors."
        )
    return replace(model, absorbed=tuple(unique.values()), intercept=True)


def _only_dependent(terms: list[Term]) -> Variable:
    variables = [variable for term in terms for variable in term.variables]
    if not variables:
        raise FormulaError("The model has no dependent variable.")
    if len(variables) > 1:
        raise variables[1].place.error(
            "A model has one dependent variable. For arithmetic, write I(a + b)."
        )
    (dependent,) = variables
    if dependent.categorical or not columns_in(dependent.expression):
        raise dependent.place.error("The dependent variable must be a numeric column or term.")
    return dependent
