"""The one path of every fit, and the decorator that puts an estimator on it."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, wraps
from typing import Any, ParamSpec, Protocol, TypeVar, cast, get_args, overload

from ivframe.api.fitter import Fitter, fit_rows
from ivframe.api.grouping import fit_by_group
from ivframe.api.options import CommonOptions, check_common, with_weights_of
from ivframe.arguments import names_in
from ivframe.catalogue import ESTIMATORS, Flags
from ivframe.engine import backend_for
from ivframe.engine.prepare.uses import provisional, uses_of
from ivframe.errors import IdentificationError, IvframeError, OptionError, TooManyLevelsError
from ivframe.journal import Journal
from ivframe.results import Fit, GroupedFit
from ivframe.saving import EstimatorCall
from ivframe.sources import RetypedError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Fit = TypeVar("_Fit", bound=Fit)
_Made = TypeVar("_Made", bound=Fit, covariant=True)


def run_fit(
    name: str, fitter: Fitter[_Result], data: object, model: object, options: CommonOptions
) -> _Result:
    """Bind the model to the source, choose the back end, and fit. Under `by=`, fit each group."""
    journal = Journal(options.get("progress"))
    source, request = fitter.bind(name, data, model, options, journal)
    by = names_in("by", options.get("by"))
    if len(set(by)) < len(by) or (options.get("by") is not None and not by):
        raise OptionError("by= takes one or more columns, each once.")
    uses, result = provisional(uses_of(request, by)), None
    while result is None:
        with suppress(RetypedError):  # a late value in a file has changed a column's type
            backend = backend_for(source.read_for(uses), request)
            if by:
                result = cast(_Result, fit_by_group(fitter, backend, by, journal))
            else:
                result = backend.run(journal, partial(fit_rows, fitter, backend))
    journal.raise_warnings()
    return result


class EstimatorFunction(Protocol[_Arguments, _Made]):
    """An estimator as users call it, which also takes `by=`."""

    @overload
    def __call__(self, *positional: _Arguments.args, **named: _Arguments.kwargs) -> _Made: ...

    @overload
    def __call__(
        self, source: object, model: Any, *, by: str | Sequence[str], **options: Any
    ) -> GroupedFit[_Made]: ...


def estimator(
    *,
    summary: str,
    flags: Flags | None = None,
    without: Sequence[str] = (),
    vcov: Sequence[str] = (),
    example: str = "",
) -> Callable[[Callable[_Arguments, Fitter[_Fit]]], EstimatorFunction[_Arguments, _Fit]]:
    """Makes an estimator of a function that checks its own options and returns a `Fitter`.

    The estimator is then on `frame.iv`, takes `by=`, and can be saved and loaded. The arguments
    here describe it on the command line, and must be literals: its own `flags`, the common ones
    that it is `without`, the words for `--vcov` if they are not the usual ones, and an `example`
    of a model if that is not one equation.
    """

    def declare(describe: Callable[_Arguments, Fitter[_Fit]]) -> Any:
        name, signature = describe.__name__, inspect.signature(describe)
        own = [
            each.name for each in signature.parameters.values() if each.kind is each.KEYWORD_ONLY
        ]

        @wraps(describe)
        def function(*positional: Any, **named: Any) -> Any:
            given = signature.bind(*positional, **named).arguments
            data, model = given["source"], given["model"]
            options: Any = {k: v for k, v in named.items() if k not in ("source", "model")}
            options = with_weights_of(data, options)
            check_common(name, options, [*own, "by"])
            fitter = cast(Any, describe)(data, model, **options)
            try:
                fit = run_fit(name, fitter, data, model, options)
            except (IdentificationError, TooManyLevelsError) as error:
                if (other := fitter.other_reading()) is None:
                    raise
                try:
                    fit = run_fit(name, other, data, model, options)
                except IvframeError:
                    raise error from None
            if call := EstimatorCall.of(name, model, options):
                fit._remember(call)
            return fit

        (result,) = get_args(signature.return_annotation)
        function.__annotations__ = {**describe.__annotations__, "return": result}
        cast(Any, function).__signature__ = signature.replace(return_annotation=result)
        ESTIMATORS[name] = function
        return function

    return declare
