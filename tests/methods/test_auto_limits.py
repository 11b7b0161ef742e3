"""When the default method stops, and what it does where a model is undefined."""

import math
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_right, assert_same, assert_unbiased, clopper_pearson, problem_of, quietly, sample, study_of
from scipy import integrate, stats

import pymc_rare as pmr
from pymc_rare.estimates.run import Run
from pymc_rare.importance_sampling.mixture import Mixture
from pymc_rare.methods.auto import study
from pymc_rare.methods.auto.decision import Decision
from pymc_rare.problem.base import Problem

sf = stats.norm.sf


@pytest.mark.parametrize("root", [pt.sqrt, pmr.blackbox(math.sqrt)], ids=["graph", "black box"])
def test_a_margin_that_is_undefined_only_where_there_is_no_probability(root):
    truth, _ = integrate.quad(lambda x: stats.norm.pdf(x, 25, 2.5) * sf(np.sqrt(x), 2, 0.5), 0, 50, epsabs=0)
    with pm.Model():
        assert_right(sample(pm.Normal("load", 2, 0.5) > root(pm.Normal("area", 25, 2.5)), max_calls=8000), truth)


@pytest.mark.parametrize("root", [pt.sqrt, pmr.blackbox(math.sqrt)], ids=["graph", "black box"])
def test_an_undefined_margin_that_could_matter_is_an_error(root):
    """A negative area has the probability 3e-7, which no draw of the prior meets, and failure only 1e-6."""
    with pm.Model(), pytest.raises(ValueError, match=r"NaN|math domain|nonnegative"):
        sample(pm.Normal("load", 0, 0.3) > root(pm.Normal("area", 25, 5)), max_calls=20_000)


def test_a_simulator_may_refuse_wild_inputs():
    def fussy(x):
        if ((x[:, 1:] ** 2).sum(axis=1) > 200).any():
            raise RuntimeError("no convergence")
        return 4 - x[:, 0]

    with pm.Model():
        assert_right(sample(pmr.blackbox(fussy, batched=True)(pm.Normal("x", shape=40))), sf(4), cov=0.02)


def total_of_counts():
    return pm.Poisson("x", 0.4, shape=40).sum() >= 42


def test_a_plain_graph_goes_on_to_five_percent():
    with pm.Model():
        result = sample(total_of_counts(), draws=300)
    assert_right(result, stats.poisson.sf(41, 16), cov=0.0501, rel=0.2)
    assert pmr.estimate(result).calls > 5 * 300 * 4


def test_the_work_for_that_is_capped_and_repeats(monkeypatch):
    monkeypatch.setattr(Problem, "default_cov", 1e-4)
    monkeypatch.setattr(study, "DEFAULT_WORK", 1e7)
    with pm.Model():
        event = pm.Normal("x", shape=10).sum() > 12
        first, again = sample(event), sample(event)
    assert_same(first, again)
    assert 25_000 < pmr.estimate(first).calls < 1e7 / study.CALL_WORK


def test_a_black_box_does_not_go_on():
    with pm.Model():
        margin = pmr.blackbox(lambda x: 42 - x.sum(axis=1), batched=True)(pm.Poisson("x", 0.4, shape=40))
        assert pmr.estimate(quietly(margin, draws=300)).calls < 2 * 5 * 300 * 4


def test_a_target_beyond_all_calls_stops_and_says_why():
    with pm.Model():
        result = quietly(pm.Normal("x", shape=2).sum() > 6, target_cov=1e-6, draws=50)
    assert pmr.estimate(result).calls < 10**6
    assert any("stopped" in finding and "max_calls" in finding for finding in pmr.diagnose(result))


def test_a_target_below_an_error_that_draws_cannot_lower_stops_and_says_why():
    with pm.Model():
        problem = problem_of(pm.Normal("x") > 3)
    run = Run(1e-3, 0.005**2, 1e-4, 1.0, 20_000)
    stuck = study_of(study.AutoStudy, [run], decision=Decision(Mixture(), unfound_error=0.03))
    stuck.request = replace(stuck.request, target_cov=0.02)
    assert stuck.next_size(problem) == 0
    assert "cannot bring the cov under 0.03" in stuck.notes[0]


@pytest.mark.parametrize("method", ["auto", "subset"])
@pytest.mark.parametrize(
    "build",
    [
        lambda: pmr.blackbox(np.arctan, batched=True)(pm.Normal("x")) > 2,
        lambda: pmr.blackbox(lambda x: np.minimum(x.sum(axis=1), 3), batched=True)(pm.Normal("x", shape=5)) > 4,
        lambda: pmr.blackbox(lambda x: x.sum())(pm.Bernoulli("x", 0.1, shape=3)) > 3,
    ],
    ids=["levels off", "capped", "eight states"],
)
def test_an_impossible_event_spares_a_black_box(build, method):
    with pm.Model():
        found = pmr.estimate(quietly(build(), method=method))
    assert found.probability == 0 and found.calls < 150_000 and "impossible" in " ".join(found.findings)


@pytest.mark.parametrize("target", [None, 0.9])
def test_a_rough_estimate_is_reported_unless_the_target_allows_it(target):
    with pm.Model():
        result = quietly(pm.Normal("x") > 3, method="mc", max_calls=3000, target_cov=target)
    found = pmr.estimate(result)
    assert 0.3 < found.cov < 0.9 and found.converged == bool(target)
    assert any("is rough" in finding for finding in found.findings) != bool(target)


def test_a_proof_load_before_two_loads():
    passed = stats.truncnorm(-1.5, np.inf, 12, 1)
    truth, _ = integrate.quad(lambda x: passed.pdf(x) * sf(x, 6) * (2 - sf(x, 6)), 10.5, 20, epsabs=0)
    with pm.Model():
        strength = pm.Normal("strength", 12, 1)
        pm.Potential("proof", pt.where(strength > 10.5, 0, -np.inf))
        assert_right(sample(pm.Normal("load", 6, 1, shape=2).max() > strength), truth)


@pytest.mark.study
def test_a_small_budget_is_not_biased():
    with pm.Model():
        event = pm.Normal("x", shape=5).sum() > 3.5 * 5**0.5
        found = [pmr.estimate(quietly(event, max_calls=400, random_seed=seed)).probability for seed in range(60)]
    assert_unbiased(found, sf(3.5), detects=0.5)


def test_a_single_lineage_sets_no_upper_limit():
    with pm.Model():
        result = quietly(pm.Normal("x", shape=30).sum() >= 50, method="subset", draws=20, chains=1, step="acs")
    assert result["reliability"]["lineages"] < 2
    assert pmr.estimate(result).interval[1] == pytest.approx(clopper_pearson(0, 20)[1])
