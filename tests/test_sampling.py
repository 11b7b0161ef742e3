"""The contract of sample_rare, and its hard cases."""

import random

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import assert_right, assert_solves, quietly, sample, tolerance
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_rare as pmr
from pymc_rare.model import compiler

METHODS = ["auto", "subset", "ipim", "apim", "cross_entropy", "mc", "qmc"]


@pytest.fixture
def x():
    with pm.Model():
        yield pm.Normal("x")


def test_every_way_to_name_an_event_gives_the_same_result(x):
    pm.Deterministic("margin", 4 - x)
    pmr.LimitState("failure", x >= 4)
    results = [pmr.estimate(sample(event, method="subset")) for event in (x >= 4, 4 - x, "margin", "failure", None)]
    assert len(set(results)) == 1
    assert results[0].interval[0] < stats.norm.sf(4) < results[0].interval[1]


def test_hierarchy_dims_and_data():
    with pm.Model(coords={"part": list("abc")}):
        scale = pm.Data("scale", [1.0, 2.0, 2.0], dims="part")
        y = pm.Normal("y", pm.Normal("mean"), scale, dims="part")
        assert_right(result := sample(y.sum() > 20), stats.norm.sf(20 / np.sqrt(18)))
        pm.set_data({"scale": [1.0, 1.0, 1.0]})
        assert_right(sample(y.sum() > 20, draws=4000), stats.norm.sf(20 / np.sqrt(12)))
    assert list(result["posterior"]["part"].values) == list("abc")
    assert result["posterior"]["y"].shape == (2, 2000, 3)
    assert list(result["constant_data"]["scale"].values) == [1, 2, 2]


@pytest.mark.parametrize("method", METHODS)
def test_certain_event(x, method):
    found = pmr.estimate(sample(x**2 >= 0, method=method))
    assert (found.probability, found.cov, found.converged) == (1, 0, True)
    assert 0.99 < found.interval[0] < found.interval[1] == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "event", [lambda x: 1 + x**2 < 0, lambda x: pt.maximum(1, 3 - x)], ids=["impossible", "plateau"]
)
def test_no_failure(x, event, method):
    with pytest.warns(pmr.ReliabilityWarning) as caught:
        result = sample(event(x), method=method)
    assert "No failure was reached" in str(caught[0].message)
    found = pmr.estimate(result)
    assert (found.probability, found.cov, found.converged, found.beta) == (0, np.inf, False, np.inf)
    assert found.interval[0] == 0 < found.interval[1] < 0.02
    assert found.calls <= 2 * 500 * 2000
    assert result["posterior"]["x"].shape == (2, 0)


@pytest.mark.parametrize("method", METHODS)
def test_bound_holds_when_the_budget_ends_first(x, method):
    found = pmr.estimate(quietly(x > 7, method=method, max_calls=300))
    assert found.calls <= 300
    assert found.interval[1] > stats.norm.sf(7)


def test_nan_names_the_input_and_both_remedies_work(x):
    margin = 2 - pt.sqrt(x)
    with pytest.raises(ValueError, match=r"NaN at x = -\d.*as failed.*as safe"):
        sample(margin)
    with pytest.raises(ValueError, match="NaN"):
        sample(pt.sqrt(x) > 2)
    assert_right(sample(pt.where(pt.isnan(margin), np.inf, margin)), stats.norm.sf(4))
    assert_right(sample(pt.where(pt.isnan(margin), -1.0, margin)), 0.5)
    assert_right(sample(pt.isnan(margin) | (margin <= 0)), 0.5)
    assert_right(sample((x > 0) & (margin <= 0)), stats.norm.sf(4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "sunset"}, "Unknown method 'sunset'.*'subset'"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 2.5}, "draws must be"),
        ({"draws": "many"}, "draws must be"),
        ({"draws": True}, "draws must be"),
        ({"chains": -1}, "chains must be"),
        ({"cores": 0}, "cores must be"),
        ({"target_cov": 0}, "target_cov must be"),
        ({"target_cov": np.nan}, "target_cov must be"),
        ({"max_calls": -5}, "max_calls must be"),
        ({"max_calls": np.inf}, "max_calls must be"),
        ({"random_seed": -1}, "random_seed must be"),
        ({"var_names": ["y"]}, r"var_names has \['y'\]"),
        ({"draws": 10**12}, "GiB of memory"),
        ({"failure": "y"}, "no variable named 'y'"),
        ({"failure": None}, "0 LimitState"),
        ({"failure": False}, "pt.eq"),
        ({"failure": 3.0}, "no random variable"),
        ({"failure": pt.zeros(3) > 1}, "must be a scalar.*pt.any"),
        ({"failure": pt.as_tensor(1.0) > 2}, "no random variable"),
    ],
)
def test_bad_input_is_refused_before_compiling(x, arguments, message, monkeypatch):
    monkeypatch.setattr(compiler, "CompiledProblem", None)
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        pm.sample_rare(**{"failure": x > 3} | arguments)


