"""What a census of the rows leads to: a warning, or the reason that nothing can be fitted."""

from ivframe.engine.build.pilot import Pilot
from ivframe.engine.prepare.layout import UNDECIDED, Equation, Layout
from ivframe.engine.request import Request
from ivframe.engine.scan.results import Census
from ivframe.errors import DataError, EmptyError, counted, listing
from ivframe.journal import Journal


def check_census(census: Census, layout: Layout, request: Request, journal: Journal) -> None:
    check_weights(census, request)
    labels = layout.finite | layout.optional
    for column, count in census.infinite.items():
        if count and column == UNDECIDED:
            journal.warn(
                f"Dropped {counted(count, 'row')} where {labels[column]} is missing, so that the "
                "condition is neither true nor false. Stata would keep them. To keep them, add "
                f"`| missing({labels[column]})` to the comparison; to drop them, add "
                f"`& !missing({labels[column]})`."
            )
        elif count:
            journal.warn(f"Dropped {counted(count, 'row')} where {labels[column]!r} is infinite.")


def check_weights(census: Census, request: Request) -> None:
    name = request.weights
    if census.negative_weights:
        raise DataError(
            f"The weight {name!r} is negative in {counted(census.negative_weights, 'row')}. "
            "Correct or filter out those rows."
        )
    if census.fractional_weights and request.weight_type == "frequency":
        raise DataError(
            f"The frequency weight {name!r} is not a whole number in "
            f"{counted(census.fractional_weights, 'row')}. For weights that are not counts, "
            "use weight_type='analytic', 'probability' or 'importance'."
        )


def no_rows(census: Census, layout: Layout, request: Request, pilot: Pilot) -> DataError:
    if not census.rows_read:
        reason = "the source is empty" if request.where is None else "where= keeps none"
        return EmptyError(f"No rows are left: {reason}.")
    labels = (layout.finite | layout.optional | layout.present).values()
    labels_in_use = dict.fromkeys(filter(None, labels))
    zero = ", or a weight of zero" if layout.is_weighted else ""
    reason = f"each has a missing value in one of {listing(labels_in_use, most=20)}{zero}"
    if missing := pilot.always_missing:
        seen = counted(pilot.census.rows_read, "row")
        reason += f"; {listing(missing)} is missing or infinite in the first {seen}"
    if len(layout.equations) > 1 and not layout.masks:
        names = listing(equation.name for equation in layout.equations)
        reason += f". The equations {names} share no row; suregub needs only pairs of them to"
    return DataError(f"No rows are left: {reason}.")


def no_rows_in(equation: Equation) -> DataError:
    labels = dict.fromkeys(variable.label for variable in equation.model.variables())
    return DataError(
        f"The equation {equation.name!r} has no rows: none in the sample has all of "
        f"{listing(labels, most=20)}. Leave the equation out, or the term that is missing."
    )


def only_singletons(request: Request) -> DataError:
    effects = listing(map("^".join, request.absorbed))
    return DataError(
        f"No rows are left: the effects {effects} fit every row exactly, each being alone in some "
        "level once the others are dropped. Absorb coarser effects."
    )
