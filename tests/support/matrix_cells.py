"""The cells of `test_matrix.py`: its axes, those that are refused, and a covering subset."""

import random
from collections.abc import Callable
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import ivframe as iv
from support import helpers
from support.helpers import WEIGHTS

LINEAR = ("ols", "tsls", "liml", "gmm", "cue")
SYSTEMS = ("sureg", "suregub-pairwise", "suregub-gls", "reg3")
ESTIMATORS = (*LINEAR, *SYSTEMS, "probit")
COVARIANCES = {
    **helpers.COVARIANCES,
    "survey": {"vcov": iv.Survey("psu", "kind", "size")},
    "opg": {"vcov": "opg"},
    "hessian": {"vcov": "hessian"},
}
FRAMES = ("eager", "lazy", "pandas", "arrow", "relation")
SOURCES = (*FRAMES, "parquet", "csv", "ipc", "stata", "excel", "moments")
KERNELS = ("sql", "arrow")


class Cell(NamedTuple):
    estimator: str
    covariance: str
    weights: str
    source: str
    kernel: str

    @property
    def vcov(self):
        return COVARIANCES[self.covariance]["vcov"]

    @property
    def weights_count(self):
        return self.weights in ("frequency", "importance")


class Refusal(NamedTuple):
    """`first` and `second` are the words of its row in `docs/limits.md`."""

    first: str
    second: str
    applies: Callable[[Cell], bool]
    error: type
    message: str


OVER_TIME = iv.HAC | iv.DriscollKraay
REFUSALS = [
    Refusal(
        "any estimator but `probit`",
        '`vcov="opg"` or `"hessian"`',
        lambda c: c.estimator != "probit" and c.vcov in ("opg", "hessian"),
        ValueError,
        "is not one of 'unadjusted', 'robust'",
    ),
    Refusal(
        "`probit`",
        '`vcov="unadjusted"`, `HAC` or `DriscollKraay`',
        lambda c: (
            c.estimator == "probit" and (c.vcov == "unadjusted" or isinstance(c.vcov, OVER_TIME))
        ),
        ValueError,
        "A probit takes vcov='opg'",
    ),
    Refusal(
        "`probit`",
        '`compute="sql"`',
        lambda c: (c.estimator, c.kernel) == ("probit", "sql"),
        ValueError,
        "SQL cannot evaluate a probit's likelihood",
    ),
    Refusal(
        "`sureg`, `suregub` or `reg3`",
        '`lags="auto"`',
        lambda c: c.estimator in SYSTEMS and getattr(c.vcov, "lags", None) == "auto",
        ValueError,
        "Automatic lags",
    ),
    Refusal(
        "`HAC`",
        "frequency or importance weights",
        lambda c: isinstance(c.vcov, iv.HAC) and c.weights_count,
        iv.DataError,
        "HAC cannot take (frequency|importance) weights",
    ),
    Refusal(
        "`Survey`",
        "frequency or importance weights",
        lambda c: isinstance(c.vcov, iv.Survey) and c.weights_count,
        ValueError,
        "iv.Survey takes sampling weights",
    ),
    Refusal(
        "a moment table",
        "`suregub` or `probit`",
        lambda c: c.source == "moments" and c.estimator.startswith(("suregub", "probit")),
        iv.DataError,
        "(suregub|A probit) needs the rows",
    ),
    Refusal(
        "a moment table",
        "`HAC`, `DriscollKraay` or `Survey`",
        lambda c: c.source == "moments" and isinstance(c.vcov, OVER_TIME | iv.Survey),
        iv.DataError,
        "(Driscoll-Kraay covariance|survey design) needs the rows",
    ),
]
EVERY_CELL = [Cell(*each) for each in product(ESTIMATORS, COVARIANCES, WEIGHTS, SOURCES, KERNELS)]


@cache
def refusals(cell):
    return [refusal for refusal in REFUSALS if refusal.applies(cell)]


def pairs(cell):
    """Each two of its values, and whether they were fitted: a refusal does not test a number."""
    is_fitted = not refusals(cell)
    return {(*pair, is_fitted) for pair in combinations(enumerate(cell), 2)}


def covering_subset():
    """Every estimator, covariance and weight type, on sources and kernels that give every pair."""
    rng, chosen, covered = random.Random(0), [], set()
    size = len(SOURCES) * len(KERNELS)
    blocks = [EVERY_CELL[start : start + size] for start in range(0, len(EVERY_CELL), size)]

    def worth(cell):
        """Formats that are slow to read are taken only for a pair that is still missing."""
        return len(pairs(cell) - covered), cell.source not in ("excel", "csv", "stata")

    for block in rng.sample(blocks, len(blocks)):
        fitted = [cell for cell in block if not refusals(cell)] or block
        chosen.append(max(rng.sample(fitted, len(fitted)), key=worth))
        covered |= pairs(chosen[-1])
    for cell in EVERY_CELL:
        if not refusals(cell) and not pairs(cell) <= covered:
            chosen.append(cell)
            covered |= pairs(cell)
    # A refusal that is due to the source or the kernel alone has had no turn yet.
    alone = {refusals(cell)[0]: cell for cell in EVERY_CELL if len(refusals(cell)) == 1}
    return sorted({*chosen, *alone.values()})
