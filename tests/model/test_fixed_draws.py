"""``posterior=`` on a model without a likelihood, whose draws are used as they are."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import as_fit, assert_close, assert_right, assert_unbiased, quietly, sample, studies
from scipy import signal, stats

import pymc_rare as pmr

sf = stats.norm.sf
QUIET = {"progressbar": False, "random_seed": 1}
LEVELS = np.random.default_rng(0).normal(2, 0.2, 2000)
FIT = as_fit({"level": LEVELS})


def flood():
    """The prior alone would give about 0.3."""
    return pm.Normal("flood", pm.Normal("level", 0, 10))


@pytest.mark.parametrize("method", ["auto", "cross_entropy", *studies("subset")])
def test_the_draws_take_the_place_of_the_prior(method):
    with pm.Model():
        result = sample(flood() > 6.5, posterior=FIT, method=method, target_cov=0.05)
    assert_right(result, sf(6.5 - LEVELS).mean(), rel=0.2)
    assert np.isin(result["posterior"]["level"], LEVELS).all()


def test_more_calls_cannot_remove_the_error_of_few_draws():
    few = LEVELS[:200]
    with pm.Model():
        found = pmr.estimate(quietly(flood() > 6.5, posterior=as_fit({"level": few}), max_calls=100_000))
    chances = sf(6.5 - few)
    assert found.probability == pytest.approx(chances.mean(), rel=0.03)
    assert 0.8 < found.cov / (stats.sem(chances) / chances.mean()) < 1.7  # It is the greater of two noisy estimates.


def test_a_resumed_run_keeps_the_error_of_the_draws(tmp_path):
    options = {"posterior": as_fit({"level": LEVELS[:200]}), "checkpoint": tmp_path / "run.npz"}
    with pm.Model():
        event = flood() > 6.5
        first, both = (pmr.estimate(quietly(event, max_calls=calls, **options)) for calls in (20_000, 40_000))
        with pytest.raises(ValueError, match="other data"):
            sample(event, max_calls=40_000, **options | {"posterior": as_fit({"level": LEVELS[:200] + 1})})
    assert both.calls > 1.5 * first.calls and both.cov == pytest.approx(first.cov, rel=0.12)


@pytest.mark.study
def test_the_error_bar_covers_the_posterior_that_the_draws_came_from():
    truth, found = sf(4.5 / 1.04**0.5), []
    with pm.Model():
        event = flood() > 6.5
        for seed in range(60):
            fit = as_fit({"level": np.random.default_rng(seed).normal(2, 0.2, 1000)})
            found.append(pmr.estimate(quietly(event, posterior=fit, random_seed=seed, max_calls=10_000)))
    assert_unbiased([x.probability for x in found], truth, detects=0.04)
    assert sum(x.interval[0] < truth < x.interval[1] for x in found) >= 52


def test_variables_keep_their_joint_draws_and_may_be_discrete():
    rng = np.random.default_rng(1)
    worn = rng.random(4000) < 0.3
    ends = rng.normal(0, 2, 4000)[:, None] * [1, -1] + 0.3 * worn[:, None]
    with pm.Model():
        mean = pm.Normal("ends", shape=2).sum() - 0.3 * pm.Bernoulli("worn", 0.5)
        result = sample(pm.Normal("gap", mean) > 4.5, posterior=as_fit({"ends": ends, "worn": 1 * worn}))
    assert_right(result, sf(4.5 - 0.3 * worn).mean())


def test_a_black_box_and_the_other_questions_use_the_draws():
    truth = sf(6.5 - LEVELS).mean()
    with pm.Model():
        height = flood()
        boxed = sample(pmr.blackbox(lambda x: x, batched=True)(height) > 6.5, posterior=FIT)
        both = pmr.probabilities(height > [5.5, 6.5], posterior=FIT, **QUIET)
        level = pmr.return_level(height, truth, posterior=FIT, **QUIET)
        spread = pmr.probability_spread(height > 6.5, parameters=["level"], posterior=FIT, draws=3, **QUIET)
    assert_right(boxed, truth)
    assert_close(both["probability"].values, both["cov"].values, [sf(5.5 - LEVELS).mean(), truth], rel=0.15)
    assert float(level["level"]) == pytest.approx(6.5, abs=0.03)
    assert np.isin(spread["level"], LEVELS).all()
    assert_close(spread["probability"], spread["cov"], sf(6.5 - spread["level"].values))


def test_a_fault_tree_is_averaged_over_the_draws():
    chances = np.random.default_rng(2).beta(20, 20_000, 1000)
    with pm.Model():
        down = pm.Bernoulli("down", pm.Beta("chance", 1, 1), shape=3)
        assert_right(sample(pt.all(down), posterior=as_fit({"chance": chances})), np.mean(chances**3), rel=0.05)


def test_a_failure_beyond_the_last_draw_is_bounded_and_reported():
    with pm.Model():
        found = pmr.estimate(quietly(pm.Normal("level", 0, 10) > 3, posterior=FIT))
    assert found.probability == 0 and not found.converged and 1 / 2000 < found.interval[1] < 0.01
    assert any("last few draws" in finding for finding in found.findings)


def test_an_event_that_reads_no_draws_is_pointed_out():
    with pm.Model():
        pm.Normal("level")
        with pytest.warns(pmr.ReliabilityWarning, match="priors alone"):
            sample(pm.Normal("height") > 4, posterior=FIT)


@pytest.mark.parametrize(
    ("build", "draws", "words"),
    [
        (lambda: pm.Normal("height"), LEVELS, "no free variable of such a name"),
        (lambda: pm.Normal("level", shape=2).sum(), LEVELS, r"shape \(\), where the model's has \(2,\)"),
        (lambda: pm.Normal("level"), np.append(LEVELS[1:], np.nan), "not all finite"),
        (lambda: pm.Poisson("level", 2), LEVELS, "not whole numbers"),
        (lambda: pm.Normal("level", mean := pm.Normal("mean")) + mean, LEVELS, "none of 'mean'"),
    ],
)
def test_draws_that_cannot_be_the_models_are_refused(build, draws, words):
    with pm.Model(), pytest.raises(ValueError, match=words):
        sample(build() > 5, posterior=as_fit({"level": draws}))


@pytest.mark.parametrize("options", [{"method": "form"}, {"method": "gbas"}, {"method": "subset", "step": "acs"}])
def test_a_method_that_cannot_go_over_draws_says_so(options):
    with pm.Model(), pytest.raises(ValueError, match=r"used as they are, which .* cannot do"):
        sample(flood() > 6.5, posterior=FIT, **options)


def test_unused_draws_beside_a_likelihood_are_pointed_out():
    fit = as_fit({"level": LEVELS, "bias": np.random.default_rng(3).normal(0, 0.5**0.5, 2000)})
    with pm.Model():
        pm.Normal("reading", bias := pm.Normal("bias"), observed=0.0)
        with pytest.warns(pmr.ReliabilityWarning, match="No data in this model inform 'level'"):
            sample(flood() + bias > 30, posterior=fit, max_calls=8000)


def test_no_draw_is_dropped_in_silence():
    """Two of the draws hold nearly all of the probability."""
    levels = np.random.default_rng(0).normal(size=4000)
    with pm.Model():
        event = pm.Normal("flood") > pt.where(pm.Flat("level") > 3, 0, 4.75)
        few, enough = (
            pmr.estimate(quietly(event, posterior=as_fit({"level": levels}), max_calls=calls))
            for calls in (5000, 20_000)
        )
    assert any("only 1,250 of the 4,000 draws" in finding for finding in few.findings)
    assert enough.interval[1] > sf(np.where(levels > 3, 0, 4.75)).mean()
    assert enough.findings and not any("sufficed" in finding for finding in enough.findings)


def test_a_bound_allows_for_the_autocorrelation_of_the_draws():
    """Nearly a third of such chains never pass 2.5."""
    steps = np.random.default_rng(0).normal(0, (1 - 0.99**2) ** 0.5, (20, 4000))
    chain = next(x for x in signal.lfilter([1], [1, -0.99], steps) if x.max() < 2.5)
    with pm.Model():
        found = pmr.estimate(quietly(pm.Flat("level") > 2.5, posterior=as_fit({"level": chain})))
    assert found.probability == 0 and sf(2.5) < found.interval[1] < 0.3


def test_resampled_draws_count_as_few_as_they_are():
    few = LEVELS[:100]
    with pm.Model():
        fit = as_fit({"level": np.random.default_rng(0).choice(few, 4000)})
        found = pmr.estimate(quietly(flood() > 6.5, posterior=fit, max_calls=40_000))
    chances = sf(6.5 - few)
    assert 0.7 < found.cov / (stats.sem(chances) / chances.mean()) < 1.7


@pytest.mark.parametrize("has_data", [False, True])
def test_unused_draws_of_a_deterministic_are_pointed_out(has_data):
    fit = as_fit({"level": LEVELS, "bias": np.random.default_rng(3).normal(0, 0.5**0.5, 2000)})
    with pm.Model():
        level, bias = pm.Deterministic("level", 0.2 * pm.Normal("offset")), pm.Normal("bias")
        if has_data:
            pm.Normal("reading", bias, observed=0.0)
        with pytest.warns(pmr.ReliabilityWarning, match="draws of 'level' in posterior= were not used"):
            sample(pm.Normal("flood", level + 0.1 * bias) > 4, posterior=fit, max_calls=10_000)


def test_a_target_that_the_draws_cannot_meet_asks_for_more_draws():
    with pm.Model():
        [finding] = pmr.diagnose(quietly(flood() > 6.5, posterior=as_fit({"level": LEVELS[:500]}), target_cov=0.02))
    assert "above the target" in finding and "Pass more draws" in finding
