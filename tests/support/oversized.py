"""Calls that pass a limit. Run as a script, it makes each under a cap on memory and CPU time."""

import itertools
import json
import math
import os
import resource
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

import ivframe as iv

MORE_BYTES, SECONDS_EACH = 1 << 30, 10


def many(pattern, count, between=" + "):
    return between.join(pattern.format(i) for i in range(count))


def nested(before, inside, after, depth):
    return before * depth + inside + after * depth


def data():
    rng, rows = np.random.default_rng(0), np.arange(2_000)
    numbers = {name: rng.normal(size=len(rows)) for name in ("y", "x", "z")}
    factors = {f"g{i}": rows % 2 for i in range(11)}
    return pl.DataFrame({**numbers, **factors, "t": rows, "a": rows % 50, "b": rows // 50})


def ols(model, **options):
    return lambda: iv.ols(data(), model, **options)


def sureg(system, **options):
    return lambda: iv.sureg(data(), system, **options)


def after_ols(method, *arguments):
    return lambda: getattr(iv.ols(data(), "y ~ x + C(a)"), method)(*arguments)


def probit_with_many_first_stages():
    wide = pl.DataFrame(np.random.default_rng(0).normal(size=(400, 160)))
    iv.probit(wide, "I(column_0 > 0)", endog=wide.columns[1:61], instruments=wide.columns[61:])


def load_a_huge_file():
    with TemporaryDirectory() as folder:
        iv.ols(data(), "y ~ x").save(path := Path(folder) / "fit.json")
        os.truncate(path, 1_000_000_001)  # a hole, which takes no disk
        iv.load(path)


DEEP, LONG = nested("(", "x", ")", 5_000), "x" + " " * 200_000
LARGEST_SET, LARGEST_TERM = f"({many('x{}', 10)})^10", nested("diff(", "x", ")", 13)
LENGTH, NESTING, OPERATIONS = "limit is 200,000", "100 levels deep", "10,000 operations"
TERMS, STEPS, ENTRIES = "1,500 terms", "500,000 steps", "5,000 entries"

# Each call, with what its refusal says.
CALLS = {
    "long formula": (ols("y ~ " + "x + " * 10_000_000), LENGTH),
    "long varlist": (ols("y " + LONG), LENGTH),
    "long entry": (ols("y", exog=[LONG]), LENGTH),
    "long where": (ols("y ~ x", where=LONG), LENGTH),
    "long het": (lambda: iv.probit(data(), "g0 ~ x", het=LONG), LENGTH),
    "long hypothesis": (after_ols("test", LONG), LENGTH),
    "long combination": (after_ols("nlcom", LONG), LENGTH),
    "long constraint": (sureg(["y ~ x"], constraints=LONG), LENGTH),
    "long prediction": (after_ols("predictnl", LONG), LENGTH),
    "deep formula": (ols("y ~ " + DEEP), NESTING),
    "deep varlist": (ols("y " + DEEP), NESTING),
    "deep signs": (ols(f"y ~ I({'-' * 5_000}x)"), NESTING),
    "deep prefixes": (ols(f"y {'L.' * 5_000}x"), NESTING),
    "deep system": (sureg(f"(y {DEEP}) (z x)"), NESTING),
    "deep where": (ols("y ~ x", where=DEEP), NESTING),
    "deep het": (lambda: iv.probit(data(), "g0 ~ x", het=DEEP), NESTING),
    "deep hypothesis": (after_ols("test", DEEP), NESTING),
    "deep constraint": (sureg(["y ~ x"], constraints=DEEP), NESTING),
    "operators": (ols(f"y {'L' * 100_000}.x"), "100 characters"),
    "long sum": (ols(f"y ~ I({many('x', 10_002, '+')})"), OPERATIONS),
    "long product": (ols(f"y ~ I({many('x', 200, '*')})"), OPERATIONS),
    "differences": (ols(f"y ~ {nested('diff(', 'x', ')', 60)}"), OPERATIONS),
    "D999999999.": (ols("y D999999999.x"), OPERATIONS),
    "comparisons": (ols("y ~ x", where=nested("(", "x", " > 0) + 1", 30)), OPERATIONS),
    "power": (ols(f"y ~ ({many('x{}', 40)})^20"), TERMS),
    "power of products": (ols(f"y ~ (({many('x{}', 20)})^2)^20"), TERMS),
    "stars": (ols("y ~ " + many("x{}", 40, " * ")), TERMS),
    "colons": (ols("y ~ " + many("(a{0} + b{0})", 40, ":")), TERMS),
    "hashes": (ols("y " + many("x{}", 40, "##")), TERMS),
    "range of lags": (ols("y L(1/1000000).x"), TERMS),
    "ranges of lags": (ols("y L(1/1000).L(1/1000).x"), TERMS),
    "all roles": (ols("y L(1/1000).x (z = L(1/1000).t)"), TERMS),
    "list of terms": (ols("y", exog=[f"x{i}" for i in range(2_000)]), TERMS),
    "repeated products": (ols(f"y ~ {LARGEST_SET}:{LARGEST_SET}"), STEPS),
    "repeated entries": (ols("y", exog=[LARGEST_SET] * 5_000), STEPS),
    "repeated lags": (ols(f"y ~ {nested('lag(', LARGEST_TERM, ')', 80)}"), STEPS),
    "lagged differences": (ols("y L(1/1000).D12.x"), STEPS),
    "repeated hashes": (ols("y " + many("x", 20_000, "#")), STEPS),
    "shared regressors": (sureg(f"({many('y{}', 400, ' ')} = {'x' * 100_000})"), STEPS),
    "endless terms": (ols("y", exog=itertools.repeat("x")), ENTRIES),
    "endless effects": (ols("y ~ x", absorb=itertools.repeat("a")), ENTRIES),
    "endless hypotheses": (after_ols("test", itertools.repeat("x")), ENTRIES),
    "endless constraints": (sureg(["y ~ x"], constraints=itertools.repeat("x")), ENTRIES),
    "equalities": (after_ols("test", many("x", 10_000, "=")), "5,000 equalities"),
    "lags read": (ols(f"y ~ I({many('lag(x, {})', 5_001)})", time="t"), "5,000 columns and lags"),
    "distances": (ols("y L(1/1000).x", time="t"), "200 distances"),
    "levels": (ols("y ~ C(t)"), "1,500 levels"),
    "columns": (ols("y ~ C(a):C(b)"), "1,500 columns"),
    "crossed factors": (ols("y ~ " + many("C(g{})", 11, ":")), "10 factors"),
    "effects": (ols("y ~ x | " + many("g{}", 11)), "10 effects"),
    "equations": (sureg(["y ~ x"] * 100_000), "500 equations"),
    "equations in Stata's form": (sureg(f"({many('y{}', 5_000, ' ')} = x)"), "500 equations"),
    "units": (sureg("y ~ x", panel="t", time="g0"), "1,500 columns"),
    "terms of a system": (sureg(["y L(1/1000).x"] * 500), "5,000 coefficients"),
    "columns of a system": (
        sureg({f"e{i}": "y ~ C(a) + C(b)" for i in range(500)}),
        "5,000 coefficients",
    ),
    "first stages": (probit_with_many_first_stages, "5,000 coefficients"),
    "joint equalities": (after_ols("test", ["a"] * 5_000), "5,000 equalities"),
    "saved file": (load_a_huge_file, "1,000,000,000"),
}


def cap(kind, most):
    resource.setrlimit(kind, (most, resource.getrlimit(kind)[1]))


def main():
    iv.ols(data(), "y ~ C(a)")  # so that the libraries have their threads and buffers
    pages = int(Path("/proc/self/statm").read_text().split()[0])
    cap(resource.RLIMIT_AS, pages * resource.getpagesize() + MORE_BYTES)
    cap(resource.RLIMIT_CORE, 0)
    for name in sys.argv[1:] or CALLS:
        cap(resource.RLIMIT_CPU, math.ceil(sum(os.times()[:2])) + SECONDS_EACH)
        try:
            CALLS[name][0]()
            outcome = "It was not refused."
        except iv.IvframeError as error:
            outcome = str(error)
        print(json.dumps([name, outcome]), flush=True)


if __name__ == "__main__":
    main()
