"""The probabilities of several events, return levels, and means given failure."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_close, many_means, quietly, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_rare as pmr
from pymc_rare.model.compiler import CompiledModel, Question
from pymc_rare.posterior_sampling.warm_up import WarmUp
from pymc_rare.questions import several

N = stats.norm
QUIET = {"progressbar": False, "cores": 1, "random_seed": 1}


def test_each_site_and_threshold_keeps_its_labels(capsys):
    with pm.Model(coords={"site": ["a", "b"], "height": [4.0, 6.0]}):
        level, height = pm.Normal("level", [0, 1], dims="site"), pm.Data("limit", [4.0, 6.0], dims="height")
        found = pmr.probabilities(level[:, None] > height, random_seed=1)
    assert found["probability"].dims == ("site", "height") and "4/4" in capsys.readouterr().out
    assert_close(found["probability"].sel(site="b", height=6), found["cov"].sel(site="b", height=6).item(), N.sf(5))
    assert_close(found["probability"].values, found["cov"].values, N.sf([[4, 6], [3, 5]]))
    assert (found["lower"] < found["probability"]).all() and (found["findings"] == "").all()


def test_named_events_with_their_own_findings(tmp_path):
    with pm.Model():
        x = pm.Uniform("x")
        events = {"low": x < 1e-5, "impossible": x > 2, "given": pm.Data("size", 3.0) > 2}
        with pytest.warns(pmr.ReliabilityWarning, match="2 of 3 .* event impossible: No failure"):
            found = pmr.probabilities(events, max_calls=4000, checkpoint=tmp_path / "run.npz", **QUIET)
    np.testing.assert_allclose(found["probability"], [1e-5, 0, 1], rtol=0.15)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run-0.npz", "run-1.npz"]


def test_events_share_one_sample_of_a_large_posterior(monkeypatch):
    starts, advance = [], WarmUp.advance
    monkeypatch.setattr(WarmUp, "advance", lambda task, context: starts.append(1) or advance(task, context))
    monkeypatch.setattr(several, "DRAWS_PER_EVENT", 2500)
    with pm.Model():
        means, known, fit = many_means()
        found = pmr.probabilities(pm.Normal("new", means[:4], 2) > 9, posterior=fit, **QUIET)
    assert len(starts) == 1
    assert_close(found["probability"].values, found["cov"].values, N.sf(9, known.mean()[:4], 4.5**0.5), rel=0.15)


def test_an_interrupt_keeps_what_was_estimated():
    calls = []

    def simulator(x):
        if sum(calls) > 1200:
            raise KeyboardInterrupt
        calls.append(len(x))
        return x

    with pm.Model(), pytest.warns(pmr.ReliabilityWarning):
        y = pmr.blackbox(simulator, batched=True)(pm.Normal("x"))
        found = pmr.probabilities(y > np.array([1, 1.5, 2]), method="mc", max_calls=1000, **QUIET)
    assert float(found["probability"][0]) == pytest.approx(N.sf(1), rel=0.3)
    assert np.isnan(found["probability"][2]) and "interrupted" in found["findings"][2].item()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 5), st.tuples(st.integers(0, 2), st.integers(0, 2)))
def test_an_element_has_the_law_that_it_has_in_its_tensor(form, index):
    with pm.Model() as model:
        x, k = pm.Gumbel("x", [0, 0.5, 1], 1, shape=(3, 3)), pm.Categorical("k", [[0.2, 0.8], [0.5, 0.5], [0.9, 0.1]])
        tensor = [x + k, x - x.T, x - x.mean(axis=0), x * k[:, None] + k, x[::-1] + x, x.cumsum(1) - k][form] > 0.7
    problem = (
        CompiledModel(Question(model, tensor), [tensor], False).problem(0, index)
        if form != 1 or index[0] != index[1]
        else None
    )
    if problem is not None:
        whole = CompiledModel(Question(model, tensor), [tensor[index]], False).problem(0)
        rng = np.random.default_rng(0)
        shares = [
            (p.evaluate_margin(rng.standard_normal((20_000, p.dim)), {}).margin <= 0).mean() for p in (problem, whole)
        ]
        assert shares[0] == pytest.approx(shares[1], abs=0.02)
        assert form != 0 or problem.dim == 2


@pytest.mark.parametrize(
    ("quantity", "law"),
    [(lambda: pm.LogNormal("x", 0, 2), stats.lognorm(2)), (lambda: pm.Beta("x", 2, 3), stats.beta(2, 3))],
    ids=["heavy", "bounded"],
)
def test_return_levels(quantity, law):
    with pm.Model():
        found = pmr.return_level(quantity(), [1e-8, 1e-3], **QUIET)
    np.testing.assert_allclose(law.sf(found["level"]), found["probability"], rtol=0.08)
    ends = law.sf(found["lower"]) / law.sf(found["upper"])
    assert np.all((found["lower"] < found["level"]) & (found["level"] < found["upper"]) & (ends > 1.02) & (ends < 1.3))


def test_the_return_level_of_a_count_at_each_site():
    with pm.Model(coords={"site": ["a", "b"]}):
        pm.Poisson("count", [2, 9], dims="site")
        found = pmr.return_level("count", 1e-6, **QUIET)
    np.testing.assert_allclose(found["level"].sel(site=["a", "b"]), stats.poisson.isf(1e-6, [2, 9]))


@pytest.mark.filterwarnings("ignore::pymc_rare.ReliabilityWarning")  # Without a seed, so few calls may give a finding.
def test_checkpoints_resume_without_a_seed_but_not_for_another_quantity(tmp_path):
    options = {"progressbar": False, "max_calls": 3000, "checkpoint": tmp_path / "run.npz"}
    with pm.Model():
        new = pm.Normal("new", many_means(2)[0][0])
        first, again = (pmr.return_level(new, 1e-2, **options) for _ in range(2))
        assert first.identical(again)
        with pytest.raises(ValueError, match="another model or event"):
            pmr.return_level(new + 1, 1e-2, **options)


def test_levels_in_the_lower_tail():
    wanted, law = np.array([0.5, 0.95, 1 - 1e-4, 1 - 1e-8]), stats.weibull_min(4, scale=30)
    with pm.Model():
        found = pmr.return_level(pm.Weibull("strength", 4, 30), wanted, **QUIET)
    np.testing.assert_allclose(law.cdf(found["level"]), 1 - wanted, rtol=0.1)
    assert np.all((found["lower"] < found["level"]) & (found["level"] < found["upper"]))


def test_the_lower_tail_of_a_count():
    with pm.Model():
        found = pmr.return_level(pm.Poisson("count", 40), 1 - 1e-6, **QUIET)
    assert found["level"] == stats.poisson.ppf(1e-6, 40)


def test_a_steep_count_is_not_taken_for_the_end_of_its_range():
    with pm.Model():
        found = pmr.return_level(pm.Poisson("count", 0.01), 1e-9, **QUIET)
    assert found["level"] == stats.poisson.isf(1e-9, 0.01) and found["calls"] < 200_000


def test_the_levels_of_a_large_count_are_whole_numbers():
    with pm.Model():
        found = pmr.return_level(pm.Poisson("count", 1000), [0.999, 0.001], **QUIET)
    truth = stats.poisson.isf([0.999, 0.001], 1000)
    assert np.all((found["lower"] <= truth) & (truth <= found["upper"]) & (found["upper"] - found["lower"] <= 1))
    assert np.all(found["level"] % 1 == 0)


@pytest.mark.parametrize(
    ("quantity", "probability", "level"),
    [
        (lambda: pm.Poisson("count", 3), 0.99, 0),
        (lambda: pt.maximum(pm.Normal("rain", 1), 0), 0.95, 0),
        (lambda: pm.Binomial("count", 3, 0.5), 0.05, 3),
    ],
)
def test_a_level_at_the_end_of_the_range(quantity, probability, level):
    with pm.Model():
        found = pmr.return_level(quantity(), probability, **QUIET)
    assert found["lower"] == found["level"] == found["upper"] == pytest.approx(level) and found["calls"] < 30_000


@pytest.mark.parametrize(
    ("quantity", "probability", "expected"),
    [
        (lambda: pm.Poisson("count", 3), 1 - 1e-6, [-np.inf, 0, 0]),
        (lambda: pt.minimum(pm.LogNormal("loss"), 50), 1e-6, [50, 50, np.inf]),
    ],
    ids=["count", "cap"],
)
def test_an_end_of_the_range_that_the_draws_cannot_show_leaves_the_interval_open(quantity, probability, expected):
    with pm.Model(), pytest.warns(pmr.ReliabilityWarning, match="end of the quantity's range"):
        found = pmr.return_level(quantity(), probability, max_calls=40_000, **QUIET)
    assert [found[name].item() for name in ("lower", "level", "upper")] == pytest.approx(expected)


def test_more_calls_mend_a_search_that_a_few_had_misled(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", **QUIET}
    with pm.Model():
        strength = pmr.blackbox(lambda x: np.exp(3 + 0.1 * x.sum()))(pm.Normal("x", shape=2))
        with pytest.warns(pmr.ReliabilityWarning, match="At probability 0.9999:"):
            pmr.return_level(strength, 1 - 1e-4, max_calls=30, **options)
        found = pmr.return_level(strength, 1 - 1e-4, max_calls=200, **options)
    assert float(found["level"]) == pytest.approx(np.exp(3 + 0.1 * 2**0.5 * N.ppf(1e-4)), abs=0.02)


def test_levels_resume_with_more_calls_and_pay_only_for_those(tmp_path):
    paid, wanted = [], [1e-2, 1e-4]
    box = pmr.blackbox(lambda x: paid.append(len(x)) or x, batched=True)
    with pm.Model():
        height, options = box(pm.Gumbel("x", 3, 0.3)), QUIET | {"checkpoint": tmp_path / "run.npz"}
        first = pmr.return_level(height, wanted, max_calls=20_000, **options)
        paid.clear()
        more = pmr.return_level(height, wanted, max_calls=60_000, **options)
    added = int((more["calls"] - first["calls"]).sum())
    assert 60_000 < added <= sum(paid) < added + 50 and (more["calls"] <= 60_000).all()
    assert ((more["upper"] - more["lower"]) < (first["upper"] - first["lower"])).all()
    np.testing.assert_allclose(stats.gumbel_r.sf(more["level"], 3, 0.3), wanted, rtol=0.25)


@pytest.mark.parametrize(
    "ask", [lambda x, **k: pmr.probabilities(x > 2, **k), partial(pmr.return_level, probability=0.1)]
)
def test_var_names_is_checked_and_said_to_have_no_effect(ask):
    with pm.Model():
        x = pm.Normal("x")
        with pytest.raises((KeyError, ValueError), match="typo"):
            ask(x, var_names=["typo"], **QUIET)
        with pytest.warns(UserWarning, match="var_names has no effect"):
            ask(x, var_names=["x"], **QUIET)


def test_a_level_that_no_run_reached_is_missing():
    with pm.Model(), pytest.warns(pmr.ReliabilityWarning):
        found = pmr.return_level(pm.Normal("x"), 1e-12, max_calls=100, **QUIET)
    assert np.isnan(found["level"]) and "No run came near" in found["findings"].item()


def test_bad_input_names_its_cause():
    with pm.Model():
        x = pm.Normal("x", shape=2)
        for call, error, words in [
            (lambda: pmr.return_level(x, 100), ValueError, "1 / T"),
            (lambda: pmr.return_level(x > 1, 0.1), TypeError, "not an event"),
            (lambda: pmr.return_level(x, 0.1, method="form"), ValueError, "exceedance curve"),
            (lambda: pmr.probabilities(x > 1, seed=1), TypeError, "no option 'seed'.*random_seed"),
            (lambda: pmr.probabilities({"both": x > 1}), ValueError, "'both' is not a scalar"),
            (lambda: pmr.probabilities([x[0] > 1]), TypeError, "mapping"),
            (lambda: pmr.expectation(sample(x[0] > 1), "y"), ValueError, "It has: x, margin"),
            (lambda: pmr.expectation(quietly(x[0] > 9, method="mc"), "x"), ValueError, "no draws given failure"),
        ]:
            with pytest.raises(error, match=words):
                call()


@pytest.mark.parametrize("method", ["auto", "subset"])
def test_an_expectation_and_its_errors(method):
    with pm.Model():
        x = pm.Normal("x", shape=2)
        excess = pm.Deterministic("excess", x[0] - 2.5)
        results = [quietly(excess > 0, method=method, draws=250, max_calls=2500, random_seed=s) for s in range(25)]
    found, overall = [pmr.expectation(result, "excess") for result in results], N.pdf(2.5) - 2.5 * N.sf(2.5)
    for name, truth in {"overall": overall, "given_failure": overall / N.sf(2.5)}.items():
        errors = np.array([(row[name] - truth) / row[f"{name}_se"] for row in found])
        assert 0.6 < np.sqrt(np.mean(errors**2)) < 1.4
    np.testing.assert_allclose(pmr.expectation(results[0], "x")["given_failure"], [2.82, 0], atol=0.3)


def test_the_draws_of_a_lineage_count_together():
    with pm.Model():
        result = sample(pm.Normal("x") > 3, chains=1, draws=1000)
    means = np.linspace(3, 4, 50)
    result["posterior"]["x"].values[:] = np.repeat(means, 20)
    result["sample_stats"]["lineage"].values[:] = np.repeat(np.arange(50), 20)
    wanted = stats.sem(means) * stats.t.ppf(0.975, 49) / N.ppf(0.975)
    assert float(pmr.expectation(result, "x")["given_failure_se"]) == pytest.approx(wanted)


def test_the_error_of_an_overall_mean_holds_that_of_the_probability():
    with pm.Model():
        x = pm.Normal("x")
        pm.Deterministic("cost", 7 + 0 * x)
        result = sample(x > 4)
    found, estimate = pmr.expectation(result, "cost"), pmr.estimate(result)
    assert float(found["overall_se"]) == pytest.approx(7 * estimate.probability * estimate.cov, rel=0.01)


def test_a_mean_without_a_variance_is_warned_of():
    with pm.Model(), pytest.warns(pmr.ReliabilityWarning, match="heavy tail"):
        pmr.expectation(sample(pm.Pareto("loss", 1.1, 1) > 1000), "loss")


@pytest.mark.parametrize("above", [True, False])
def test_a_curve_in_the_units_of_its_quantity(above):
    with pm.Model():
        level = pm.Normal("$level$", 10, 2)
        result = sample(level > 18 if above else pt.ge(2, level))
        other = sample(level > pm.Normal("dike", 18))
    curve = pmr.exceedance(result)
    truth = (N.sf if above else N.cdf)(curve["level"], 10, 2)
    assert np.mean((curve["lower"] < truth) & (truth < curve["upper"])) > 0.7
    [ax] = pmr.plot_exceedance(result, own_units=True, per_year=12).axes
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[1 / (12 * N.sf(4)), 18 if above else 2]], rtol=0.05)
    assert ax.get_ylabel() == r"\$level\$" and pmr.plot_exceedance(result, own_units=True).axes[0].get_yscale() == "log"
    with pytest.raises(ValueError, match="not one quantity against a fixed limit"):
        pmr.plot_exceedance(other, own_units=True)
