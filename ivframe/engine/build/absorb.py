"""Drops the singletons, and takes the absorbed effects out of the Gram matrix and later rows."""

from dataclasses import replace

from scipy.linalg import block_diag

from ivframe.arrays import Floats
from ivframe.engine.backends.backend import Backend
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.row_backend import with_rows
from ivframe.engine.build import refusals
from ivframe.engine.build.gram import Gram
from ivframe.engine.effects.absorbed import Absorbed, absorb
from ivframe.engine.effects.steps import WithEffects, WithoutSingletons
from ivframe.engine.prepare.layout import absorbed_part
from ivframe.engine.scan.spec import ScoreSpec


def drop_singletons(backend: Backend, gram: Gram) -> int:
    """Keep from later scans the rows that are alone in a level, and return their number."""
    if gram.level_totals is None:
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
