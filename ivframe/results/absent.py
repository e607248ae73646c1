"""The error for a call that another kind of fit has."""

from ivframe.errors import NotApplicableError

_ONE_EQUATION = "ols, tsls, liml, gmm and cue"
_INSTRUMENTED = "tsls, liml, gmm, cue and probit"
_SYSTEMS = "sureg, suregub and reg3"
_FOLLOWS = {
    **dict.fromkeys(["moment_cov", "fixed_effects"], _ONE_EQUATION),
    **dict.fromkeys(["endogeneity", "first_stage"], _INSTRUMENTED),
    **dict.fromkeys(["independence", "sigma", "true_se"], _SYSTEMS),
    "weak_robust": "tsls, liml, gmm and cue",
    "structural_break": "ols and tsls",
}


class AbsentError(NotApplicableError, AttributeError):
    """The error for a method that only another kind of fit has.

    It is also an `AttributeError`, so that `hasattr` stays false.
    """


def refuse_if_of_another_fit(name: str) -> None:
    if name in _FOLLOWS:
        raise AbsentError(
            f"{name} follows only {_FOLLOWS[name]}. diagnostics() has the tests of this fit."
        )
