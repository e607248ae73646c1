"""Text in, a frozen model specification out. Nothing here reads data."""

from ivframe.formula.calculus import Together, derivative, evaluate, normal_density
from ivframe.formula.coefficient_names import Name, Names
from ivframe.formula.endogeneity import falsely_exogenous, simultaneous
from ivframe.formula.expression import (
    COMPARISONS,
    LOGICAL,
    Call,
    Column,
    Expression,
    Number,
    Text,
    apply,
    columns_in,
    joined,
    substituted,
    walk,
)
from ivframe.formula.expression_parser import parse_condition
from ivframe.formula.hypotheses import Hypothesis, parse_combination, parse_hypotheses
from ivframe.formula.model import Model, Term, Variable
from ivframe.formula.parse import (
    absorbing,
    is_one_term,
    model_from_lists,
    model_from_text,
    terms_of,
    variance_model,
)
from ivframe.formula.specification import EFFECTS, Coding, Level, Regressor, at_level
from ivframe.formula.systems import Written, split_system

__all__ = [
    "COMPARISONS",
    "EFFECTS",
    "LOGICAL",
    "Call",
    "Coding",
    "Column",
    "Expression",
    "Hypothesis",
    "Level",
    "Model",
    "Name",
    "Names",
    "Number",
    "Regressor",
    "Term",
    "Text",
    "Together",
    "Variable",
    "Written",
    "absorbing",
    "apply",
    "at_level",
    "columns_in",
    "derivative",
    "evaluate",
    "falsely_exogenous",
    "is_one_term",
    "joined",
    "model_from_lists",
    "model_from_text",
    "normal_density",
    "parse_combination",
    "parse_condition",
    "parse_hypotheses",
    "simultaneous",
    "split_system",
    "substituted",
    "terms_of",
    "variance_model",
    "walk",
]
