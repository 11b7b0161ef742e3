import numpy as np
import pymc as pm
import pytest
from helpers import clopper_pearson
from scipy import stats

import pymc_rare as pmr
from pymc_rare.methods.gbas import failures_needed

TIMES, STRENGTHS = np.linspace(0.5, 3, 6), np.array([1.0, 3.0])
EXACT = stats.norm.cdf(STRENGTHS / TIMES[:, None])


@pytest.fixture
def model():
    with pm.Model(coords={"time": TIMES, "site": ["a", "b"]}) as model:
        pm.Deterministic("margin", STRENGTHS - pm.Normal("x") * TIMES[:, None], dims=("time", "site"))
        yield model


@pytest.mark.parametrize("method", ["mc", "qmc", pmr.QuasiMonteCarlo("lattice", 1), pmr.GBAS(0.1, 0.05)])
def test_curves_are_labelled_and_their_intervals_cover(model, method):
    runs = [pmr.reliability_curves("margin", draws=500, method=method, random_seed=seed) for seed in range(40)]
    assert runs[0]["reliability"].dims == ("time", "site") and runs[0]["site"].values.tolist() == ["a", "b"]
    assert np.mean([(run["lower"] <= EXACT) & (run["upper"] >= EXACT) for run in runs]) > 0.88
    assert np.abs(np.mean([run["reliability"] for run in runs], axis=0) - EXACT).max() < 0.03


def test_gbas_says_where_its_guarantee_was_not_reached(model):
    with pytest.warns(pmr.ReliabilityWarning, match="not reached for 1 el"):
        curves = pmr.reliability_curves(model["x"] > np.array([-9, 1]), method="gbas", max_calls=5000, random_seed=1)
    assert curves["guaranteed"].values.tolist() == [False, True] and curves.attrs["calls"] == 5000


def test_the_density_of_a_response(model):
    density = pmr.response_density("margin", random_seed=1).sel(time=1.0, site="b")
    assert np.abs(density - stats.norm.pdf(density["value"], 3)).max() < 0.02


def test_what_curves_cannot_do_is_refused(model):
    with pytest.raises(ValueError, match="use sample_rare"):
        pmr.reliability_curves("margin", method="subset")
    with pytest.raises(ValueError, match="1 names for a tensor with 2 axes"):
        pmr.reliability_curves("margin", dims="time")
    pm.Normal("y", model["x"], observed=1.0)
    with pytest.raises(ValueError, match="sample_posterior_predictive"):
        pmr.reliability_curves("margin")


def test_events_are_read_the_way_sample_rare_reads_them(model):
    down, verdict = pm.Bernoulli("down", 0.1, shape=2), pmr.blackbox(lambda x: x > 2, batched=True)(model["x"])
    for event, exact in ((down[0] & down[1], 0.99), (verdict, 0.977), (pm.math.stack([verdict] * 2), 0.977)):
        assert pmr.reliability_curves(event, random_seed=1)["reliability"].values == pytest.approx(exact, abs=0.006)
    with pytest.warns(pmr.ReliabilityWarning, match="read as a margin"):
        pmr.reliability_curves(down)


def test_a_narrow_density_keeps_its_mass_on_a_wide_grid(model):
    density = pmr.response_density(model["x"] * np.array([1e-3, 1]), random_seed=1)
    assert density.integrate("value").values == pytest.approx(1, abs=0.01)


def interval(curves):
    return curves["lower"].item(), curves["upper"].item()


def test_crude_curves_have_the_exact_binomial_interval(model):
    curves = pmr.reliability_curves(model["x"] > 1, draws=200, random_seed=1)
    assert interval(curves) == pytest.approx(clopper_pearson(round(200 * curves["reliability"].item()), 200))


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([50, 53, 48, 55], stats.t.interval(0.95, 3, 0.515, stats.sem([0.5, 0.53, 0.48, 0.55]))),
        ([50, 50, 50, 50], stats.t.interval(0.95, 3, 0.5, stats.uniform.std() / 100 / np.sqrt(4))),
        ([99, 99, 98, 99], clopper_pearson(395, 400)),
        ([1, 1, 2, 1], clopper_pearson(5, 400)),
    ],
    ids=["scatter", "rounding", "few fail", "few work"],
)
def test_the_interval_of_randomised_point_sets(model, monkeypatch, counts, expected):
    sets = (np.where(np.arange(100) < count, 1.0, -1.0)[:, None] for count in counts)
    monkeypatch.setattr("pymc_rare.questions.curves.normal_points", lambda *_: next(sets))
    curves = pmr.reliability_curves(model["x"] < 0, draws=100, method=pmr.QuasiMonteCarlo(randomisations=4))
    assert interval(curves) == pytest.approx(expected)


def test_gbas_has_the_gamma_interval_where_it_is_guaranteed_and_the_binomial_one_elsewhere(model):
    event, method, k = model["x"] > np.array([-3, -1]), pmr.GBAS(0.2, 0.1), failures_needed(0.2, 0.1)
    with pytest.warns(pmr.ReliabilityWarning, match="not reached for 1 el"):
        curves = pmr.reliability_curves(event, method=method, max_calls=2000, random_seed=1)
    (rare, common), ends = curves["reliability"].values, np.column_stack([curves["lower"], curves["upper"]])
    np.testing.assert_allclose(ends[0], clopper_pearson(round(2000 * rare), 2000))
    np.testing.assert_allclose(ends[1], stats.gamma(k, scale=common / (k - 1)).interval(0.95))
