"""Each target takes any bytes, and lets no exception out unless the library has a fault.

It returns whether the library accepted the input, so that a test can tell that it got somewhere.
"""

import json
import warnings
from contextlib import contextmanager, suppress
from datetime import date
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

import ivframe as iv
from ivframe import formula as parsers
from ivframe.formula.row_expressions import parse_identity, parse_row_expression

# A byte from 128 up stands for one of these, so that random bytes are often grammatical.
SHARED = [
    *"()[]+-*/^=,`' ",
    "0",
    "1",
    "2",
    ".5",
    "1e308",
    "log(",
    "exp(",
    "sqrt(",
    "abs(",
    "\ud800",
]
OF_MODELS = [
    *SHARED,
    *["y", "x", "z", "g", "s", "day", " x", " z", " g", " + x", " + g", " + s", "é", "'a'"],
    *["~", ":", "|", "&", "!", "%", "#", "##", ">", "==", "C(", "I(", "lag(", "diff(", ", base="],
    *[" i.", " c.", " L.", " D.", " ib2.", " L(1/2).", ", nocons", "'2020-01-02'", " [x ~ z]"],
    *["i(", "poly(", "l(", "c(", "log1p(", "floor(", ", ref=", "1:2", " 1.", "?", " x-g", "///\n"],
    *[" if ", " in (", " between ", " and ", " is null", " not ", "missing(", "!= .", " [aw="],
    *[" vce(", "cluster ", "9007199254740993", "."],
]
OF_HYPOTHESES = [
    *SHARED,
    *[
        "x",
        "z",
        "g",
        "g[1]",
        "log(z)",
        "`x:z`",
        "_cons",
        "_b[",
        "[y]",
        "[z]",
        ":",
        "xb",
        "C(",
        "i.",
    ],
    *[" + x", " * x", " / x", " = x", " = 1", "lag("],
]
VALUES = [
    *(None, True, False, 0, 1, -1, 2, 10**6, 2**63, 10**400, 0.0, 2.5, -2.5, 1e308, np.nan, np.inf),
    *("", "x", "y", "g", "\0", "\ud800", "^.*$", "by", "source", "TEXT", "DATE", "month", "Date"),
    *([], {}, [[1]], ["column", "x", 1], ["column", "s", 0], ["log", "a"], ["total_by", 1, 1]),
]


