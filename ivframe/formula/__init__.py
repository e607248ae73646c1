"""Text in, a frozen model specification out. Nothing here reads data."""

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
from ivframe.formula.model import Model, Term, Variable
from ivframe.formula.parse import model_from_lists, model_from_text

__all__ = [
    "COMPARISONS",
    "LOGICAL",
    "Call",
    "Column",
    "Expression",
    "Model",
    "Number",
    "Term",
    "Text",
    "Variable",
    "columns_in",
    "model_from_lists",
    "model_from_text",
    "parse_condition",
    "walk",
]
