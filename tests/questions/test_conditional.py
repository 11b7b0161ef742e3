import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_rare as pmr


@pytest.fixture
def event():
    with pm.Model():
        yield pm.Normal("y", pm.Normal("theta", 0, 0.3)) > pm.Data("limit", 5.0)


def test_a_fragility_curve_over_a_variable_or_data(event):
    for at, exact in (({"theta": [-1.0, 0.0, 2.0]}, [6, 5, 3]), ({"limit": [4.0, 6.0]}, np.array([4, 6]) / 1.09**0.5)):
        curve = pmr.fragility(event, at=at, max_calls=5000, random_seed=1)
        assert (np.abs(curve["probability"] / stats.norm.sf(exact) - 1) < 4 * curve["cov"]).all()
        assert curve[next(iter(at))].values.tolist() == next(iter(at.values()))


def test_the_spread_over_the_prior_is_told_apart_from_the_noise(event):
    table = pmr.probability_spread(
        event, parameters=["theta"], draws=40, method="subset", target_cov=0.2, random_seed=1
    )
    exact = np.log10(stats.norm.sf(5 - table["theta"].values))
    assert table["spread"] == pytest.approx(exact.std(ddof=1), abs=0.05)
    assert table["noise"] == pytest.approx(np.std(np.log10(table["probability"].values) - exact), rel=0.4)
    assert np.log10(table["interval"].values) == pytest.approx(np.quantile(exact, [0.05, 0.95]), abs=0.2)


def test_the_spread_over_a_posterior(event):
    pm.Normal("data", pm.modelcontext(None)["theta"], 0.1, observed=[0.5, 0.6])
    with pytest.raises(ValueError, match="posterior="):
        pmr.probability_spread(event, parameters=["theta"])
    posterior = pm.sample(
        100, tune=200, step=pm.Slice(), chains=2, cores=1, random_seed=1, progressbar=False,
        compute_convergence_checks=False,
    )  # fmt: skip
    table = pmr.probability_spread(event, parameters=["theta"], posterior=posterior, draws=8, random_seed=1)
    assert np.isin(table["theta"], posterior.posterior["theta"]).all()
    assert (np.abs(table["probability"] / stats.norm.sf(5 - table["theta"].values) - 1) < 4 * table["cov"]).all()


def test_bad_values_are_refused(event):
    pm.Normal("other")
    with pytest.raises(ValueError, match="seen is observed"):
        pmr.fragility(event, at={pm.Normal("seen", observed=1.0): [1.0]})
    with pytest.raises(ValueError, match="does not depend on other"):
        pmr.fragility(event, at={"other": [1.0]})
    with pytest.raises(ValueError, match="same number of values"):
        pmr.fragility(event, at={"theta": 1.0})
