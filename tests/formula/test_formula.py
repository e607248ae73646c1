"""The parsers, without data."""

import pytest

import ivframe as iv
from ivframe.formula import Context, model_from_lists, model_from_text, parse_condition


def outline(text):
    model = model_from_text(text)
    roles = (model.exogenous, model.endogenous, model.instruments)
    parts = [" + ".join(term.label for term in terms) for terms in roles]
    return " | ".join([model.dependent.label, "01"[model.intercept], *parts]).rstrip(" |")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y ~ 1", "y | 1"),
        ("y", "y | 1"),
        ("y ~ 0 + a", "y | 0 | a"),
        ("y ~ a - 1", "y | 0 | a"),
        ("y ~ -1 + a", "y | 0 | a"),
        ("y ~ a + a + b:a + a:b", "y | 1 | a + b:a"),
        ("y ~ a*b", "y | 1 | a + b + a:b"),
        ("y ~ a*b - a:b", "y | 1 | a + b"),
        ("y ~ (a + b + c)^2", "y | 1 | a + b + c + a:b + a:c + b:c"),
        ("y ~ (a + b):c", "y | 1 | a:c + b:c"),
        ("log(y) ~ I(x^2 / 100) + I(x > 0)", "log(y) | 1 | I(x^2 / 100) + I(x > 0)"),
        ("`a ~ b` ~ `c``d` + Sepal.Length + größe", "a ~ b | 1 | c`d + Sepal.Length + größe"),
        ("y ~\n  a +\n  lag(b, 2)", "y | 1 | a + lag(b, 2)"),
        ("y ~ [d1 + d2 ~ z1 + z2] + a", "y | 1 | a | d1 + d2 | z1 + z2"),
        ("y ~ a + [d ~ 1 + z + a]", "y | 1 | a | d | z"),
        ("y ~ 1 | d ~ z", "y | 1 |  | d | z"),
        ("y ~ a | 0 | d ~ z", "y | 1 | a | d | z"),
        ("y a (d1 d2 = z1 z2) b", "y | 1 | a + b | d1 + d2 | z1 + z2"),
        ("y a(d=z)", "y | 1 | a | d | z"),
        ("`a~b` c", "a~b | 1 | c"),
        ("y L(0/2).x", "y | 1 | x + lag(x) + lag(x, 2)"),
        ("D.y F2.x LD.x", "diff(y) | 1 | lead(x, 2) + lag(diff(x))"),
        ("y c.x##c.x", "y | 1 | x + I(x^2)"),
        ("y ~ poly(x, 3)", "y | 1 | x + I(x^2) + I(x^3)"),
        ("y ~ poly(log(x), 2, raw=TRUE)", "y | 1 | log(x) + I(log(x)^2)"),
        ("y ~ poly(a - b, degree=2)", "y | 1 | I(a - b) + I(I(a - b)^2)"),
        ("y ~ l(x, 0:2)", "y | 1 | l(x, 0) + l(x, 1) + l(x, 2)"),
        ("y ~ np.log(x) + f(x)", "y | 1 | np.log(x) + f(x)"),
        ("y a /// a comment, with $ and '\n I(b + ///\n c)", "y | 1 | a + I(b + c)"),
        ("y d(x = w)", "y | 1 | d | x | w"),
        ("y d (x = w)", "y | 1 | d | x | w"),
    ],
)
def test_terms_and_their_names(text, expected):
    assert outline(text) == expected


@pytest.mark.parametrize(
    ("stata", "r"),
    [
        ("y x (d = z i.g)", "y ~ x + [d ~ z + C(g)]"),
        ("y x (d = z i.g)", "y ~ x | d ~ z + C(g)"),
        ("y a#b", "y ~ C(a):C(b)"),
        ("y a##c.x", "y ~ C(a) * x"),
        ("y a##b##c", "y ~ C(a) * C(b) * C(c)"),
        ("y i.(a b) c.(u v)#c.x", "y ~ C(a) + C(b) + u:x + v:x"),
        ("y ib3.g", "y ~ C(g, base=3)"),
        ("y c.x#c.x#c.x", "y ~ I(x^3)"),
        ("y L.x l2.x L(3 5).x F.x", "y ~ lag(x) + lag(x, 2) + lag(x, 3) + lag(x, 5) + lead(x)"),
        ("y D2.x S12.x", "y ~ diff(diff(x)) + diff(x, 12)"),
        ("y L.log(x) iL.g", "y ~ log(lag(x, 1)) + C(lag(g))"),
        ("y L2.x", "y ~ lag(lead(x), 3)"),
        ("y L.x F2.x S3.x", "y ~ l(x) + f(x, 2) + d(x, 3)"),
        ("y F.x L(1 3).x", "y ~ l(x, -1) + l(x, c(1, 3))"),
        ("y l(1/2).x d(1).x", "y ~ lag(x, 1:2) + d(x)"),
        ("y i.g i.h i.k", "y ~ factor(g) + as.factor(h) + i(k)"),
        ("y g#c.x g#h", "y ~ i(g, x) + i(g, i.h)"),
        ("y i(g, x, 3)", "y ~ i(g, ref=3, var=x)"),
        ("y ln(x) log1p(x) asinh(x)", "y ~ np.log(x) + np.log1p(x) + np.arcsinh(x)"),
        ("y c.x##c.x", "y ~ poly(x, 2)"),
    ],
)
def test_spellings_agree(stata, r):
    assert model_from_text(stata) == model_from_text(r)


