import numpy as np
import pymc as pm
import pytest
from helpers import ROUGH, assert_right, assert_unbiased, clopper_pearson, quietly, sample
from scipy import stats

import pymc_rare as pmr


def gaussian():
    return pm.Normal("y", pm.Normal("theta"))


@pytest.mark.parametrize(("limit", "mean", "thresholds"), [(2, 1.31948, None), (6, 3.15188, [5, 4, 3, 2, 1])])
def test_the_gaussian_case_of_verge(limit, mean, thresholds):
    with pm.Model():
        result = sample(gaussian() > limit, method=pmr.Islands(["theta"], thresholds=thresholds), draws=250)
    assert_right(result, stats.norm.sf(limit / np.sqrt(2)), cov=0.6, rel=0.25 if limit == 2 else ROUGH)
    theta = result.posterior["theta"].values.ravel()
    assert (result.posterior["y"] > limit).all() and len(theta) == 500
    assert theta.mean() == pytest.approx(mean, abs=0.2) and theta.std() == pytest.approx(0.74, abs=0.12)
    exact = stats.norm.sf(limit - theta)
    found = result.sample_stats["conditional_probability"].values.ravel()
    assert_unbiased((found / exact)[exact > 1e-3], 1, detects=0.15)


@pytest.mark.study
def test_given_thresholds_give_an_unbiased_probability_although_islands_die():
    with pm.Model():
        event, method = gaussian() > 4, pmr.Islands(["theta"], particles=4, thresholds=[3, 2, 1])
        runs = [quietly(event, method=method, draws=50, chains=1, random_seed=seed) for seed in range(150)]
    assert_unbiased([pmr.estimate(run).probability for run in runs], stats.norm.sf(4 / np.sqrt(2)), detects=0.2)


def test_discrete_and_vector_parameters():
    with pm.Model():
        storm, shifts = pm.Bernoulli("storm", 0.05), pm.Normal("shifts", 0, 0.5, shape=2)
        event = pm.Normal("y", storm + shifts.sum()) > 4
        result = sample(event, method=pmr.Islands([storm, shifts], particles=50), draws=400)
    parts = np.array([0.95, 0.05]) * stats.norm.sf([4, 3], scale=1.5**0.5)
    assert_right(result, parts.sum(), rel=0.25)
    assert result.posterior["storm"].mean() == pytest.approx(parts[1] / parts.sum(), abs=0.15)


def test_parameters_informed_by_data():
    with pm.Model() as model:
        y = gaussian()
        pm.Normal("data", model["theta"], observed=[1.0, 2.0, 1.0])
        result = sample(y > 5, method=pmr.Islands("theta", particles=50), draws=400)
    assert_right(result, stats.norm.sf(5, 1, 1.25**0.5), rel=0.2)


def test_an_impossible_event_and_bad_parameters():
    with pm.Model():
        y = gaussian()
        with pytest.warns(pmr.ReliabilityWarning, match="No failure was reached"):
            assert not pmr.estimate(sample(y**2 < -1, method=pmr.Islands("theta", 10), draws=20)).converged
        with pytest.raises(ValueError, match="nothing"):
            sample(y > 3, method=pmr.Islands(["nothing"]))


def test_a_variable_that_cannot_be_drawn_afresh_must_be_a_parameter():
    with pm.Model(), pytest.raises(ValueError, match="Add x to the parameters"):
        x = pm.CustomDist("x", pm.Normal("mean"), logp=lambda value, mean: value * mean - value**2)
        sample(x + pm.Normal("noise") > 5, method=pmr.Islands("mean"))


def test_islands_that_pass_or_fail_whole_have_the_binomial_error():
    with pm.Model():
        event = pm.Normal("theta") + 1e-9 * pm.Normal("noise") > 0
        found = pmr.estimate(quietly(event, method=pmr.Islands("theta", 4), draws=200, chains=1))
    assert found.cov == pytest.approx(np.sqrt((1 - found.probability) / found.probability / 199))


def test_the_error_bar_covers_every_level():
    with pm.Model():
        event, method = gaussian() > 4, pmr.Islands(["theta"], particles=4, thresholds=[3, 2, 1])
        found = [pmr.estimate(quietly(event, method=method, draws=200, chains=1, random_seed=s)) for s in range(50)]
    reported = np.sqrt(np.mean([(f.cov * f.probability) ** 2 for f in found]))
    assert reported == pytest.approx(np.std([f.probability for f in found], ddof=1), rel=3 / np.sqrt(2 * 50))


def test_islands_keep_the_roots_that_tempering_gave_them():
    with pm.Model() as model:
        y = gaussian()
        pm.Normal("data", model["theta"], 0.05, observed=1.0)
        result = quietly(y > -9, method=pmr.Islands("theta", 4), draws=500, chains=1)
    assert pmr.estimate(result).cov == pytest.approx(0, abs=1e-9)
    assert result["reliability"]["lineages"] < 250


def test_islands_that_reach_no_failure_give_a_bound():
    with pm.Model():
        y = gaussian()
        flat = quietly(pm.math.maximum(1, -9 - y), method=pmr.Islands("theta", 4), draws=50, chains=1)
        cut = quietly(y > 20, method=pmr.Islands("theta", 10), draws=50, chains=1, max_calls=40_000)
    assert pmr.estimate(flat).interval == pytest.approx(clopper_pearson(0, 50))
    assert float(cut["levels"]["conditional_probability"].prod()) < 0.01  # Only the first level is independent.
    assert pmr.estimate(cut).interval == pytest.approx(clopper_pearson(0, 50))


def test_a_stalled_run_states_a_bound_that_holds():
    """The margin leads along x, where nothing fails."""
    with pm.Model():
        x, y = pm.Normal("x"), pm.Normal("y")
        margin = 2 + pm.math.tanh(x) - 5 * pm.math.sigmoid(500 * (y - 4))
        found = pmr.estimate(quietly(margin, method=pmr.Islands([x], particles=10), draws=50, max_calls=400_000))
    assert found.probability == 0 and stats.norm.sf(4) < found.interval[1] < 0.1
