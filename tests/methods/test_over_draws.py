"""Posteriors with many informed variables, which are sampled apart from the noise."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import as_fit, assert_right, assert_same, many_means, quietly, sample, studies
from scipy import stats

import pymc_rare as pmr
from pymc_rare.methods.over_draws import StudyOverDraws
from pymc_rare.model.likelihood import Likelihood
from pymc_rare.runtime import progress

sf = stats.norm.sf


def findings(result, words):
    return [finding for finding in pmr.diagnose(result) if words in finding]


def test_an_even_event_takes_the_users_draws_as_they_are(monkeypatch):
    monkeypatch.setattr(Likelihood, "_where_possible", lambda *_: pytest.fail("The likelihood was evaluated."))
    with pm.Model():
        means, known, fit = many_means()
        result = sample(pm.Normal("new", means[0], 6) > 30, posterior=fit)
    assert_right(result, sf(30, known.mean()[0], 36.5**0.5))
    assert result["posterior"]["means"].shape == (2, 2000, 40) and float(result["posterior"]["new"].min()) > 30


def test_the_error_bar_holds_that_of_the_users_draws():
    """These repeat 50 draws, and no budget is left to add any."""
    with pm.Model():
        means, known, _ = many_means()
        draws = np.repeat(known.rvs((50, 40), np.random.default_rng(0)), 40, axis=0)
        fit = as_fit({"means": draws}, sample_stats={"lp": known.logpdf(draws).sum(axis=1)})
        found = pmr.estimate(quietly(pm.Normal("new", means[0], 3) > 10, posterior=fit, max_calls=1900))
    given = sf(10, draws[::40, 0], 3)
    assert 0.8 < found.cov / (stats.sem(given) / given.mean()) < 1.6


@pytest.mark.parametrize(
    ("route", "method"), [("fit", "auto"), ("fit", "subset"), ("draws", "auto"), ("prior", "auto")]
)
def test_an_event_in_the_tail_of_the_posterior(route, method):
    with pm.Model():
        means, known, fit = many_means()
        posterior = {"fit": fit, "draws": as_fit({"means": fit["posterior"]["means"].values.reshape(-1, 40)})}.get(
            route
        )
        result = sample(pm.Normal("new", means[0], 0.7) > 4.5, posterior=posterior, method=method, target_cov=0.08)
    assert_right(result, sf(4.5, known.mean()[0], 0.99**0.5), rel=0.3)
    assert float(result["posterior"]["means"][..., 0].mean()) == pytest.approx(2.1, abs=0.2)


def test_an_event_without_noise_whose_branches_have_other_units():
    with pm.Model():
        means, known, fit = many_means()
        result = sample((1000 * means[0] > 3000) | (pt.exp(means[-1]) > np.exp(4)), posterior=fit, target_cov=0.08)
    assert_right(result, known.sf(3)[0] + known.sf(4)[-1], rel=0.3)
    assert float((result["posterior"]["means"][..., 0] > 3).mean()) == pytest.approx(0.5, abs=0.2)


def test_a_branch_at_which_no_draw_fails_is_followed():
    with pm.Model():
        means, known, fit = many_means()
        result = sample((pm.Normal("load") > 5.5) | (means[0] > 3), posterior=fit, target_cov=0.08)
    assert_right(result, sf(5.5) + known.sf(3)[0], rel=0.3)


@pytest.mark.parametrize("is_union", [True, False])
def test_a_way_of_failing_through_a_scale_is_found_beside_a_plainer_one(is_union):
    with pm.Model():
        means, known, fit = many_means(31)
        load, gust = pm.Normal("load"), pt.exp(2 * means[15]) * pm.Normal("gust") / 500
        result = sample(
            (load > 5.5) | (gust > 1) if is_union else load + 5.5 * gust > 5.5, posterior=fit, target_cov=0.1
        )
    scale = np.exp(2**0.5 * (z := np.linspace(-9, 9, 901))) / 500
    given = sf(1 / scale) + sf(5.5) if is_union else sf(5.5 / np.hypot(1, 5.5 * scale))
    assert_right(result, np.average(given, weights=stats.norm.pdf(z)), rel=0.3)


def test_windows_that_go_the_wrong_way_bound_nothing():
    with pm.Model():
        means, known, fit = many_means(31)
        result = quietly(pt.where(means[15] > 3, -1.0, pt.exp(means[0])), posterior=fit, max_calls=8000)
    assert pmr.estimate(result).interval[1] > known.sf(3)[15]


def test_a_new_count_and_a_switch():
    with pm.Model():
        means, known, fit = many_means()
        storm = pm.Bernoulli("storm", 0.01)
        result = sample(pm.Poisson("claims", pt.exp(means[0] / 2 + storm)) > 18, posterior=fit, target_cov=0.1)
    x = known.mean()[0] + 0.5**0.5 * (z := np.linspace(-8, 8, 801))
    truth = np.average(stats.poisson.sf(18, np.exp(x / 2 + [[0], [1]])), 1, stats.norm.pdf(z)) @ [0.99, 0.01]
    assert_right(result, truth, rel=0.3)


def test_discrete_latent_variables():
    with pm.Model():
        broken = pm.Bernoulli("broken", 0.2, shape=40)
        pm.Normal("readings", broken, 1, observed=np.full(40, 0.5))
        draws = {"broken": 1 * (np.random.default_rng(0).random((2000, 40)) < 0.2)}
        event = pm.Normal("new", broken.sum(), 4) > 25
        result = sample(event, posterior=as_fit(draws, sample_stats={"tune": np.zeros(2000)}), target_cov=0.08)
        assert findings(quietly(event, posterior=as_fit(draws), max_calls=2000), "if they are an approximation")
    assert_right(result, stats.binom.pmf(np.arange(41), 40, 0.2) @ sf(25, np.arange(41), 4), rel=0.3)


@pytest.mark.parametrize(("most", "noise"), [(600, 1), (30_000, 0), (30_000, 1), *studies((3000, 0))])
def test_a_black_box_keeps_to_its_budget_and_is_right_or_says_so(most, noise):
    calls = []
    box = pmr.blackbox(lambda x: calls.append(len(x)) or x, batched=True)
    with pm.Model():
        means, known, fit = many_means()
        result = quietly(box(means[0] + (pm.Normal("e") if noise else 0)) > 3, posterior=fit, max_calls=most)
    found, truth = pmr.estimate(result), sf(3, known.mean()[0], (0.5 + noise) ** 0.5)
    assert sum(calls) == found.calls <= most
    assert found.interval[0] / 1.2 < truth < 1.2 * found.interval[1]
    assert found.cov < 0.3 or most < 30_000 and (pmr.diagnose(result) or noise)


def test_a_tail_beyond_the_sample_is_reported_and_bounded():
    with pm.Model():
        means, known, fit = many_means()
        result = quietly(pm.Normal("new", means[0], 0.4) > 5, posterior=fit, max_calls=1900)
    assert findings(result, "further out in the posterior's tail") and findings(result, "which draws")
    assert pmr.estimate(result).interval[1] > sf(5, known.mean()[0], 0.66**0.5) > 100 * pmr.estimate(result).probability


def test_the_interval_holds_all_the_mass_beyond_the_sample():
    with pm.Model():
        means, _, fit = many_means()
        result = quietly(pm.Normal("new", means[0], 0.4) > 5, posterior=fit, max_calls=1900)
    assert pmr.estimate(result).interval[1] > 10 / 2000


def test_the_progress_bar_follows_every_stage(monkeypatch, capsys):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=iter(range(1, 10**6)).__next__))
    with pm.Model():
        means, _, fit = many_means(31)
        result = sample(pm.Normal("new", means[0]) > 5, posterior=fit, max_calls=6000, chains=3, progressbar=True)
    assert "done" in capsys.readouterr().out and "tilted" in result["reliability"].attrs["reason"]


def test_draws_of_another_posterior_are_refused():
    with pm.Model():
        means, known, _ = many_means()
        with pytest.raises(ValueError, match="do not follow"):
            sample(means[0] > 3, posterior=as_fit({"means": known.rvs((500, 40), np.random.default_rng(0)) / 3}))


def test_modes_that_the_chains_cannot_cross_are_reported():
    with pm.Model():
        means, *_ = many_means(31)
        pm.Normal("square", means[0] ** 2, 0.05, observed=2.0)
        assert findings(quietly(means[0] > 0, max_calls=1000), "mix poorly")


def test_a_checkpoint_resumes_at_any_stage(tmp_path, monkeypatch):
    plan, count = StudyOverDraws.plan, iter(range(1000))
    with pm.Model():
        means, _, fit = many_means(31)
        event, options = pm.Normal("new", means[0]) > 5, {"posterior": fit, "target_cov": 0.15, "draws": 100}
        whole = sample(event, **options)

        def stopping(study, problem):
            if next(count) % 6 == 5:
                raise KeyboardInterrupt
            return plan(study, problem)

        monkeypatch.setattr(StudyOverDraws, "plan", stopping)
        stops = 0
        while findings(result := quietly(event, checkpoint=tmp_path / "run.npz", **options), "interrupted"):
            stops += 1
    assert stops > 2
    assert_same(result, whole)
