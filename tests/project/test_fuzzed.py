"""The targets of `fuzz/`, on seeded random bytes and on what fuzzing has found."""

import json
import random

import pytest
from fuzz import targets

import ivframe as iv


@pytest.mark.parametrize(
    ("name", "count", "longest"),
    [("formula", 6_000, 7), ("model", 400, 3), ("hypothesis", 1_000, 4), ("saved", 80, 0)],
)
def test_random_input_gives_a_result_or_the_librarys_error(name, count, longest):
    rng, accepted = random.Random(0), 0
    for _ in range(count):
        pieces = bytes(rng.randrange(128, 256) for _ in range(rng.randint(0, longest)))
        accepted += targets.TARGETS[name](rng.randbytes(1 if longest else 5) + pieces)
    assert count / 100 < accepted < count * 0.9


@pytest.mark.parametrize(("method", "text"), [("lincom", "1e308 + x"), ("test", "x = 1e308")])
def test_a_hypothesis_that_overflows(method, text):
    with pytest.raises(iv.DataError, match="no finite value"):
        getattr(targets.fits()[0], method)(text)


def test_half_of_a_surrogate_pair_is_no_text():
    with pytest.raises(iv.FormulaError, match="not a character"):
        iv.ols(targets.DATA, "y ~ x", where="s == '\ud800'")


def changed(number, path, value):
    node = document = json.loads(targets.saved_texts()[number])
    *way, last = ["fit", *(int(key) if key.isdigit() else key for key in path.split())]
    for key in way:
        node = node[key]
    node[last] = value
    return json.dumps(document).encode()


def wrapped(depth, wrap):
    return wrap(wrapped(depth - 1, wrap)) if depth else ["column", "x", 0]


@pytest.mark.parametrize(
    ("number", "path", "value"),
    [
        (4, "system equations a n_dropped", 10**400),
        (4, "system independence df", 2**63),
        (3, "setting effects 0 levels 0 values", [0, 0, 1, 1, 2]),
        (3, "linear coefficients values values 0", float("nan")),
        (0, "equations 0 regressors", []),
        (0, "equations 0 used", wrapped(300, lambda x: ["abs", x])),
        (0, "equations 0 used", wrapped(30, lambda x: [">", ["+", x, 1], 0])),
        (5, "probit tests", {"other": None}),
    ],
    ids=range(8),
)
def test_a_damaged_file_is_refused(number, path, value):
    assert not targets.opens(changed(number, path, value))


@pytest.mark.parametrize(
    ("number", "path", "value"),
    [
        (4, "system coefficients values values 3", 1e308),
        (0, "linear coefficients names all 1 term", "\ud800"),
        (0, "call options", {"source": 1}),
        (0, "call options", {"by": "g"}),
    ],
    ids=range(4),
)
def test_an_odd_file_is_used_without_another_kind_of_error(number, path, value):
    assert targets.opens(changed(number, path, value))
