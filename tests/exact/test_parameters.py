"""A decision diagram under random probabilities: uncertain rates, common causes and data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import as_fit, assert_right, assert_same, sample
from scipy import integrate, special, stats

import pymc_rare as pmr
from pymc_rare import sampling
from pymc_rare.engine.study import Study


def assert_within_errors(table, name, truth):
    assert (np.abs(table[name] - truth) < 4 * table[f"{name}_se"]).all(), table[name].values / truth
    np.testing.assert_allclose(table[name], truth, rtol=0.15)


def test_independent_uncertain_rates_act_through_their_means():
    q = np.array([0.04, 0.09, 0.075, 3e-5])
    with pm.Model():
        a, b, c, d = pm.Bernoulli("down", pm.Beta("rate", 2, 2 / q - 2)) > 0
        result = sample(a & (b | c) & (b | d))
    assert_right(result, q[0] * (q[1] + (1 - q[1]) * q[2] * q[3]), cov=0.0101, rel=0.04)
    table = pmr.importance(result).sortby("component")
    truth = np.array([q[1], q[0], q[0] * (1 - q[1]) * q[3], q[0] * (1 - q[1]) * q[2]])
    assert_within_errors(table, "birnbaum", truth)
    np.testing.assert_allclose(table["failed_before_se"] / q, np.sqrt(0.5 / 4000), rtol=0.5)  # The rates' cov² is 0.5.
    assert table["resolved"].all() and result["posterior"]["rate"][..., 0].mean() == pytest.approx(3 / 51, rel=0.06)
    np.testing.assert_allclose(pmr.cut_sets(result)["probability"], [q[0] * q[1], q[[0, 2, 3]].prod()], rtol=0.12)


def test_a_shared_rate_whose_far_tail_holds_the_probability():
    def moment(failed, power=0):
        def density(z):
            q = special.expit(-9 + z)
            return stats.binom.sf(failed - 1, 8 - power, q) * q**power * stats.norm.pdf(z)

        return integrate.quad(density, -8, 14, epsabs=0, points=[0, 4, 6])[0]

    with pm.Model():
        result = sample(pm.Bernoulli("down", logit_p=pm.Normal("shift", -9, 1), shape=8).sum() >= 5)
    assert_right(result, moment(5), cov=0.011, rel=0.04)
    assert_within_errors(pmr.importance(result), "achievement_worth", moment(4, 1) / moment(0, 1) / moment(5))
    curve = pmr.exceedance(result).swap_dims(threshold="level").sel(level=1)
    assert curve["lower"] * 0.95 < moment(1) < curve["upper"] * 1.05 and curve["upper"] < 1.5 * curve["lower"]


def test_discrete_causes_are_summed_over_however_rare():
    with pm.Model():
        storm = pm.Bernoulli("storm", 1e-9)
        flood = pm.Bernoulli("flood", pt.where(storm, 0.3, 1e-12))
        result = sample(pm.Bernoulli("down", pt.where(flood, 0.5, 1e-4), shape=3).sum() >= 3)
    flooded = 1e-9 * 0.3 + (1 - 1e-9) * 1e-12
    truth = flooded / 8 + (1 - flooded) * 1e-12
    assert pmr.estimate(result).exact and pmr.estimate(result).probability == pytest.approx(truth, rel=1e-10, abs=0)
    assert pmr.importance(result)["birnbaum"].sel(component="storm") == pytest.approx(0.3 / 8, rel=1e-8)
    assert result["posterior"]["flood"].mean() == pytest.approx(flooded / 8 / truth, abs=0.011)


def test_a_discrete_cause_beside_a_continuous_rate():
    with pm.Model():
        chance = pt.where(pm.Bernoulli("shock", 1e-8), 0.5, pm.Beta("rate", 1, 999))
        result = sample(pm.Bernoulli("down", chance, shape=3).all())
    assert_right(result, 1e-8 / 8 + stats.beta(1, 999).moment(3), cov=0.011, rel=0.04)


@pytest.mark.parametrize("is_fitted", [False, True])
def test_rates_learned_from_failure_counts(is_fitted):
    law = stats.beta(1 + np.array([2, 0]), 1 + np.array([998, 3000]))
    fit = as_fit({"rate": law.rvs((2000, 2), np.random.default_rng(0))}, sample_stats={"tune": np.zeros(2000)})
    with pm.Model():
        rate = pm.Uniform("rate", shape=2)
        pm.Binomial("seen", [1000, 3000], rate, observed=[2, 0])
        event = pm.Bernoulli("down", rate[[0, 0, 1]]).all()
        result = sample(event, posterior=fit if is_fitted else None)
        spread = pmr.probability_spread(event, parameters=[rate], posterior=fit, draws=500)
    assert_right(result, (law.var() + law.mean() ** 2)[0] * law.mean()[1], cov=0.02, rel=0.07)
    rates = spread["rate"].values
    np.testing.assert_allclose(spread["probability"], rates[:, 0] ** 2 * rates[:, 1], rtol=1e-10)
    assert spread["noise"] == 0 and not spread["calls"].any()


def test_fragility_is_exact_with_all_parameters_held_and_sampled_with_some():
    with pm.Model():
        first, second = pm.Beta("first", 1, 99), pm.Beta("second", 1, 9)
        event = pm.Bernoulli("down", pt.stack([first, second])).all()
        both = pmr.fragility(event, at={first: [0.0, 0.2], second: [0.5, 1e-9]})
        one = pmr.fragility(event, at={first: [0.2]}, random_seed=1)
    np.testing.assert_allclose(both["probability"], [0, 2e-10], rtol=1e-10)
    assert 0 < abs(one["probability"] / 0.02 - 1) < 4 * one["cov"] < 0.05


def test_probabilities_that_jump_are_left_to_the_sampler_or_flagged():
    with pm.Model():
        event = pm.Bernoulli("down", pt.where(pm.Normal("level") > 3, 0.5, 1e-3), shape=2).all()
        result = sample(event)
        with pytest.warns(pmr.ReliabilityWarning, match="jump"):
            sample(event, method="exact")
    assert "jump" in result["reliability"].attrs["reason"]
    assert_right(result, stats.norm.sf(3) / 4 + 1e-6, rel=0.2)


def test_a_probability_that_leaves_its_domain_is_an_error():
    with pm.Model(), pytest.raises(ValueError, match="'down' leave their domain at rate = "):
        sample(pm.Bernoulli("down", pm.LogNormal("rate", -2, 1), shape=3).all())


@pytest.mark.parametrize("was_solved", [True, False])
def test_a_checkpoint_resumes_by_the_route_that_made_it(was_solved, tmp_path, monkeypatch):
    def fail(*args):
        raise RuntimeError

    with pm.Model():
        event = pm.Bernoulli("down", pm.Beta("rate", 1, 99), shape=3).all()
        with monkeypatch.context() as patch:
            if not was_solved:
                patch.setattr(sampling, "exact_route", lambda *args: sampling.ExactRoute())
            unbroken = sample(event, max_calls=4000, draws=200)
            patch.setattr(Study, "start_round", fail)
            with pytest.raises(RuntimeError):
                sample(event, max_calls=4000, draws=200, checkpoint=tmp_path / "run.npz")
        resumed = sample(event, max_calls=4000, draws=200, checkpoint=tmp_path / "run.npz")
    assert_same(resumed, unbroken)
    assert ("decision diagram" in resumed["reliability"].attrs["reason"]) == was_solved


def test_a_parameter_that_is_shared_only_in_its_tail():
    with pm.Model():
        own = pm.Beta("own", 5, 95, shape=2)
        event = pm.Bernoulli("down", own + (1 - own) * pt.clip(pm.Normal("load") - 2, 0, 0.9)).all()
        with pytest.warns(pmr.ReliabilityWarning, match="flat at first"):
            table = pmr.importance(sample(event, method="exact", draws=500, random_seed=3))
    np.testing.assert_allclose(table["failed_given_failure"], 1)


def test_a_lesser_way_of_failing_in_the_tail_of_a_parameter():
    truth = integrate.quad(lambda z: special.expit(-9 + 1.5 * z) ** 4 * stats.norm.pdf(z), 0, 12, epsabs=0)[0]
    with pm.Model():
        down = pm.Bernoulli("down", logit_p=pm.Normal("shift", -9, 1.5), shape=4)
        result = sample((pm.Bernoulli("main", 1e-7) > 0) | ((pm.Bernoulli("lesser", 1e-4) > 0) & down.all()))
    found, cut = pmr.importance(result).sel(component="lesser"), pmr.cut_sets(result).loc[2]
    assert abs(found["birnbaum"] - truth) < 4 * found["birnbaum_se"] and found["birnbaum"] == pytest.approx(
        truth, rel=0.5
    )
    assert abs(cut["probability"] - 1e-4 * truth) < 4 * cut["probability_se"] < 1e-4 * truth


def test_a_single_failure_leads_the_many_pairs_of_a_common_cause():
    with pm.Model():
        down = pm.Bernoulli("down", pt.where(pm.Bernoulli("cause", 1e-4), 0.05, 1e-6), shape=30)
        table = pmr.cut_sets(sample((down.sum() >= 2) | (pm.Bernoulli("valve", 2e-5) > 0)))
    assert table.loc[1, "components"] == ("valve",)
    np.testing.assert_allclose(table["probability"][:2], [2e-5, 2.5e-7], rtol=1e-5)


def test_fragility_in_a_variable_that_the_logic_reads():
    with pm.Model():
        event = pm.Bernoulli("down", 0.01, shape=6).sum() >= pm.DiracDelta("limit", 3.0)
        found = pmr.fragility(event, at={"limit": [1.0, 5.0]})
    np.testing.assert_allclose(found["probability"], stats.binom.sf([0, 4], 6, 0.01))