def test_more_bad_input():
    with pytest.raises(TypeError, match="pass model="):
        pm.sample_rare("x")
    with pytest.raises(ValueError, match="p0 must be"):
        pmr.Subset(p0=1.5)
    with pm.Model(coords={"i": range(3)}):
        with pytest.raises(ValueError, match="must be a scalar"):
            sample(pm.Normal("by_dims", dims="i") > 3)
        with pytest.raises(MemoryError, match="Lower draws"):
            sample(pm.Normal("wide", shape=10**6).sum(), draws=10**6)
    with pm.Model(), pytest.raises(ValueError, match="'y' are outside their domain"):
        sample(pm.Gumbel("y", 0, -1) > 3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.study
def test_twenty_draws(x, method):
    for seed in range(25):
        found = pmr.estimate(quietly(x > 3 + seed % 3, draws=20, chains=1 + seed % 2, method=method, random_seed=seed))
        assert found.cov > 0
        assert found.interval[0] <= found.probability <= found.interval[1]


@pytest.mark.parametrize("method", METHODS)
def test_every_draw_fails(method):
    with pm.Model():
        strength, load = pm.LogNormal("strength", 1.3, 0.1), pm.Gumbel("load", 2, 0.3)
        pm.Beta("unused", 2, 3)
        result = sample(load >= strength, method=method, max_calls=40_000)
    draws = result["posterior"]
    assert (draws["load"] >= draws["strength"]).all()
    np.testing.assert_allclose(result["sample_stats"]["margin"], draws["strength"] - draws["load"])
    assert stats.kstest(draws["unused"].values.ravel(), stats.beta(2, 3).cdf).pvalue > 1e-3


@pytest.mark.parametrize("method", ["auto", "subset"])
def test_far_tails(method):
    with pm.Model():
        x, b = pm.Exponential("x", 1), pm.Bernoulli("b", 1e-9)
        for event, truth in [(x > 45, np.exp(-45)), (x < 1e-18, 1e-18), (b > 0, 1e-9), (0.5 - b, 1e-9)]:
            assert_solves(event, truth, method=method, step="acs", rel=tolerance(method))


@pytest.mark.parametrize("method", METHODS)
def test_target_cov(x, method):
    assert_right(sample(x > 3, method=method, target_cov=0.03), stats.norm.sf(3), cov=0.03, rel=0.12)
    with pytest.warns(pmr.ReliabilityWarning, match="above the target"):
        assert not pmr.estimate(sample(x > 2, method=method, target_cov=1e-3, max_calls=30_000)).converged


@given(st.sampled_from(METHODS), st.integers(3, 20_000), st.integers(1, 3), st.sampled_from([2, 30, 2000]))
def test_max_calls_is_a_hard_cap_and_calls_are_counted(method, max_calls, chains, draws):
    seen = []
    margin = pmr.blackbox(lambda x: seen.append(len(x)) or 3.5 - x, batched=True)
    with pm.Model():
        result = quietly(margin(pm.Normal("x")), method=method, max_calls=max_calls, chains=chains, draws=draws)
    assert sum(seen) == pmr.estimate(result).calls <= max_calls
    assert pmr.summary(result)["calls"].iloc[:-1].sum() == sum(seen)


def test_auto_uses_its_budget(x):
    assert 0.97 * 200_000 < pmr.estimate(sample(x > 4, max_calls=200_000)).calls <= 200_000


def test_seeds_and_global_state(x):
    before = np.random.get_state()[1].copy(), random.getstate()  # noqa: NPY002
    first, again, other = (sample(x > 3, random_seed=seed) for seed in (5, 5, 6))
    sample(x > 3, random_seed=None)
    assert (first["posterior"]["x"] == again["posterior"]["x"]).all()
    assert pmr.estimate(first) == pmr.estimate(again) != pmr.estimate(other)
    assert len({pmr.estimate(sample(x > 3, random_seed=np.random.default_rng(1))) for _ in range(2)}) == 1
    assert (np.random.get_state()[1] == before[0]).all()  # noqa: NPY002
    assert random.getstate() == before[1]


def test_nothing_is_compiled_and_a_second_call_reuses_the_first(x, monkeypatch):
    monkeypatch.setattr(pytensor, "function", None)
    first = pmr.estimate(sample(pt.exp(x) > 30))
    monkeypatch.setattr(compiler, "_compile", None)
    assert pmr.estimate(sample(pt.exp(x) > 30)) == first


def test_compile_kwargs_hand_the_graph_to_pytensor():
    with pm.Model():
        event = pm.Gamma("x", 2, 1, shape=2).sum() > 15
        assert_right(sample(event, compile_kwargs={"mode": "FAST_COMPILE"}, draws=500), stats.gamma(4).sf(15), 0.4)
        with pytest.raises(TypeError, match="nonsense"):
            sample(event, compile_kwargs={"nonsense": 1})


def test_progress_bar(x, capsys):
    sample(x > 3)
    assert capsys.readouterr().out == ""
    sample(x > 3, progressbar=True)
    shown = capsys.readouterr().out
    assert "Probability" in shown
    assert "e-03" in shown