def test_lists_take_terms_and_bare_column_names():
    listed = model_from_lists(
        "y 1", ["a b", "log(x)"], ["d"], ["z + C(g)"], context=Context(["y 1", "a b"])
    )
    assert listed == model_from_text("`y 1` ~ `a b` + log(x) + [d ~ z + C(g)]")


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("a + b * c ^ 2", "a + (b * (c ^ 2))"),
        ("-a ^ 2", "-(a ** 2)"),
        ("a ^ b ^ -c", "a ^ (b ^ (-c))"),
        ("a - b - c / d / e", "(a - b) - ((c / d) / e)"),
        ("a > 1 | b < 2 & !c == 3", "(a > 1) or ((b < 2) and (not (c == 3)))"),
        ("a = 1 AND NOT b <> 2 OR c ~= 3", "a == 1 & !(b != 2) | c != 3"),
        ("a == 1 && b == 2 || ~(c == 3)", "a == 1 & b == 2 | !(c == 3)"),
        ("a + 1 between 2 and b * 2 and c > 0", "(a + 1 >= 2 & a + 1 <= b * 2) & c > 0"),
        ("a NOT BETWEEN 1 AND 2", "!inrange(a, 1, 2)"),
        ("not a in (1, -2) or b > 0", "!(a == 1 | a == -2) | b > 0"),
        ("a not in ['x', 'y']", "!inlist(a, 'x', 'y')"),
        ("a %in% c(1, 2) & b in (3,)", "inlist(a, 1, 2) & b == 3"),
        ("a != . & b < . & c == . & d >= .", "!missing(a) & !mi(b) & is.na(c) & missing(d)"),
        ("missing(a, b)", "missing(a) | missing(b)"),
        ("a IS NOT NULL", "!(a is null)"),
    ],
)
def test_precedence(text, same):
    assert parse_condition(text) == parse_condition(same)


@pytest.mark.parametrize(
    ("text", "marked", "message"),
    [
        ("y ~ x^2", "x^2", "Write I(x^2)"),
        ("y ~ log(x)**2", "log(x)**2", "Write I(log(x)**2)"),
        ("y ~ x:x", ":", "Write I(x^2)"),
        ("y ~ a / b", "/", "inside I()"),
        ("y ~ a - b", "b", "I(a - b)"),
        ("y ~ a + + b", "+", "Expected a term"),
        ("y ~ a b", "b", "Expected '+'"),
        ("y ~ a + 2", "2", "Expected a term"),
        ("y ~ lgo(a)", "lgo", "Did you mean 'log'"),
        ("y ~ c(a)", "c", "C(g)"),
        ("y ~ I(2 * C(a))", "C", "cannot be inside arithmetic"),
        ("y ~ poly(a, 2, raw=FALSE)", "FALSE", "raw powers only"),
        ("y ~ poly(a, 0)", "poly(a, 0)", "degree"),
        ("y ~ i(a, x, keep=1)", "keep", "ref="),
        ("y ~ I(a > .)", "a > .", "missing(x)"),
        ("y ~ I(a == .b)", "a == .", "one kind of missing"),
        ("y ~ I(inrange(a, 1))", "inrange(a, 1)", "low, high"),
        ("y ~ a | d | z", "|", "[d ~ z]"),
        ("y ~ a | f#c.x", "c.x", "varying slopes"),
        ("y a /// b", "///", "next line"),
        ("y ~ lag(a, 1.5)", "1.5", "whole number"),
        ("y ~ I(a = 1)", "=", "=="),
        ("y ~ I(0 < a < 1)", "<", "do not chain"),
        ("y ~ I(2)", "I(2)", "uses no column"),
        ("y ~ C(a, ref=1)", "ref", "base="),
        ("y ~ `a", "`", "never closed"),
        ("y ~ a; drop table t", ";", "no meaning"),
        ("y ~ __import__('os')", "__import__", "not a function"),
        ("y ~ a + (d ~ z)", "~", "square brackets"),
        ("y ~ [d ~ z] + [e ~ w]", "[", "together"),
        ("y ~ a | log(firm) + year", "log(firm)", "is a column"),
        ("y ~ a | firm[x]", "firm", "varying slopes"),
        ("y ~ 0 + 1 + a", "1", "both includes and removes"),
        ("y + w ~ a", "w", "one dependent variable"),
        ("y ~ a + y", "y", "is the dependent variable"),
        ("y ~ d + [d ~ z]", "d", "both exogenous and endogenous"),
        ("y ~ [d ~ z + d]", "d", "cannot instrument itself"),
        ("y x1-x5", "x1", "no column"),
        ("y x - 1", "-", "intercept=False"),
        ("y x*", "x*", "No column of the data matches"),
        ("y a * b", "*", "c.a##c.b"),
        ("y x, robust", ",", "keyword arguments"),
        ("y a + b", "+", "needs a ~"),
        ("y x^2", "^", "I(x^2)"),
        ("y q.x", "q", "backticks"),
    ],
)
def test_errors_mark_the_place(text, marked, message):
    with pytest.raises(iv.FormulaError) as caught:
        model_from_text(text)
    first, shown, carets = str(caught.value).split("\n")
    assert message in first
    assert shown[carets.index("^") : len(carets)] == marked
