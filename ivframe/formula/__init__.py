"""Text in, a frozen model specification out. Nothing here reads data."""

from ivframe.formula.calculus import Together, derivative, evaluate, normal_density
from ivframe.formula.coefficient_names import Name, Names
from ivframe.formula.context import Context
from ivframe.formula.effects import combined_columns
from ivframe.formula.endogeneity import falsely_exogenous, lent_instruments, simultaneous
from ivframe.formula.expression import (
    COMPARISONS,
    LEAST_INEXACT,
    LOGICAL,
    MISSING_TESTS,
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
    has_two_parts,
    is_one_term,
    model_from_lists,
    model_from_text,
    model_from_two_parts,
    terms_of,
    variance_model,
)
from ivframe.formula.specification import EFFECTS, Coding, Level, Regressor, at_level
from ivframe.formula.stata_command import split_command
from ivframe.formula.systems import Written, split_system
from ivframe.formula.tokens import quoted_name
