"""The public interface keeps all that `interface.txt` records, and the manual describes it."""

import re

import interface
import pytest

NAMED_BY_THE_DATA = re.compile(r"^terms |load\('| is a$|(scores|cov|sigma) columns")


@pytest.fixture(scope="module")
def present():
    return interface.present()


def test_nothing_that_was_promised_is_broken(present):
    assert interface.breaks(interface.recorded(), present) == []


def test_nothing_becomes_public_by_accident(present):
    unrecorded = interface.breaks(present, interface.recorded())
    assert not unrecorded, "Make it private, or promise it with: python tests/interface.py"


def test_the_manual_names_everything_public(present):
    manual = " ".join(page.read_text() for page in (interface.ROOT / "docs").glob("*.md"))
    names = {
        re.match(r"\w*", fact)[0]
        for subject, facts in present.items()
        if not NAMED_BY_THE_DATA.search(subject)
        for fact in facts
    }
    assert names - {"", "needs", *re.findall(r"\w+", manual)} == set()


@pytest.mark.parametrize(
    ("changed", "is_compatible"),
    [
        (lambda a, b=1, c=2, *, d=3, e=4: None, True),
        (lambda a, b=1, d=3: None, True),
        (lambda a, c=2, b=1, *, d=3: None, False),
        (lambda a, b=2, *, d=3: None, False),
        (lambda a, *, b=1, d=3: None, False),
        (lambda a, b=1, *, d=3, e: None, False),
        (lambda x, b=1, *, d=3: None, False),
    ],
)
def test_a_break_is_told_from_an_addition(changed, is_compatible):
    before, now = ({"f": interface.signature_facts(f)} for f in (lambda a, b=1, *, d=3: 0, changed))
    assert (not interface.breaks(before, now)) == is_compatible


def test_columns_may_be_added_but_not_moved_or_removed():
    before = {"table": ["a", "b"]}
    assert interface.breaks(before, {"table": ["a", "new", "b"]}) == []
    assert interface.breaks(before, {"table": ["b", "a"]}) == ["table changed its order"]
    assert interface.breaks(before, {"table": ["a"]}) == ["table lost b"]
    assert interface.breaks(before, {}) == ["table is gone"]
