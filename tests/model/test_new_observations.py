"""Asking about a new observation: ``predictive``, and ``posterior=`` after the data have changed."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import as_fit, assert_right, quietly, sample, transported
from scipy import stats

import pymc_rare as pmr
from pymc_rare import compat
from pymc_rare.model.compiler import Question, compile_problem

DOSE = np.linspace(0.5, 2, 12)
RESPONSE = 1.5 * DOSE + np.cos(np.arange(12))
SLOPE = stats.norm(DOSE @ RESPONSE / (DOSE @ DOSE + 1), (DOSE @ DOSE + 1) ** -0.5)
DRAWS = SLOPE.rvs(1000, np.random.default_rng(0))
DATA = {"constant_data": {"dose": DOSE}, "observed_data": {"response": RESPONSE}}


def dose_response(**shape):
    dose, slope = pm.Data("dose", DOSE, dims=shape.get("dims")), pm.Normal("slope")
    mean = pm.Deterministic("mean", slope * dose)
    return dose, slope, pm.Normal("response", mean, 1, observed=pm.Data("seen", RESPONSE), **shape)


def tail(limit, dose):
    return stats.norm.sf(limit, dose * SLOPE.mean(), np.sqrt(1 + dose**2 * SLOPE.var()))


def fitted(stat="lp", **groups):
    return as_fit({"slope": DRAWS}, sample_stats={stat: SLOPE.logpdf(DRAWS)}, **groups)


def compiled(event, posterior):
    return compile_problem(Question(pm.modelcontext(None), event, posterior=posterior))


@pytest.mark.parametrize("new", [1.2 * DOSE, [3.0, 2.4]], ids=["same length", "another length"])
def test_the_likelihood_keeps_the_data_of_the_fit(new):
    with pm.Model():
        *_, response = dose_response()
        pm.set_data({"dose": new, "seen": np.zeros(len(new))})
        assert_right(sample(pmr.predictive(response)[-1] > 10, posterior=fitted(**DATA)), tail(10, 2.4))


def test_a_dim_may_change_its_length():
    with pm.Model(coords={"row": range(12)}):
        *_, response = dose_response(dims="row")
        fit = fitted(**DATA)
        fit["constant_data"] = compat.group(fit, "constant_data").rename(dose_0="row")
        pm.set_data({"dose": [2.4]}, coords={"row": ["new"]})
        found = pmr.probabilities(pmr.predictive(response) > 10, posterior=fit, random_seed=1, progressbar=False)
    assert float(found["probability"].sel(row="new")) == pytest.approx(tail(10, 2.4), rel=0.15)


def test_changed_data_that_the_fit_does_not_carry_are_refused():
    means = {"slope": DRAWS, "mean": np.outer(DRAWS, DOSE)}
    fits = {"log density": fitted(), "log density.*set_data": fitted("logp"), "its 'mean' is not": as_fit(means)}
    with pm.Model():
        dose, slope, _ = dose_response()
        pm.set_data({"dose": 1.1 * DOSE})
        event = pm.Normal("new", slope * dose[-1]) > 9
        for words, fit in (fits | {"do not follow": as_fit({"slope": DRAWS})}).items():
            with pytest.raises(ValueError, match=words):
                sample(event, posterior=fit)


def test_data_that_nothing_vouches_for_get_a_finding():
    with pm.Model():
        dose, slope, _ = dose_response()
        [finding] = compiled(slope * dose[0] > 9, as_fit({"slope": DRAWS})).notes
        assert "'dose'" in finding and "set_data" in finding
        assert not compiled(slope > 9, as_fit({"slope": DRAWS})).notes + compiled(slope * dose[0] > 9, fitted()).notes


def test_the_recorded_density_may_be_negated_or_hold_a_variable_that_was_left_out():
    with pm.Model():
        _, slope, _ = dose_response()
        event = pm.Normal("new", slope) > 9
        whole = stats.norm.logpdf(DRAWS) + stats.norm.logpdf(RESPONSE, np.outer(DRAWS, DOSE)).sum(axis=1)
        own = stats.norm.logpdf(np.random.default_rng(1).normal(size=1000))
        assert compiled(event, as_fit({"slope": DRAWS}, sample_stats={"lp": -whole})).posterior_draws.is_sound
        assert not compiled(event, as_fit({"slope": DRAWS}, sample_stats={"lp": whole + own})).posterior_draws.is_sound
        with pytest.raises(ValueError, match="log density"):
            compiled(event, as_fit({"slope": DRAWS}, sample_stats={"lp": whole + 5 * DRAWS}))


def test_a_latent_variable_that_reads_changed_data_follows_pymc():
    with pm.Model():
        centre = pm.Data("centre", 0.0)
        x = pm.Normal("x", centre)
        pm.Normal("y", x, observed=0.0)
        fit = as_fit({"x": np.random.default_rng(0).normal(0, 0.5**0.5, 1000)}, constant_data={"centre": [0.0]})
        pm.set_data({"centre": 1.0})
        result = quietly(x > 4, posterior=fit)
    assert_right(result, stats.norm.sf(4 / 0.5**0.5 if compat.PYMC6 else 3))
    assert any("'x' reads data that have changed" in finding for finding in pmr.diagnose(result))


def test_parts_of_a_fit_give_the_same_draws():
    fit = fitted()
    with pm.Model():
        _, slope, _ = dose_response()
        whole = compiled(slope > 3, fit).posterior_draws.lower
        shuffled = az.extract(fit, keep_dataset=True).isel(sample=np.random.default_rng(0).permutation(1000))
        for part in (fit["posterior"], az.extract(fit), shuffled):
            np.testing.assert_allclose(compiled(slope > 3, part).posterior_draws.lower, whole)
        one = compiled(slope > 3, fit.isel(chain=1)).posterior_draws
        assert len(one.lower) == 500 and one.is_sound
        with pytest.raises(ValueError, match="result of sample_rare"):
            compiled(slope > 3, sample(slope > 2)["posterior"])


def test_a_new_vector_that_has_only_a_density():
    with pm.Model():
        _, slope, _ = dose_response()
        new = pm.CustomDist(
            "new", slope * [5, 5], logp=lambda x, mean: -((x - mean) ** 2).sum() / 2, signature="(n)->(n)"
        )
        truth = stats.norm.sf(24, 10 * SLOPE.mean(), np.sqrt(2 + 100 * SLOPE.var()))
        assert_right(sample(new.sum() > 24, posterior=fitted()), truth, rel=0.2)


@pytest.mark.parametrize("shape", [{}, {"shape": 12}, {"dims": "row"}])
def test_a_prediction_follows_new_data_and_leaves_the_model_alone(shape):
    with pm.Model(coords={"row": range(12)}) as model:
        *_, response = dose_response(**shape)
        first, second = pmr.predictive(response, data={"dose": [0, 3]}), pmr.predictive("response", {"dose": [0, 3]})
        difference = transported(pm.Deterministic("difference", first - second))
    assert difference.shape == (4000, 2) and difference.std(axis=0) == pytest.approx(2**0.5, rel=0.05)
    assert pmr.predictive(response).eval().shape == (12,) and pm.draw(first).shape == (2,)
    assert [rv.name for rv in model.free_RVs] == ["slope"] and len(model["dose"].get_value()) == 12


def row_effects(**shape):
    """Each effect has the posterior N(1.5, 1/2)."""
    load = pm.Data("load", np.zeros(3), dims=shape.get("dims"))
    return pm.Normal("y", load + pm.Normal("effect", **shape), 1, observed=[3.0, 3, 3], dims=shape.get("dims"))


@pytest.mark.parametrize("rows", [1, 3])
def test_a_prediction_redraws_the_latent_variables_of_new_rows_and_names_them(rows):
    with pm.Model(coords={"row": range(3)}), pytest.warns(pmr.ReliabilityWarning, match="drew 'effect' afresh"):
        result = sample(pmr.predictive(row_effects(dims="row"), {"load": np.ones(rows)})[0] > 8)
    assert_right(result, stats.norm.sf(7 / 2**0.5))


def test_data_that_equal_the_old_keep_the_fitted_effects():
    with pm.Model(coords={"row": range(3)}):
        result = sample(pmr.predictive(row_effects(dims="row"), {"load": np.zeros(3)})[0] > 7)
    assert_right(result, stats.norm.sf(7, 1.5, 1.5**0.5))


def test_new_rows_that_keep_the_old_rows_effects_are_pointed_out():
    with pm.Model(), pytest.warns(pmr.ReliabilityWarning, match="keeps the value of 'effect'"):
        result = sample(pmr.predictive(row_effects(shape=3), {"load": np.ones(3)})[0] > 8)
    assert_right(result, stats.norm.sf(7, 1.5, 1.5**0.5))


@pytest.mark.parametrize("rows", [1, 2])
def test_new_rows_are_not_broadcast_against_the_old_rows_effects(rows):
    fit = as_fit(
        {"effect": np.random.default_rng(0).normal(1.5, 0.5**0.5, (1000, 3))},
        constant_data={"load": np.zeros(3)},
        observed_data={"y": np.full(3, 3.0)},
    )
    with pm.Model() as model:
        y = row_effects(shape=3)
        with pytest.raises(ValueError, match=f"length {rows} in 'load' and 3 in 'effect'"):
            pmr.predictive(y, {"load": np.ones(rows)})
        pm.set_data({"load": np.ones(rows)})
        with pytest.raises(ValueError, match="do not follow the new data"):
            sample((model["load"] + model["effect"])[0] > 6, posterior=fit)


def test_every_column_of_a_new_row_must_be_given():
    with pm.Model():
        mean = pm.Normal("slope") * pm.Data("load", np.ones(3)) + pm.Data("wind", np.arange(3.0))
        y = pm.Normal("y", mean, observed=np.ones(3))
        with pytest.raises(ValueError, match="1 in 'load' and 3 in 'wind'"):
            pmr.predictive(y, {"load": [2.0]})
        assert pm.draw(pmr.predictive(y, {"load": [2.0], "wind": [0.0]})).shape == (1,)


@pytest.mark.parametrize(
    ("observe", "truth"),
    [
        (lambda x: pm.Poisson("y", np.exp(x), observed=[1, 2]), stats.poisson.sf(5, np.e)),
        (lambda x: pm.Censored("y", pm.Normal.dist(x), lower=0, upper=9, observed=[1, 2]), stats.norm.sf(4)),
        (lambda x: pm.MvNormal("y", x, np.eye(2), observed=[1, 2]), stats.norm.sf(4)),
        (lambda x: pm.NormalMixture("y", [0.5, 0.5], x[:, None] + [0, -9], 1, observed=[1, 2]), stats.norm.sf(4) / 2),
    ],
    ids=["count", "censored", "multivariate", "mixture"],
)
def test_predictions_of_other_families(observe, truth):
    with pm.Model():
        y = observe(pm.Data("x", np.zeros(2)))
        assert_right(sample(pmr.predictive(y, {"x": [1.0, 0.0]})[0] > 5), truth)
        pair = transported(pm.Deterministic("pair", pt.stack([pmr.predictive(y)[0], pmr.predictive(y)[0]])))
    assert abs(np.corrcoef(pair.T)[0, 1]) < 0.06


def test_bad_input_to_predictive_names_its_cause():
    with pm.Model():
        _, slope, response = dose_response()
        for given, words in [
            ((slope,), "slope is not one.*are: response"),
            (("reply",), "reply is not one"),
            ((response, {"does": [1.0]}), "no pm.Data named 'does'.*dose"),
            ((response, {"dose": 1.0}), "1 axes"),
            ((response, {"dose": [np.nan]}), "finite numbers"),
        ]:
            with pytest.raises(ValueError, match=words):
                pmr.predictive(*given)


def test_an_observed_variable_in_an_event_is_pointed_out():
    with pm.Model():
        _, slope, response = dose_response()
        [finding] = compiled(response[0] > pm.Normal("capacity", 5), None).notes
        assert "pmr.predictive(response)" in finding
        for event in (
            pm.Normal("next", response[-1]) > 9,
            slope * response.shape[0] > 9,
            pmr.predictive(response)[0] > 9,
        ):
            assert not compiled(event, None).notes


@pytest.mark.parametrize(
    "observe",
    [
        lambda x: pm.Normal("y", x, observed=np.zeros(5)),
        lambda x: pm.Normal("y", x + pm.Normal("effect", 0 * x, 0.6, shape=5), 0.8, observed=np.zeros(5)),
        lambda x: pm.Censored("y", pm.Normal.dist(x), lower=-9, upper=9, observed=np.zeros(5)),
        lambda x: pm.NormalMixture("y", [0.5, 0.5], x[:, None] + [0, 0], 1, observed=np.zeros(5)),
    ],
    ids=["plain", "latent", "censored", "mixture"],
)
def test_one_new_row_gives_one_draw(observe):
    with pm.Model():
        new = pmr.predictive(observe(pm.Data("x", np.zeros(5))), {"x": [1.0]})
        assert_right(quietly(pt.any(new > 5)), stats.norm.sf(4))
