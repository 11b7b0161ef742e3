"""The groups of a result agree with each other, and with what ArviZ reads from them."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from helpers import quietly

import pymc_rare as pmr
from pymc_rare.results import build

METHODS = ["auto", "mc", "qmc", "subset", pmr.Islands(parameters=["mu"]), "cross_entropy"]


def standard_normal():
    return pm.Normal("x", pm.Normal("mu", 0, 0.28), 0.96)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_arviz_sees_what_the_draws_are_worth(method):
    with pm.Model():
        x = standard_normal()
        result = quietly((x > 2.5) | (x < -2.5), method=method)
    lineage = result["sample_stats"]["lineage"].values
    assert all((np.diff(row) != 0).sum() + 1 == len(set(row)) for row in lineage)
    ess = float(az.ess(result)["x"])
    assert 0.3 * float(result["reliability"]["effective_draws"]) < ess
    assert ess < 1.5 * len(np.unique(result["posterior"]["x"]))


def assert_curve_has_the_estimate(result):
    found, curve = pmr.estimate(result), pmr.exceedance(result)
    at_zero = curve.sel(threshold=0)
    assert (at_zero.probability, at_zero.lower, at_zero.upper) == (found.probability, *found.interval)
    assert (np.diff(curve.probability) >= 0).all()
    assert ((curve.lower <= curve.probability) & (curve.probability <= curve.upper) & (curve.upper <= 1)).all()
    return found, curve


@pytest.mark.parametrize("method", [*METHODS, pmr.GBAS(epsilon=0.3)], ids=str)
def test_the_curve_has_the_estimate_at_zero(method):
    with pm.Model():
        assert_curve_has_the_estimate(quietly(standard_normal() > 2.5, method=method))


@pytest.mark.parametrize("cause", ["disagreement", "stalled_at_discrete_state"])
def test_a_widened_interval_widens_the_band(cause, monkeypatch):
    with pm.Model():
        event = pm.Normal("x") > 4
        before, narrow = assert_curve_has_the_estimate(quietly(event, method="subset"))
        monkeypatch.setattr(build, cause, lambda *_: True)
        after, wide = assert_curve_has_the_estimate(quietly(event, method="subset"))
    widening = np.log(after.interval[1] / before.interval[1])
    beside = int((wide.threshold <= 0).sum())
    assert widening > 0 and np.log(wide.upper[beside] / narrow.upper[beside]) > 0.9 * widening
