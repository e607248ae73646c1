"""Sums, products and powers of terms, each stopped as soon as it passes a limit."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain

from ivframe.formula.expression import size_of
from ivframe.formula.limits import Budget, check_term_count
from ivframe.formula.model import Term
from ivframe.formula.places import Place


class TermSet:
    """A set of terms, in the order in which they first came."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._terms: dict[Term, None] = {}

    def add(self, terms: Iterable[Term], place: Place | None = None) -> list[Term]:
        """Returns those that are new. A refusal marks `place`, or else the term at fault."""
        new = []
        for term in terms:
            steps = sum(size_of(variable.expression) for variable in term.variables)
            self._budget.spend(steps, place or term.place)
            if term not in self._terms:
                self._terms[term] = None
                check_term_count(len(self._terms), place or term.place)
                new.append(term)
        return new

    def remove(self, terms: Sequence[Term]) -> bool:
        """Whether any of them was there."""
        before = len(self._terms)
        for term in terms:
            self._terms.pop(term, None)
        return len(self._terms) < before

    def as_list(self) -> list[Term]:
        return list(self._terms)


def distinct(terms: Iterable[Term], budget: Budget, place: Place | None = None) -> list[Term]:
    return TermSet(budget).add(terms, place)


def products(left: Sequence[Term], right: Sequence[Term]) -> Iterable[Term]:
    """Every term of `left` times every term of `right`, made only as it is asked for."""
    return (Term(tuple(dict.fromkeys(a.variables + b.variables))) for a in left for b in right)


def to_order(terms: Sequence[Term], order: int, budget: Budget, place: Place) -> list[Term]:
    """The products of up to `order` of the `terms`."""
    # Each choice among the terms that have a variable of their own is a different product.
    uses = Counter(chain.from_iterable(term.variables for term in terms))
    apart = sum(any(uses[variable] == 1 for variable in term.variables) for term in terms)
    at_least = 0
    for count in range(1, min(order, apart) + 1):
        at_least += math.comb(apart, count)
        check_term_count(at_least, place)

    found = TermSet(budget)
    newest = found.add(terms, place)
    for _ in range(min(order, len(terms)) - 1):
        newest = found.add(products(newest, terms), place)
    return found.as_list()
