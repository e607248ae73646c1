"""The scans that settle a sample: which rows, which levels, and the first sums."""

from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import block_diag

from ivframe.arrays import Floats
from ivframe.engine.backends.backend import Rows
from ivframe.engine.backends.stream.dummies import dummy_sets
from ivframe.engine.build import refusals
from ivframe.engine.build.base_levels import with_redundant_bases_last
from ivframe.engine.build.basis import (
    Basis,
    BasisSearch,
    find_bases,
    is_rounding,
    sizes_of,
    sizes_to_omit,
)
from ivframe.engine.build.centres import better_centres, better_scales
from ivframe.engine.build.rounding import measured_rounding, precision_of, precisions
from ivframe.engine.build.strata import Strata, read_strata
from ivframe.engine.effects.absorbed import Absorbed, absorb
from ivframe.engine.effects.equations import TOLERANCE
from ivframe.engine.effects.level_totals import LevelTotals
from ivframe.engine.effects.steps import WithEffects, WithoutSingletons
from ivframe.engine.prepare.design import (
    CONSTANT,
    MAX_COLUMNS,
    Design,
    DesignColumn,
    check_level_count,
)
from ivframe.engine.prepare.joint_designs import designs_of
from ivframe.engine.prepare.layout import TAG, Layout, absorbed_part
from ivframe.engine.prepare.membership import used_by
from ivframe.engine.request import Request
from ivframe.engine.sample import Roles, Sample
from ivframe.engine.scan.checksum import Checksum
from ivframe.engine.scan.plan import gram_scores
from ivframe.engine.scan.runner import Scanner
from ivframe.engine.scan.shared import Summer
from ivframe.engine.scan.spec import Levels, ScoreSpec, Sums, source_changed
from ivframe.engine.system_sample import SystemSample
from ivframe.errors import DataError, listing

_WITHIN = "cross products, less the effects"
# Of a column's squares, and of its length: what the effects must leave for it to be taken as a
# difference, and for it to count as anything at all.
_LEAST_LEFT, _ERROR_OF_EFFECTS = 1e-2, 10 * TOLERANCE
# Of a column's length: what the effects must leave for it not to be examined for rounding.
_MORE_THAN_ROUNDING = 1e-4
# One for the scales, one for the centres, and one in which a constant becomes exactly zero.
_MOST_RECENTRINGS = 3


