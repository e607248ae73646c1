"""How large a text and a model may be. `docs/limits.md` states each figure."""

from ivframe.errors import DataError, FormulaError
from ivframe.formula.places import Place

MAX_LENGTH = 200_000
MAX_NESTING = 100
MAX_OPERATIONS = 10_000
MAX_STEPS = 500_000
MAX_COLUMNS = 1_500
MAX_INPUTS = 5_000
# Each distance is a join, and DuckDB's time to plan them grows much faster than their number.
MAX_DISTANCES = 200
MAX_EFFECTS = 10
MAX_CROSSED_FACTORS = 10
MAX_EQUATIONS = 500
MAX_COEFFICIENTS = 5_000
MAX_ENTRIES = 5_000


class Budget:
    """The work of reading the texts of one call, which no limit on each of them would bound.

    A step is a character that is read, or a variable or an operation that is copied into a term.
    """

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, steps: int, place: Place) -> None:
        self._spent += steps
        if self._spent > MAX_STEPS:
            raise place.error(
                f"Expanding this takes more than {MAX_STEPS:,} steps, the limit. Cross fewer "
                "terms, or compute some as columns first."
            )


def check_length(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"This text has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. Shorten the "
            "names, or compute long expressions as columns first."
        )


def check_term_count(count: int, place: Place) -> None:
    if count > MAX_COLUMNS:
        raise place.error(
            f"This expands to more than {MAX_COLUMNS:,} terms, the limit. Use fewer terms, or "
            "cross them to a lower order."
        )


def check_equation_count(count: int) -> None:
    if count > MAX_EQUATIONS:
        raise FormulaError(
            f"The system has more than {MAX_EQUATIONS:,} equations, the limit. To fit each on its "
            "own, use by=."
        )


def check_coefficient_count(count: int) -> None:
    if count > MAX_COEFFICIENTS:
        raise DataError(
            f"The equations have more than {MAX_COEFFICIENTS:,} coefficients in all, the limit. "
            "Use fewer equations, terms or levels."
        )
