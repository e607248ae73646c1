"""From a back end to the samples of a request's equations, one step after another."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ivframe.arrays import Floats
from ivframe.engine.backends.backend import Backend
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.row_backend import with_rows
from ivframe.engine.build import refusals
from ivframe.engine.build.basis import sizes_of
from ivframe.engine.build.equations import EquationBasis, find_equation_bases
from ivframe.engine.build.gram import Gram, find_levels, sum_gram
from ivframe.engine.build.rounding import precision_of, precisions
from ivframe.engine.build.strata import read_strata
from ivframe.engine.effects.absorbed import Absorbed, absorb
from ivframe.engine.effects.steps import WithEffects, WithoutSingletons
from ivframe.engine.prepare.design import Roles
from ivframe.engine.prepare.layout import absorbed_part, used_by
from ivframe.engine.sample import Sample
from ivframe.engine.scan.results import Extent, source_changed
from ivframe.engine.scan.runner import Checksum, Scanner
from ivframe.engine.scan.spec import ScoreSpec
from ivframe.engine.system_sample import SystemSample

# The share of a column's squares that the effects must leave for it to be taken as a difference.
_LEAST_LEFT = 1e-2


def build_samples(backend: Backend) -> SystemSample:
    """Prepare the rows, find the levels, sum the Gram matrix, absorb effects, and find the basis.

    It must be called within `backend.run`. Later sums need `sample.again`.
    """
    request, layout = backend.request, backend.prepare().layout
    gram = sum_gram(backend, find_levels(backend))
    with_singletons = gram.sums
    if singletons := drop_singletons(backend, gram):
        del gram  # whose totals by level may be large
        gram = sum_gram(backend, find_levels(backend))
        if gram.sums.rows != with_singletons.rows - singletons:
            raise source_changed()
    strata = read_strata(backend, with_singletons.rows) if request.survey else None

    sums, total = gram.sums, float(gram.sums.outer[0, 0])
    nobs = request.observations(total, sums.rows)
    weight_scale = 1.0 if request.weights_count_rows else nobs / total
    template, within, absorbed = absorb_effects(backend, gram, singletons, weight_scale)
    lengths = sizes_of(sums.outer, gram.scales, template.shifts)
    rounding = precisions(template.columns, layout.types) * lengths
    scanner = _scanner(backend, gram, template, within, rounding, weight_scale)
    within = _with_all_digits(scanner, gram, within)
    root = np.sqrt(weight_scale)
    bases = find_equation_bases(scanner, gram, within, root * lengths, root * rounding)
    if request.lags() and backend.reads_lags_apart:
        scanner.check_rows()

    # A long table's panel has become its equations.
    shown = replace(request, panel=None) if request.is_long else request

    def sample(number: int, found: EquationBasis) -> Sample:
        equation, design, columns = layout.equations[number], found.design, found.design.columns
        weight = float(within[found.positions[0], found.positions[0]])
        rows = sums.census.observed[equation.mask] if equation.mask else sums.rows
        return Sample(
            request=shown,
            equation=equation.name,
            names=[column.name for column in columns],
            terms=[column.term or column.name for column in columns],
            roles=Roles.of(design),
            base_levels={j for j, column in enumerate(columns) if column.base_rank},
            basis=found.basis,
            nobs=request.observations(weight, rows),
            n_dropped=(equation.rows_read or with_singletons.census.rows_read) - rows,
            total_weight=weight,
            constant_terms=design.constant_terms,
            scanner=scanner,
            number=number,
            positions=found.positions,
            regressors=[column.regressor for column in columns],
            factors=design.factors,
            used=used_by(number, layout, request),
            unit=equation.unit,
            strata=strata,
            absorbed=absorbed,
            rounding=found.rounding,
        )

    is_plain = all(each.basis.n_plain == len(each.basis.pivots) for each in bases)
    return SystemSample(
        request=shown,
        equations=[sample(*each) for each in enumerate(bases)],
        gram=within if is_plain and (gram.scales == 1).all() else None,
        nobs=nobs,
        total_weight=weight_scale * total,
        is_balanced=all(count == sums.rows for count in sums.census.observed.values()),
        scanner=scanner,
    )


def _scanner(
    backend: Backend,
    gram: Gram,
    template: ScoreSpec,
    within: Floats,
    rounding: Floats,
    weight_scale: float,
) -> Scanner:
    """A scanner whose checksum is foretold by these first sums."""
    layout, weights, sums = backend.prepare().layout, backend.request.weights, gram.sums
    of_weights = precision_of(layout.types[weights]) if weights else 0.0
    scaled = rounding * gram.scales
    checksum = Checksum(within, sums.outer, gram.scales, sums.rows, scaled, of_weights)
    extent = Extent(sums.rows, sums.census.ranges, sums.rows == sums.census.rows_read)
    probed = replace(template, probe=checksum.probe)
    return Scanner(backend, layout, extent, probed, checksum, weight_scale)


def _with_all_digits(scanner: Scanner, gram: Gram, within: Floats) -> Floats:
    """A difference of sums keeps its digits only where the effects leave enough of a column."""
    modelled = slice(len(within) - bool(scanner.layout.tagged))
    if (np.diag(within) >= _LEAST_LEFT * np.diag(gram.sums.outer))[modelled].all():
        return scanner.weight_scale * within
    return scanner.gram(np.diag(gram.scales), "cross products, less the effects")


def drop_singletons(backend: Backend, gram: Gram) -> int:
    """Keep from later scans the rows that are alone in a level, and return their number."""
    if gram.level_totals is None or backend.request.keeps_singletons:
        return 0
    kept, dropped = gram.level_totals.without_singletons()
    if dropped == gram.sums.rows:
        raise refusals.only_singletons(backend.request)
    if dropped:
        step = WithoutSingletons(backend.prepare().layout, gram.level_totals.numberings, kept)
        with_rows(backend, Capability.ABSORBED_EFFECTS).pass_through(step)
    return dropped


def absorb_effects(
    backend: Backend, gram: Gram, singletons: int, weight_scale: float
) -> tuple[ScoreSpec, Floats, Absorbed | None]:
    """The columns and their Gram matrix, less any absorbed effects, and those effects."""
    totals, raw, template = gram.level_totals, gram.sums.outer, gram.template
    if totals is None:
        return template, raw, None
    absorbed, explained = absorb(
        totals, raw, gram.scales, gram.sums.rows, singletons, backend.journal
    )
    step = WithEffects(backend.prepare().layout, totals.numberings, absorbed.effects)
    with_rows(backend, Capability.ABSORBED_EFFECTS).pass_through(step)
    columns = [
        replace(c, less=absorbed_part(j)) if j else c for j, c in enumerate(template.columns)
    ]
    within = block_diag(raw[:1, :1], raw[1:, 1:] - explained)
    absorbed = replace(absorbed, squares=weight_scale * absorbed.squares)
    return replace(template, columns=columns), within, absorbed