class FirstScans:
    """Finds the levels, then sums the cross products of the columns less their pilot centres."""

    def __init__(self, rows: Rows, before: Sums | None = None) -> None:
        """`before` are the sums of the same rows with their singletons."""
        self._scanner, self._request = scanner, request = Scanner(rows), rows.request
        self._journal, self._pilot = _, pilot = rows.workspace.journal, rows.opened.pilot
        self._layout = layout = scanner.layout
        self._levels = self._find_levels() if layout.factors else None
        levels = self._levels.values if self._levels else {}
        self._designs = designs_of(layout.equations, levels, request)
        columns = _working_columns(self._designs, layout)
        position = {column: i for i, column in enumerate(columns)}
        self._positions = [[position[c] for c in design.columns] for design in self._designs]
        shifts, self._scales = pilot.centres_and_scales(columns)
        width = len(columns)
        self._template = ScoreSpec(columns, shifts, np.empty((0, width)), [], True, np.zeros(width))
        self._sums, self._level_totals = self._census()
        for _attempt in range(_MOST_RECENTRINGS):
            if not self._recentred():
                break
            rows_before, self._level_totals = self._sums.rows, None
            self._sums, self._level_totals = self._census()
            if self._sums.rows != rows_before:
                raise source_changed()
        self._before = before or self._sums

    def without_singletons(self) -> "FirstScans":
        """These scans if no level of an effect has one row, and else new ones without such rows."""
        self._check(self._sums)
        assert self._level_totals
        rows, (kept, dropped) = self._scanner.rows, self._level_totals.without_singletons()
        if not dropped:
            return self
        if dropped == self._sums.rows:
            raise refusals.only_singletons(self._request)
        rows.pass_through(WithoutSingletons(self._layout, self._level_totals.numberings, kept))
        self._level_totals = None
        again = FirstScans(rows, self._sums)
        if again._sums.rows != self._sums.rows - dropped:
            raise source_changed()
        return again

    def system(self, request: Request) -> SystemSample:
        sums = self._sums
        self._check(sums)
        strata = read_strata(self._scanner.rows, self._before.rows) if request.survey else None
        total = float(sums.outer[0, 0])
        nobs = request.observations(total, sums.rows)
        weight_scale = 1.0 if request.weights_count_rows else nobs / total
        template, gram, absorbed = self._without_effects(weight_scale)
        lengths = sizes_of(sums.outer, self._scales, template.shifts)
        rounding = precisions(template.columns, self._layout.types) * lengths
        checksum = self._checksum(gram, rounding)
        template = replace(template, probe=checksum.probe)
        summer = Summer(template, self._scanner, checksum, weight_scale, request.weights_count_rows)
        modelled = self._positions[0]
        # A difference of sums keeps its digits only where the effects leave enough of a column.
        is_precise = (np.diag(gram) >= _LEAST_LEFT * np.diag(sums.outer))[modelled].all()
        gram = weight_scale * gram if is_precise else summer.gram(np.diag(self._scales), _WITHIN)
        self._move_redundant_bases(gram, weight_scale * np.diag(sums.outer))
        lengths, rounding = (np.sqrt(weight_scale) * each for each in (lengths, rounding))
        sizes, rounding = self._sizes(gram, summer, lengths, rounding)
        bases = self._bases(gram, summer, sizes)
        is_plain = all(basis.n_plain == len(basis.pivots) for basis in bases)
        return SystemSample(
            request=request,
            equations=[
                self._sample(*each, gram, summer, request, strata, absorbed, rounding)
                for each in enumerate(bases)
            ],
            gram=gram if is_plain and (self._scales == 1).all() else None,
            nobs=nobs,
            total_weight=weight_scale * total,
            is_balanced=all(count == sums.rows for count in sums.census.observed.values()),
            summer=summer,
        )

    def _move_redundant_bases(self, gram: Floats, squares: Floats) -> None:
        for number, (design, own) in enumerate(zip(self._designs, self._positions, strict=True)):
            moved = with_redundant_bases_last(design, gram[np.ix_(own, own)], squares[own])
            if moved is not design:
                position = dict(zip(design.columns, own, strict=True))
                self._designs[number] = moved
                self._positions[number] = [position[column] for column in moved.columns]

    def _census(self) -> tuple[Sums, LevelTotals | None]:
        layout, workspace = self._layout, self._scanner.rows.workspace
        level_totals = LevelTotals(layout, self._request, workspace) if layout.effects else None
        scores = gram_scores(self._template, np.diag(self._scales))
        return self._scanner.census(scores, level_totals), level_totals

    def _recentred(self) -> bool:
        """Take other scales or centres if the sums call for them, and say whether they did."""
        gram, template, before = self._sums.outer, self._template, self._scales
        if not (self._sums.rows and np.isfinite(gram[0, 0])):
            return False  # it is about to be refused
        is_unseen = [bool(c.value and c.value not in self._pilot.spreads) for c in template.columns]
        self._scales = better_scales(gram, before, (template.shifts == 0) & is_unseen)
        if (self._scales != before).any():
            return True
        shifts = better_centres(template.columns, gram, template.shifts, before)
        self._template = replace(template, shifts=shifts)
        return bool((shifts != template.shifts).any())

    def _checksum(self, gram: Floats, rounding: Floats) -> Checksum:
        sums, weights = self._sums, self._request.weights
        of_weights = precision_of(self._layout.types[weights]) if weights else 0.0
        scaled = rounding * self._scales
        return Checksum(gram, sums.outer, self._scales, sums.rows, scaled, of_weights)

    def _without_effects(self, weight_scale: float) -> tuple[ScoreSpec, Floats, Absorbed | None]:
        """The columns and their Gram matrix, less any absorbed effects."""
        sums, template = self._sums, self._template
        if self._level_totals is None:
            return template, sums.outer, None
        singletons, rows = self._before.rows - sums.rows, self._scanner.rows
        absorbed, explained = absorb(
            self._level_totals, sums.outer, self._scales, sums.rows, singletons, self._journal
        )
        rows.pass_through(
            WithEffects(self._layout, self._level_totals.numberings, absorbed.effects)
        )
        columns = [
            replace(c, less=absorbed_part(j)) if j else c for j, c in enumerate(template.columns)
        ]
        gram = block_diag(sums.outer[:1, :1], sums.outer[1:, 1:] - explained)
        absorbed = replace(absorbed, squares=weight_scale * absorbed.squares)
        return replace(template, columns=columns), gram, absorbed

    def _sample(
        self,
        number: int,
        basis: Basis,
        gram: Floats,
        summer: Summer,
        request: Request,
        strata: Strata | None,
        absorbed: Absorbed | None,
        rounding: Floats,
    ) -> Sample:
        equation, design, sums = self._layout.equations[number], self._designs[number], self._sums
        constant = self._positions[number][0]
        total = float(gram[constant, constant])
        rows = sums.census.observed[equation.mask] if equation.mask else sums.rows
        return Sample(
            request=request,
            equation=equation.name,
            names=[column.name for column in design.columns],
            terms=[column.term or column.name for column in design.columns],
            roles=Roles.of(design),
            base_levels={j for j, column in enumerate(design.columns) if column.base_rank},
            basis=basis.among(partial(self._among_all, number)),
            nobs=request.observations(total, rows),
            n_dropped=(equation.rows_read or self._before.census.rows_read) - rows,
            periods=self._scanner.extent.periods,
            total_weight=total,
            constant_terms=design.constant_terms,
            summer=summer,
            number=number,
            positions=self._positions[number],
            regressors=[column.regressor for column in design.columns],
            factors=design.factors,
            used=used_by(number, self._layout.equations, self._request),
            unit=equation.unit,
            strata=strata,
            absorbed=absorbed,
            rounding=rounding[self._positions[number]],
        )

    def _sizes(
        self, gram: Floats, summer: Summer, lengths: Floats, rounding: Floats
    ) -> tuple[Floats, Floats]:
        """The sizes against which collinearity is judged, and a closer look at the `rounding`.

        A column is nothing if the effects leave no more of it than single precision put there.
        """
        if not self._level_totals:
            return lengths, rounding
        raw, rounding = summer.weight_scale * self._sums.outer, rounding.copy()
        sizes = sizes_of(raw, self._scales, self._template.shifts, _ERROR_OF_EFFECTS)
        left = np.sqrt(np.abs(np.diag(gram))) / self._scales
        is_little = left <= np.maximum(_MORE_THAN_ROUNDING * lengths, rounding)
        suspects = np.flatnonzero(is_little & ~is_rounding(left, sizes)).tolist()
        rounding[suspects] = measured_rounding(summer, suspects)
        noise = [j for j in suspects if left[j] <= rounding[j]]
        sizes[noise] = sizes_to_omit(rounding[noise])
        return sizes, rounding

    def _bases(self, gram: Floats, summer: Summer, sizes: Floats) -> list[Basis]:
        def rescan(wanted: dict[int, Floats]) -> list[Floats]:
            stacked = [self._among_all(number, rows) for number, rows in wanted.items()]
            at_once, grams = max(1, MAX_COLUMNS // max(map(len, stacked))), []
            for start in range(0, len(stacked), at_once):
                parts = stacked[start : start + at_once]
                joint = summer.gram(np.vstack(parts), "cross products, whitened")
                edges = accumulate(map(len, parts), initial=0)
                grams += [joint[a:b, a:b] for a, b in pairwise(edges)]
            return grams

        shifts = self._template.shifts
        shifts = 0 * shifts if self._level_totals else shifts  # the effects have taken them in
        dummies = {j for positions in dummy_sets(self._template.columns) for j in positions}
        searches = [
            BasisSearch(
                gram[np.ix_(own, own)],
                self._scales[own],
                shifts[own],
                sizes[own],
                range(0 if design.intercept else 1, len(own)),
                [j for j, position in enumerate(own) if position in dummies],
            )
            for design, own in zip(self._designs, self._positions, strict=True)
        ]
        return find_bases(searches, rescan)

    def _among_all(self, number: int, combinations: Floats) -> Floats:
        """Combinations of one equation's columns, as combinations of every column."""
        among_all = np.zeros((len(combinations), len(self._template.columns)))
        np.add.at(among_all.T, self._positions[number], combinations.T)
        return among_all

    def _find_levels(self) -> Levels:
        levels, pilot = self._scanner.levels(), self._pilot
        for factor in self._layout.factors:
            check_level_count(factor, len(levels.values[factor.column]))
        if not levels.rows:
            refusals.check_weights(pilot.census, self._request)
            if pilot.has_rows:
                raise source_changed()
            raise refusals.no_rows(pilot.census, self._layout, self._request, pilot)
        for equation in self._layout.equations:
            if not all(levels.values[factor.column] for factor in equation.factors.values()):
                raise refusals.no_rows_in(equation)
        return levels

    def _check(self, sums: Sums) -> None:
        census, levels = sums.census, self._levels
        refusals.check_census(census, self._layout, self._request, self._journal)
        if levels and (levels.rows, levels.tags) != (sums.rows, census.tags):
            raise source_changed()
        if not sums.rows:
            raise refusals.no_rows(census, self._layout, self._request, self._pilot)
        for equation in self._layout.equations:
            if equation.mask and not census.observed[equation.mask]:
                raise refusals.no_rows_in(equation)
        overflowed = np.flatnonzero(~np.isfinite(np.diag(sums.outer))).tolist()
        if overflowed:
            names = [
                self._template.columns[i].name if i else self._request.weights for i in overflowed
            ]
            raise DataError(f"The squares of {listing(names)} overflow. Rescale the values.")


def _working_columns(designs: list[Design], layout: Layout) -> list[DesignColumn]:
    modelled = dict.fromkeys([CONSTANT, *(c for design in designs for c in design.columns)])
    if len(modelled) > MAX_COLUMNS + 1:
        raise DataError(
            f"The model has {len(modelled) - 1:,} columns in all, its outcomes included, and the "
            f"limit is {MAX_COLUMNS:,}. Use fewer terms, levels, equations or regimes."
        )
    return [*modelled, *([DesignColumn(TAG, TAG)] if layout.tagged else [])]
