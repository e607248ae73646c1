"""How much error a fit from stored sums may have before the user is told, or refused."""

import math

from ivframe.errors import DataError
from ivframe.journal import Journal

_WARNED, _REFUSED = 1e-6, 1e-3


def check_precision(error: float, subject: str, journal: Journal) -> None:
    """`error` is relative. Rows would be scanned again on better columns, but sums cannot be."""
    cause = "because columns are nearly collinear or the fit is nearly perfect"
    if not error < _REFUSED:
        raise DataError(
            f"The moment table has too few digits for {subject}, {cause}. Fit the model on the "
            "rows, or make the table of better columns: centre a variable before taking its "
            "powers, and store a difference in place of two close columns."
        )
    if error > _WARNED:
        journal.warn(
            f"The moment table may give only {math.floor(-math.log10(error))} correct digits for "
            f"{subject}, {cause}. A fit on the rows keeps more."
        )
