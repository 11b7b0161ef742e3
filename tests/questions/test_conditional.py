import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import assert_close
from scipy import stats

import pymc_rare as pmr
from pymc_rare.questions.conditional import _spread

QUIET = {"progressbar": False, "random_seed": 1}


@pytest.fixture
def event():
    with pm.Model():
        yield pm.Normal("y", pm.Normal("theta", 0, 0.3)) > pm.Data("limit", 5.0)


def test_a_fragility_curve_over_a_variable_or_data(event):
    for at, exact in (({"theta": [-1.0, 0.0, 2.0]}, [6, 5, 3]), ({"limit": [4.0, 6.0]}, np.array([4, 6]) / 1.09**0.5)):
        curve = pmr.fragility(event, at=at, max_calls=5000, random_seed=1)
        assert_close(curve["probability"], curve["cov"], stats.norm.sf(exact))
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
    assert_close(table["probability"], table["cov"], stats.norm.sf(5 - table["theta"].values))


def test_bad_values_are_refused(event):
    pm.Normal("other")
    with pytest.raises(ValueError, match="seen is observed"):
        pmr.fragility(event, at={pm.Normal("seen", observed=1.0): [1.0]})
    with pytest.raises(ValueError, match="does not depend on other"):
        pmr.fragility(event, at={"other": [1.0]})
    with pytest.raises(ValueError, match="same number of values"):
        pmr.fragility(event, at={"theta": 1.0})


def test_values_of_the_wrong_shape_are_refused():
    with pm.Model():
        event = (pm.Normal("load", shape=3) * pm.Data("span", np.ones(3))).sum() > 5
        for at in ({"load": [1.0, 2.0]}, {"load": np.ones((2, 1))}, {"span": np.ones((2, 4))}):
            with pytest.raises(ValueError, match=r"must have its shape, \(3,\)"):
                pmr.fragility(event, at=at)


def test_data_that_the_likelihood_reads_refit_the_model_with_a_warning():
    with pm.Model():
        slope, dose = pm.Normal("slope"), pm.Data("dose", 1.0)
        pm.Normal("seen", slope * dose, observed=2.0)
        with pytest.warns(pmr.ReliabilityWarning, match="reads 'dose', so each point refits"):
            refitted = pmr.fragility(pm.Normal("next", slope * dose) > 7, at={dose: [2.0]}, **QUIET)
        own = pm.Data("new_dose", 1.0)
        predicted = pmr.fragility(pm.Normal("new", slope * own) > 7, at={own: [2.0]}, **QUIET)
    assert_close(refitted["probability"], refitted["cov"], stats.norm.sf(7, 1.6, 1.8**0.5))
    assert_close(predicted["probability"], predicted["cov"], stats.norm.sf(7, 2, 3**0.5))


def copula():
    return pmr.GaussianCopula("sea", {"wind": pm.Normal.dist(), "wave": pm.Normal.dist()}, corr=[[1, 0.7], [0.7, 1]])


def common_cause():
    storm = pm.Normal("storm", 0, 0.6)
    return pm.Normal("wind", storm), pm.Normal("wave", storm, 0.8)


@pytest.mark.parametrize("build", [copula, common_cause])
def test_a_variable_that_is_set_loses_its_correlation_with_a_warning(build):
    with pm.Model(), pytest.warns(pmr.ReliabilityWarning, match="sets 'wind' as pm.do would, which drops"):
        wind, wave = build()
        curve = pmr.fragility(wind + wave > 7, at={wind: [3.0]}, **QUIET)
    assert_close(curve["probability"], curve["cov"], stats.norm.sf(4))


@pytest.mark.parametrize("question", ["fragility", "probability_spread"])
def test_ctrl_c_ends_the_whole_call_and_leaves_out_the_spoilt_point(question):
    means = []

    def simulator(x, mean):
        means.append(float(mean[0]))
        if len(set(means)) == 3 and means.count(means[-1]) == 2:
            raise KeyboardInterrupt
        return x + mean

    with pm.Model(), pytest.warns(pmr.ReliabilityWarning, match="interrupted"):
        event = pmr.blackbox(simulator, batched=True)(pm.Normal("x"), pm.Normal("mean", 0, 0.3)) > 3
        own = {"at": {"mean": np.arange(5) / 4}} if question == "fragility" else {"parameters": ["mean"], "draws": 5}
        table = getattr(pmr, question)(event, **own, **QUIET)
    exact = stats.norm.sf(3 - table["mean"].values[:2])
    assert len(set(means)) == 3 and table["converged"].values.tolist() == [True, True, False, False, False]
    assert_close(table["probability"][:2], table["cov"][:2], exact)
    assert np.isnan(table["probability"][2:]).all()
    if question == "probability_spread":
        assert table["interval"].values == pytest.approx(np.quantile(exact, [0.05, 0.95]), rel=0.1)


def test_known_noise_is_taken_out_of_the_spread_and_the_interval():
    """A spread of 0.4 decades and a noise of 0.3 are seen as 0.5."""
    z, cov = stats.norm.ppf((np.arange(2000) + 0.5) / 2000), np.tile([0.06, 0.42], 1000) * np.log(10)
    found = _spread(xr.Dataset({"probability": ("draw", 10 ** (0.5 * z - 6)), "cov": ("draw", cov)}), 0.9)
    assert (found["spread"], found["noise"]) == pytest.approx((0.4, 0.3), rel=1e-3)
    assert np.log10(found["interval"][1]) == pytest.approx(stats.norm(-6, 0.4).interval(0.9), abs=0.003)
