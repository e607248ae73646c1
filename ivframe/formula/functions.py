"""The functions that a formula or a condition may call, under each of their names."""

from ivframe.errors import is_slip_for, listing
from ivframe.formula.tokens import Token

TRANSFORMS = ("log", "exp", "sqrt", "abs", "log1p", "log10", "asinh", "floor")
SHIFTS = ("lag", "lead", "diff")
TESTS = ("missing", "inlist", "inrange")
# These give terms, and so cannot be part of arithmetic.
EXPANSIONS = ("C", "i", "poly")
FUNCTIONS = (*TRANSFORMS, "I", *SHIFTS, *TESTS, *EXPANSIONS)

_OTHER_NAMES = {
    **{f"{module}.{name}": name for module in ("np", "numpy") for name in TRANSFORMS},
    "np.arcsinh": "asinh",
    "numpy.arcsinh": "asinh",
    "arcsinh": "asinh",
    "ln": "log",
    "l": "lag",
    "f": "lead",
    "d": "diff",
    "factor": "C",
    "as.factor": "C",
    "mi": "missing",
    "is.na": "missing",
}
# In Stata's style `floor(x)` may also be the columns floor and x. These are always functions.
RESERVED = ("log", "exp", "sqrt", "abs", "I", *SHIFTS, "C")


def function_named(name: str) -> str | None:
    """Which of `FUNCTIONS` the name stands for, if any."""
    return name if name in FUNCTIONS else _OTHER_NAMES.get(name)


def require_function(name: Token) -> str:
    """Only a slip of the fingers gets a suggestion, since a similar name is another function."""
    if found := function_named(name.value):
        return found
    meant = [known for known in (*FUNCTIONS, *_OTHER_NAMES) if is_slip_for(name.value, known)]
    hint = f"Did you mean {meant[0]!r}?" if meant else f"There are {listing(FUNCTIONS, most=30)}."
    hint = "A factor is C(g)." if name.value == "c" else hint
    raise name.place.error(f"{name.value!r} is not a function here. {hint}")
