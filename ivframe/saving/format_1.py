"""Format 1 of a saved fit: every key and word that its files hold.

They stay for good, whatever the classes and their fields come to be called. A field that is renamed
goes in its record's `renamed`. One that is added needs a new format, or a place in `derived`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum

from ivframe.engine.effects.estimated import EstimatedEffect
from ivframe.engine.predict.source_info import SourceInfo
from ivframe.engine.prepare.time_steps import TimeStep
from ivframe.estimators import Coefficients, Estimate, ProbitEstimate, Statistics, SystemEstimate
from ivframe.estimators.coefficients import Test
from ivframe.estimators.iteration import Iteration
from ivframe.estimators.linear.estimate import Absorption
from ivframe.formula.coefficient_names import Name, Names
from ivframe.formula.specification import Coding, Regressor
from ivframe.journal import Scan
from ivframe.postestimation.specification import Alias, Specification
from ivframe.report.summary import Heading
from ivframe.saving.record import EstimatorCall, Record
from ivframe.sources.column_types import ColumnType, Kind


@dataclass(frozen=True)
class RecordKeys:
    """The keys under which a file holds the fields of one class, in order.

    Attributes:
        required: the keys that every file has, separated by spaces.
        optional: those that a file may lack, each with the JSON that then stands for it.
        renamed: the field of each key whose field has another name.
        derived: the fields that have no key, since the others determine them.
        is_list: whether the values are written as a list, without their keys.
    """

    required: str
    optional: Mapping[str, object] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)
    derived: tuple[str, ...] = ()
    is_list: bool = False


RECORDS: dict[type, RecordKeys] = {
    Record: RecordKeys(
        "kind heading linear system equations has_whole_rows setting scans is_kept",
        {"call": None, "probit": None},
    ),
    Heading: RecordKeys(
        "estimator dependent covariance weights notes",
        {"weight_matrix": None, "j_name": "Hansen's J"},
        derived=("is_model_based", "is_sandwich", "is_centred", "has_dfk", "covariance_title"),
    ),
    EstimatorCall: RecordKeys("estimator model options"),
    Scan: RecordKeys("purpose kernel", {"sql": None, "rows": None, "seconds": 0.0}),
    # The numbers
    Estimate: RecordKeys("coefficients statistics instruments n_exogenous moment_covariance"),
    SystemEstimate: RecordKeys(
        "coefficients equations sigma true_errors independence constraints endogenous instruments "
        "covariance ignores_correlation"
    ),
    ProbitEstimate: RecordKeys(
        "coefficients nobs n_dropped cluster_counts loglik_conditional loglik_marginal "
        "loglik_two_step is_pseudo min_eigenvalue tests steps endogenous excluded psi root chain"
    ),
    Coefficients: RecordKeys("names values root core df constraints", {"is_survey": False}),
    Names: RecordKeys("all omitted"),
    Name: RecordKeys("term group", {"equation": None}),
    Statistics: RecordKeys(
        "nobs n_dropped cluster_counts n_params n_instruments df_resid rss rmse r2 adj_r2",
        {"wald": None, "j": None, "kappa": None, "steps": None, "absorption": None},
    ),
    Test: RecordKeys("statistic df", {"df_denom": None}),
    Iteration: RecordKeys("objective change", is_list=True),
    Absorption: RecordKeys("levels rank n_singletons within_r2"),
    # What predictions need
    Specification: RecordKeys(
        "name dependent first regressors aliases factors variables instruments first_stages used "
        "unit rmse",
        {"has_effects": False},
    ),
    Regressor: RecordKeys("", {"values": [], "levels": []}),
    Alias: RecordKeys("regressor weights"),
    Coding: RecordKeys("label expression levels base"),
    SourceInfo: RecordKeys("types computed time panel step weight_type", {"effects": []}),
    ColumnType: RecordKeys("kind name", {"order": None, "time_zone": None, "stray": None}),
    TimeStep: RecordKeys("unit count"),
    EstimatedEffect: RecordKeys("levels values components is_largest"),
}

MEMBERS: dict[str, Enum] = {
    "FLOAT": Kind.FLOAT,
    "INTEGER": Kind.INTEGER,
    "TEXT": Kind.TEXT,
    "DATE": Kind.DATE,
    "DATETIME": Kind.DATETIME,
    "OTHER": Kind.OTHER,
    "NESTED": Kind.NESTED,
}

# The format has a heading's switches only as words in its descriptions.
_SANDWICH, _DFK, _CENTRED = ", sandwich", ", dfk", ", centred"
_MODEL_BASED = ("unadjusted", "outer product of gradients", "observed information")
_TITLES = ("HAC", "Driscoll-Kraay", "survey design")


def as_saved(record: Record) -> Record:
    """The record as a file holds it."""
    heading = record.heading
    worded = replace(
        heading,
        covariance=heading.covariance + _SANDWICH * heading.is_sandwich + _DFK * heading.has_dfk,
        weight_matrix=heading.weight_matrix
        and heading.weight_matrix + _CENTRED * heading.is_centred,
    )
    # A query has values of the data in it, as its centres.
    return replace(record, heading=worded, scans=[replace(scan, sql=None) for scan in record.scans])


def as_loaded(record: Record) -> Record:
    """The record that a file stands for."""
    text, weighting = record.heading.covariance, record.heading.weight_matrix
    has_dfk = bool(record.system) and text.endswith(_DFK)
    is_sandwich = bool(weighting) and text.endswith(_SANDWICH)
    covariance = text.removesuffix(_DFK * has_dfk + _SANDWICH * is_sandwich)
    heading = replace(
        record.heading,
        covariance=covariance,
        weight_matrix=weighting and weighting.removesuffix(_CENTRED),
        is_model_based=covariance in _MODEL_BASED,
        is_sandwich=is_sandwich,
        is_centred=(weighting or "").endswith(_CENTRED),
        has_dfk=has_dfk,
        covariance_title=next((each for each in _TITLES if text.startswith(f"{each}, ")), None),
    )
    return replace(record, heading=heading)
