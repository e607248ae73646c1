"""The probits that the tests share."""

import pytest
from oracles.probit import MODELS, probit_data

import ivframe as iv

DATA = probit_data()
each_model = pytest.mark.parametrize("name", MODELS)


def fitted(name, data=DATA, **options):
    model, het = MODELS[name]
    return iv.probit(data, model, het=het, **options)


def statistics(fit):
    return dict(fit.diagnostics().tidy().select("test", "statistic").rows())
