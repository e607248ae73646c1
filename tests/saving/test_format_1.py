"""No change to a class can change a saved fit's file unnoticed."""

import json
from dataclasses import fields, is_dataclass, make_dataclass, replace
from enum import Enum
from pathlib import Path
from typing import NamedTuple, get_args, get_type_hints

import pytest
from support.helpers import IN_TIME, MODEL

import ivframe as iv
from ivframe.engine.prepare.time_steps import TimeStep
from ivframe.estimators.iteration import Iteration
from ivframe.formula import Expression
from ivframe.saving import Record, read_record
from ivframe.saving.codec import decoded, encoded
from ivframe.saving.format_1 import MEMBERS, RECORDS

SAVED = sorted((Path(__file__).parents[1] / "saved").glob("*/*.json"))
# The oldest files were written before the format had these.
LATE_KEYS = [
    ',"is_survey":false',
    ',"absorption":null',
    ',"has_effects":false',
    ',"effects":[]',
    ',"probit":null',
]
MONTH = {"unit": "month", "count": 1}


def classes_in(hint):
    """The package's classes that a value of this type may hold. Expressions are no records."""
    for argument in get_args(hint):
        yield from classes_in(argument)
    is_ours = isinstance(hint, type) and hint.__module__.startswith("ivframe")
    if is_ours and hint not in get_args(Expression):
        yield hint
        for inner in get_type_hints(hint).values():
            yield from classes_in(inner)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.name)
def test_a_file_of_an_earlier_release_is_written_again_byte_for_byte(path, tmp_path):
    iv.load(path).save(tmp_path / "fit.json")
    written, original = (tmp_path / "fit.json").read_text(), path.read_text()
    for late in LATE_KEYS:
        if late.partition(":")[0] not in original:
            written = written.replace(late, "")
    assert written == original


def test_the_format_names_every_class_and_member_that_a_fit_holds():
    classes = set(classes_in(Record))
    members = {member for kind in classes if issubclass(kind, Enum) for member in kind}
    assert set(RECORDS) == {kind for kind in classes if not issubclass(kind, Enum)}
    assert set(MEMBERS.values()) == members
    assert " ".join(MEMBERS) == "FLOAT INTEGER TEXT DATE DATETIME OTHER NESTED"


@pytest.mark.parametrize("unit", ["number", "observed", "month", "day", "microsecond"])
def test_every_unit_of_time_is_read(unit):
    assert encoded(decoded(MONTH | {"unit": unit}, TimeStep)) == MONTH | {"unit": unit}


def test_new_names_and_a_new_order_leave_the_file_as_it_is(monkeypatch):
    renamed = make_dataclass("Interval", [("length", int), ("unit", str)])
    monkeypatch.setitem(RECORDS, renamed, replace(RECORDS[TimeStep], renamed={"count": "length"}))
    assert json.dumps(encoded(renamed(1, "month"))) == json.dumps(MONTH)
    assert decoded(MONTH, renamed) == renamed(1, "month")

    class RenamedIteration(NamedTuple):
        change: float
        objective: float

    monkeypatch.setitem(RECORDS, RenamedIteration, RECORDS[Iteration])
    assert encoded(RenamedIteration(change=0.5, objective=3.0)) == [3.0, 0.5]
    assert decoded([3.0, 0.5], RenamedIteration).objective == 3.0


@pytest.mark.parametrize("change", ["renamed", "added", "removed"])
@pytest.mark.parametrize("kind", RECORDS, ids=lambda kind: kind.__name__)
def test_a_class_that_drifts_from_the_format_raises(kind, change, monkeypatch):
    names = [field.name for field in fields(kind)] if is_dataclass(kind) else list(kind._fields)
    names, culprit = {
        "renamed": (["novel", *names[1:]], "novel"),
        "added": ([*names, "novel"], "novel"),
        "removed": (names[1:], names[0]),
    }[change]
    drifted = make_dataclass("Drifted", [(name, object, None) for name in names])
    monkeypatch.setitem(RECORDS, drifted, RECORDS[kind])
    for use in (lambda: encoded(drifted()), lambda: decoded({}, drifted)):
        with pytest.raises(RuntimeError, match=f"disagree about .*'{culprit}'"):
            use()


def test_a_subclass_is_not_written_as_its_base():
    wider = make_dataclass("Wider", [("offset", int, 0)], bases=(TimeStep,), frozen=True)
    with pytest.raises(RuntimeError, match="no keys for Wider"):
        encoded(wider("month", 1))


@pytest.mark.parametrize("data", [{"unit": "month"}, MONTH | {"offset": 0}, ["month", 1]])
def test_other_keys_are_damage(data):
    with pytest.raises((ValueError, TypeError)):
        decoded(data, TimeStep)


@pytest.mark.parametrize(
    ("estimator", "model", "options", "words", "switches"),
    [
        (iv.tsls, MODEL, {"vcov": "unadjusted"}, ["unadjusted", None], {"is_model_based"}),
        (iv.cue, MODEL, {"center": True}, ["robust", "robust, centred"], {"is_centred"}),
        (iv.gmm, MODEL, {"sandwich": True}, ["robust, sandwich", "robust"], {"is_sandwich"}),
        (
            iv.sureg,
            "(y d = x1)",
            {"dfk": True},
            ["unadjusted, dfk", None],
            {"is_model_based", "has_dfk"},
        ),
        (
            iv.probit,
            "I(y > 0) ~ x1",
            {"vcov": "opg"},
            ["outer product of gradients", None],
            {"is_model_based"},
        ),
        (
            iv.probit,
            "I(y > 0) ~ x1",
            {"vcov": "hessian"},
            ["observed information", None],
            {"is_model_based"},
        ),
        (iv.probit, "I(y > 0) ~ x1", {"cluster": "g"}, ["clustered by g", None], set()),
    ],
)
def test_a_headings_switches_are_saved_as_words(
    data, tmp_path, estimator, model, options, words, switches
):
    fit = estimator(data, model, **options)
    fit.save(path := tmp_path / "fit.json")
    written, heading = json.loads(path.read_text())["fit"]["heading"], read_record(path).heading
    assert [written["covariance"], written["weight_matrix"]] == words
    assert {name for name, value in vars(heading).items() if value is True} == switches
    assert heading == fit._record.heading


@pytest.mark.parametrize(
    ("vcov", "expected"),
    [
        (iv.Cluster("g", "h"), '"Cluster","columns":["g","h"]'),
        (iv.HAC(2), '"HAC","lags":2,"kernel":"bartlett"'),
        (iv.DriscollKraay("auto", "qs"), '"DriscollKraay","lags":"auto","kernel":"qs"'),
        (iv.Survey(psu="g"), '"Survey","psu":"g","strata":null,"fpc":null'),
    ],
)
def test_a_covariance_among_the_options_is_saved_under_its_keys(data, tmp_path, vcov, expected):
    iv.ols(data, "y ~ x1", vcov=vcov, **IN_TIME).save(path := tmp_path / "fit.json")
    assert '"vcov":{"iv.covariance":' + expected + "}" in path.read_text()
