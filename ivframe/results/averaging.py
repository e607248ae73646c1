"""Margins, contrasts and summaries of the sample, which every fit has."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import polars as pl

from ivframe import arguments as checks
from ivframe.errors import OptionError, require_choice
from ivframe.journal import Journal
from ivframe.postestimation.contrasts import KINDS, contrasts
from ivframe.postestimation.description import describe, design_effects
from ivframe.postestimation.margins import Margins
from ivframe.postestimation.scenarios import Vocabulary
from ivframe.postestimation.specification import Specification
from ivframe.report.frames import ADJUSTMENTS, Adjustment
from ivframe.results.margins import Contrasts, MarginsResult
from ivframe.results.predicting import Bound, Predicting
from ivframe.results.tables import Combinations, PrintedFrame

OneOrMoreNames = str | Iterable[str] | None


class Averaging(Predicting):
    """The methods of a fit that average over its sample: margins and their contrasts."""

    def margins(
        self,
        *factors: str,
        over: OneOrMoreNames = None,
        at: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        dydx: OneOrMoreNames = None,
        statistic: str | None = None,
        lower: Bound = None,
        upper: Bound = None,
        at_means: bool = False,
        equation: str | None = None,
    ) -> MarginsResult:
        """Averages of a prediction over the estimation sample, as Stata's `margins`.

        Args:
            factors: give a margin with every row set to each level; `"a:b"` to each cell.
            over: columns whose groups of rows are averaged apart.
            at: values to set, as `{"age": [30, 40]}`, in every combination; or a list of such.
            dydx: variables to differentiate by, or `"*"` for all. A factor gives differences
                from its base.
            statistic, lower, upper, equation: as for `predict`: `"xb"`, `"pr"`, `"e"` or `"ystar"`.
                After a probit, `"pr"` or `"xb"`.
            at_means: take the prediction at the columns' means, not the mean prediction.
        """
        self._require_coefficients("margins()")
        checks.check_switch("at_means", at_means)
        wanted = self._predictor.asked(statistic, lower, upper, averaged=True)
        varied, groups, effects = (
            list(dict.fromkeys(checks.texts(option, [given], optional=True)))
            for option, given in (("margins", factors), ("over=", over), ("dydx=", dydx))
        )
        number, remarks, record = self._number(equation), Journal(), self._record
        chosen = record.equations[number]
        margins = Margins(self._predictor, chosen, self._vocabulary, wanted, remarks)
        margins.ask(varied, at, effects)
        sample = self._require_live("margins()").samples[number if record.system else 0]
        work = partial(margins.results, groups, at_means, sample.total, self._evaluator.constants)
        combined, settings = sample.again(self._journal(), work)
        remarks.raise_warnings()
        return MarginsResult(
            combined, settings, wanted.statistic, bool(effects), at_means, remarks.notes
        )

    def contrast(
        self,
        factor: str,
        kind: Literal["reference", "adjacent", "grand_mean"] = "reference",
        *,
        equation: str | None = None,
    ) -> Contrasts:
        """Each level against the base, the level before it or the mean level, with a joint test."""
        self._require_coefficients("contrast()")
        require_choice("kind", kind, KINDS)
        (name,) = checks.texts("contrast", [[factor]])
        vocabulary = self._vocabulary(self._record.equations[self._number(equation)])
        combined, joint, _ = contrasts(self._coefficients, vocabulary, name, kind)
        return Contrasts(name, combined, joint)

    def pwcompare(
        self,
        factor: str,
        adjust: Literal["bonferroni", "sidak", "scheffe"] | None = None,
        *,
        equation: str | None = None,
    ) -> Combinations:
        """Every pair of a factor's levels. `adjust` allows for their number."""
        self._require_coefficients("pwcompare()")
        if adjust is not None:
            require_choice("adjust", adjust, ADJUSTMENTS)
        (name,) = checks.texts("pwcompare", [[factor]])
        vocabulary = self._vocabulary(self._record.equations[self._number(equation)])
        combined, _, rank = contrasts(self._coefficients, vocabulary, name, "pairwise")
        title = f"Pairwise comparisons of {name}" + (f" ({ADJUSTMENTS[adjust]})" if adjust else "")
        return Combinations(title, combined, Adjustment(adjust, rank) if adjust else None)

    def describe_sample(self) -> PrintedFrame:
        """The weighted `mean` and `std_dev`, the `min` and the `max` of each model column."""
        samples = self._require_live("describe_sample()").samples
        found = samples[0].again(self._journal(), lambda: list(map(describe, samples)))
        rows = [
            (sample.equation, term, sample.nobs, *numbers.tolist())
            for sample, table in zip(samples, found, strict=True)
            for term, numbers in table.items()
        ]
        titles = {
            "term": "",
            "nobs": "Obs",
            "mean": "Mean",
            "std_dev": "Std. dev.",
            "min": "Min",
            "max": "Max",
        }
        frame = pl.DataFrame(rows, ["equation", *titles], orient="row")
        if not self._record.system:
            frame = frame.drop("equation").unique("term", maintain_order=True)
        return PrintedFrame("Estimation sample", frame, titles)

    def design_effects(self) -> PrintedFrame:
        """Each coefficient's `deff` and `deft` under `iv.Survey`: Stata's `estat effects`."""
        live = self._require_live("design_effects()")
        work = partial(design_effects, live.solved, live.samples[0])
        deff, deft = live.samples[0].again(self._journal(), work)
        effects = pl.DataFrame({"deff": deff, "deft": deft}, nan_to_null=True)
        frame = self.tidy().drop("statistic", "p_value", "conf_low", "conf_high").hstack(effects)
        titles = {"term": "", "estimate": "Estimate", "std_error": "Std. error"}
        return PrintedFrame("Design effects", frame, titles | {"deff": "DEFF", "deft": "DEFT"})

    def _number(self, equation: object) -> int:
        chosen = self._chosen(equation)
        if len(chosen) > 1:
            raise OptionError(f"Name the unit, as in equation={chosen[0].name!r}.")
        return [each.name for each in self._record.equations].index(chosen[0].name)

    def _vocabulary(self, equation: Specification) -> Vocabulary:
        setting = self._record.setting
        return Vocabulary(equation, setting.computed, setting.absorbed)
