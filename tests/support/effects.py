"""Data with effects to absorb, and the regression on their dummies."""

import warnings

import numpy as np
import polars as pl

import ivframe as iv
from support.helpers import MODEL, panel_data


def effects_data(seed=0):
    """`a` and `b` fall into three sets that no row connects, and `a` moves every column."""
    data, rng = panel_data(seed), np.random.default_rng(seed)
    a = rng.integers(24, size=data.height)
    moved = {name: data[name] + 3 * rng.normal(size=24)[a] for name in ("y", "d", "x1", "z1")}
    b = 10 * (a % 3) + rng.integers(3, size=data.height)
    return data.with_columns(a=a, b=b, c=rng.integers(4, size=data.height), **moved)


DATA = effects_data()


def with_dummies(estimator, data, effects, model=MODEL, **options):
    keys = {
        f"e{i}": pl.concat_str(each.split("^"), separator="/") for i, each in enumerate(effects)
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iv.IvframeWarning)
        model = model.replace("~", f"~ {' + '.join(keys)} +", 1)
        return estimator(data.with_columns(**keys), model, **options)
