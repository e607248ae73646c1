"""Text in, a frozen model specification out. Nothing here reads data."""

from ivframe.formula.calculus import derivative, evaluate
from ivframe.formula.coefficient_names import Name, Names
from ivframe.formula.expression import (
    COMPARISONS,
    LOGICAL,
    Call,
    Column,
    Expression,
    Number,
    Text,
    columns_in,
    walk,
)
from ivframe.formula.expression_parser import parse_condition
from ivframe.formula.hypotheses import Hypothesis, parse_combination, parse_hypotheses
from ivframe.formula.model import Model, Term, Variable
from ivframe.formula.parse import is_one_term, model_from_lists, model_from_text, terms_of
from ivframe.formula.systems import Written, simultaneous, split_system

__all__ = [
    "COMPARISONS",
    "LOGICAL",
    "Call",
    "Column",
    "Expression",
    "Hypothesis",
    "Model",
    "Name",
    "Names",
    "Number",
    "Term",
    "Text",
    "Variable",
    "Written",
    "columns_in",
    "derivative",
    "evaluate",
    "is_one_term",
    "model_from_lists",
    "model_from_text",
    "parse_combination",
    "parse_condition",
    "parse_hypotheses",
    "simultaneous",
    "split_system",
    "terms_of",
    "walk",
]