def make_data():
    rng, rows = np.random.default_rng(0), np.arange(60)
    z, first, second = rng.normal(size=(3, 60))
    numbers = {"y": z + first + second, "x": z + first, "z": np.exp(z), "g": rows % 3}
    days = pl.date_range(date(2020, 1, 1), date(2020, 1, 30), eager=True).gather(rows // 2)
    return pl.DataFrame(numbers).with_columns(s=pl.Series(["a", "b"] * 30), day=days)


DATA, IN_TIME = make_data(), {"time": "day", "panel": "s"}


@cache
def fits():
    return [
        iv.ols(DATA, "y ~ x * z + log(z) + C(g)"),
        iv.reg3(DATA, ["y ~ x + C(g)", "z ~ x"], constraints="[y]x = 2 * [z]x"),
        iv.gmm(DATA, "y ~ s + [x ~ z + lag(z)]", vcov=iv.HAC(1), where="z < 9", **IN_TIME),
        iv.ols(DATA, "y ~ x | g^s + day", weights="z", cluster="day"),
        iv.sureg(DATA, "y ~ x", iterate=True, **IN_TIME),
        iv.probit(DATA, "I(y > 0) ~ [x ~ z]", het="g"),
    ]


@cache
def saved_texts():
    with TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{number}.json" for number in range(len(fits()))]
        for fit, path in zip(fits(), paths, strict=True):
            fit.save(path)
        return [path.read_text() for path in paths]


def text_of(data, pieces):
    return "".join(chr(b) if b < 128 else pieces[(b - 128) % len(pieces)] for b in data)


@contextmanager
def warnings_as(action):
    with warnings.catch_warnings():
        warnings.simplefilter(action)
        warnings.simplefilter("ignore", iv.IvframeWarning)
        yield


def accepts(uses, data, pieces):
    """The first byte picks one of `uses`, which is given the rest as text."""
    with warnings_as("error"), suppress(iv.IvframeError):
        uses[sum(data[:1]) % len(uses)](text_of(data[1:], pieces))
        return True
    return False


def context():
    return parsers.Context(DATA.columns)


def read_system(text):
    models = [parsers.model_from_text(each.text) for each in parsers.split_system(text)]
    parsers.simultaneous(models, [], [])


PARSERS = [
    parsers.model_from_text,
    lambda text: parsers.model_from_text("y ~ " + text),
    lambda text: parsers.model_from_text("y " + text, context=context()),
    lambda text: parsers.split_command("ivregress " + text, "tsls", context()),
    lambda text: parsers.split_command("y x, " + text, "tsls", context()),
    lambda text: parsers.has_two_parts("y ~ x + z |" + text),
    lambda text: parsers.model_from_lists("y", [text], ["x"], ["z"], context=context()),
    lambda text: parsers.absorbing(parsers.model_from_text("y x"), [text], context()),
    lambda text: parsers.variance_model(parsers.model_from_text("y (x = z)"), [text], context()),
    lambda text: read_system(f"(y {text})"),
    lambda text: parse_row_expression(text, fits()[1]._coefficients.names),
    read_system,
    parsers.parse_condition,
    parse_identity,
]


def fit_and_reload(model, **options):
    """Whatever was fitted can be saved, and whatever was saved can be opened."""
    fit = iv.tsls(DATA, model, **options, **IN_TIME)
    with TemporaryDirectory() as folder:
        try:
            fit.save(Path(folder) / "fit.json")
            loaded = iv.load(Path(folder) / "fit.json")
        except iv.IvframeError as error:
            raise AssertionError(model) from error
    assert str(loaded) == str(fit)
    loaded.predict(DATA)


MODELS = [
    lambda text: fit_and_reload("y ~ " + text),
    lambda text: fit_and_reload("y " + text),
    lambda text: fit_and_reload(f"y ~ I({text})"),
    lambda text: fit_and_reload(f"y ~ C({text})", compute="sql"),
    lambda text: fit_and_reload("y ~ x", where=text),
]
HYPOTHESES = [
    lambda text: str(fits()[0].test(text)),
    lambda text: str(fits()[1].test(text.split(","))),
    lambda text: str(fits()[0].lincom(text)),
    lambda text: str(fits()[1].nlcom(text)),
    lambda text: fits()[1].predictnl(text, DATA[:3]),
    lambda text: str(iv.sureg(sums(), ["y ~ x", "z ~ g"], constraints=text)),
]


@cache
def sums():
    return iv.moments(DATA, ["y", "x", "z", "g"])


def formula(data):
    return accepts(PARSERS, data, OF_MODELS)


def model(data):
    return accepts(MODELS, data, OF_MODELS)


def hypothesis(data):
    return accepts(HYPOTHESES, data, OF_HYPOTHESES)


def places_in(node):
    """Each container and key below `node`, but only the ends of a long list."""
    keys = list(node) if isinstance(node, dict) else range(len(node))
    for key in keys if isinstance(node, dict) or len(keys) < 4 else (0, -1):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places_in(node[key])


def damaged(text, data):
    """Four bytes make one change: two pick the place, one the kind, and one the new value."""
    document = json.loads(text)
    changes = [data[start : start + 4] for start in range(0, min(len(data), 16) - 3, 4)]
    for high, low, kind, value in changes:
        places = list(places_in(document))
        node, key = places[(256 * high + low) % len(places)]
        old, new = node[key], VALUES[value % len(VALUES)]
        if kind % 8 == 0:
            del node[key]
        elif kind % 8 == 1 and isinstance(node, list):
            node.append(json.loads(json.dumps(old)))
        elif kind % 8 == 1:
            node[str(new)] = node.pop(key)
        else:
            # A value of the same type gets past the decoder.
            alike = [each for each in VALUES if type(each) is type(old)] if kind % 8 > 3 else [new]
            node[key] = json.loads(json.dumps(alike[value % len(alike)]))
        if not document:
            break
    text = json.dumps(document).encode()
    if len(data) > 18:  # the rest goes in as it is
        start = (256 * data[16] + data[17]) % len(text)
        return text[:start] + data[18:] + text[start + len(data[18:]) :]
    return text


USES = [
    str,
    lambda fit: (fit.tidy(), fit.glance(), fit.vcov(True), fit.history, fit._repr_html_()),
    lambda fit: str(fit.test(list(fit.coef)[-1])),
    lambda fit: str(fit.overid()),
    lambda fit: str(iv.compare([fit])),
    lambda fit: isinstance(fit, iv.LinearFit) and (fit.moment_cov(), fit.fixed_effects()),
    lambda fit: isinstance(fit, iv.SystemFit) and (fit.sigma(True), str(fit.independence())),
    lambda fit: fit.to_sql("residuals"),
    lambda fit: fit.predict(DATA),
    *(lambda fit, s=statistic: fit.predict(DATA, s) for statistic in ("stdp", "sample", "scores")),
]


def opens(content):
    """Uses the fit in every way. Damaged numbers may overflow, so warnings are let pass."""
    with TemporaryDirectory() as folder, warnings_as("ignore"):
        (path := Path(folder) / "fit.json").write_bytes(content)
        try:
            fit = iv.load(path)
        except iv.IvframeError:
            return False
        for use in USES:
            with suppress(iv.IvframeError):
                use(fit)
        calls = [json.loads(text)["fit"]["call"] for text in saved_texts()]
        if json.loads(content)["fit"].get("call") not in calls:
            with suppress(iv.IvframeError):
                iv.load(path, DATA)
    return True


def saved(data):
    texts = saved_texts()
    return opens(damaged(texts[sum(data[:1]) % len(texts)], data[1:]))


TARGETS = {target.__name__: target for target in (formula, model, hypothesis, saved)}
