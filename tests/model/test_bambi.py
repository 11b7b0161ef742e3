"""The manual's recipe for Bambi. ``make extras`` installs it, since it limits the version of PyMC."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import assert_right, quietly, sample
from scipy import stats

import pymc_rare as pmr

bmb = pytest.importorskip("bambi")

AGE = np.linspace(10, 40, 30)
TABLE = pd.DataFrame({"age": AGE, "wear": 1 + 0.2 * AGE + np.sin(AGE), "site": list("abc") * 10})
FIT = {"draws": 500, "tune": 500, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def built(formula="wear ~ age", **options):
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=50), "age": bmb.Prior("Normal", mu=0, sigma=50), "sigma": 1}
    model = bmb.Model(formula, TABLE, priors=priors, **options)
    model.build()
    with model.backend.model as graph:
        return model, graph, pm.Normal.dist(graph["Intercept"] + 45 * graph["age"], 1) > 15


def test_the_recipe_is_right():
    design, new = np.column_stack([np.ones(30), AGE]), np.array([1, 45])
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / 50**2)
    truth = stats.norm.sf(15, new @ covariance @ design.T @ TABLE["wear"], np.sqrt(1 + new @ covariance @ new))
    model, graph, event = built(center_predictors=False)
    for posterior in (None, model.fit(omit_offsets=False, **FIT)):
        assert_right(sample(event, model=graph, posterior=posterior), truth)


def test_centred_predictors_are_named_as_the_cause():
    model, graph, event = built()
    assert any("center_predictors=False" in finding for finding in pmr.diagnose(quietly(event, model=graph)))
    with pytest.raises(ValueError, match="center_predictors=False"):
        sample(event, model=graph, posterior=model.fit(**FIT))


def test_group_effects_need_their_offsets():
    model, graph, event = built("wear ~ age + (1 | site)", center_predictors=False)
    fit = model.fit(omit_offsets=False, target_accept=0.95, **FIT)
    assert pmr.estimate(quietly(event, model=graph, posterior=fit)).probability > 0
    fit["posterior"] = fit["posterior"].to_dataset().drop_vars("1|site_offset")
    with pytest.raises(ValueError, match="omit_offsets=False"):
        sample(event, model=graph, posterior=fit)
