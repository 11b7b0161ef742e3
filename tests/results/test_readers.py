import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import quietly, sample
from scipy import stats

import pymc_rare as pmr
from pymc_rare.compat import PYMC6
from pymc_rare.estimates.uncertainty import disagreement


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"part": ["a", "b"]}) as model:
        x = pm.Normal("x", dims="part")
        pm.Normal("next", pm.Deterministic("total", x.sum()), 0.01)
        pmr.LimitState("margin", 4 - x.sum() / np.sqrt(2))
    return model


@pytest.fixture(scope="module", params=["auto", "subset"])
def result(model, request):
    return sample(model=model, method=request.param)


def test_groups(result):
    assert type(result).__name__ == ("DataTree" if PYMC6 else "InferenceData")
    assert set(result) == {"posterior", "sample_stats", "reliability", "levels", "baseline", "scores"}
    assert set(result["posterior"].data_vars) == {"x", "total", "next", "margin"}
    assert set(result["sample_stats"].data_vars) == {"margin", "lineage"}
    assert result["reliability"].attrs["format_version"] == 1


def test_levels_multiply_to_the_estimate(model):
    result = sample(model=model, method="subset")
    product = result["levels"]["conditional_probability"].prod("level")
    np.testing.assert_allclose(product, pmr.summary(result)["probability"].iloc[:2])
    assert (result["levels"]["threshold"].min("level") == 0).all()


def test_summary(result):
    table, found = pmr.summary(result), pmr.estimate(result)
    assert list(table.index) == [0, 1, "pooled"]
    assert (
        table.loc["pooled", "probability"] == found.probability == pytest.approx(table["probability"].iloc[:2].mean())
    )
    assert found.beta == pytest.approx(stats.norm.isf(found.probability))
    assert f"{found.probability:.3e}" in str(found)


def test_exceedance_follows_the_true_curve(result):
    curve = pmr.exceedance(result)
    truth = stats.norm.sf(4 - curve["threshold"])
    assert ((curve["lower"] <= truth) & (truth <= curve["upper"])).mean() > 0.7
    assert np.abs(np.log(curve["probability"] / truth).sel(threshold=slice(0, None))).max() < 0.5
    assert (curve["probability"].diff("threshold") >= -1e-15).all()
    assert float(curve["probability"].sel(threshold=0)) == pytest.approx(pmr.estimate(result).probability)


def test_exceedance_of_a_smoothed_count_is_in_its_own_units():
    with pm.Model():
        curve = pmr.exceedance(sample(5 - pm.Bernoulli("b", 0.02, shape=12).sum(), method="subset", draws=20_000))
    for threshold in range(5):
        at = curve.sel(threshold=threshold)
        truth = stats.binom.sf(4 - threshold, 12, 0.02)
        assert abs(np.log(at["probability"] / truth)) < np.log(at["upper"] / at["lower"]) < 2  # Four standard errors.


@pytest.mark.parametrize("limit", [3, np.inf], ids=["failures", "none"])
def test_readers_agree_after_saving(model, tmp_path, limit):
    result = quietly(model["total"] > limit, model=model, max_calls=20_000)
    result.to_netcdf(tmp_path / "result.nc")
    saved = az.from_netcdf(tmp_path / "result.nc")
    assert pmr.estimate(saved) == pmr.estimate(result)
    assert pmr.diagnose(saved) == pmr.diagnose(result)
    pd.testing.assert_frame_equal(pmr.summary(saved), pmr.summary(result))
    xr.testing.assert_equal(pmr.exceedance(saved), pmr.exceedance(result))


def test_arviz_and_pymc_accept_the_result(model, result):
    assert "x[a]" in az.summary(result).index
    assert float(az.rhat(result)["total"]) < 1.05
    assert 50 < float(az.ess(result)["total"]) < 5000
    az.plot_trace(result, var_names=["x"])
    az.plot_pair(result, var_names=["x"])
    plt.close("all")
    with model.copy() as extended:
        pm.Normal("later", extended["total"], 0.01)
        predicted = pm.sample_posterior_predictive(result, var_names=["later"], progressbar=False, random_seed=1)
    np.testing.assert_allclose(predicted["posterior_predictive"]["later"], result["posterior"]["total"], atol=0.06)


def test_foreign_and_future_results_are_refused(result):
    with pytest.raises(TypeError, match="result of sample_rare"):
        pmr.estimate({"posterior": 1})
    future = result.copy()
    future["reliability"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        pmr.estimate(future)


def test_findings_are_tripped(model):
    assert pmr.diagnose(result := sample(model=model, method="subset")) == []
    rough, few = pmr.diagnose(quietly(model=model, method="subset", draws=60))
    assert "the estimate is rough" in rough and "independent lineages" in few
    result["reliability"]["chain_probability"].values[0] *= 10
    result["reliability"]["chains_disagree"].values[()] = disagreement(
        *pmr.summary(result)[["probability", "cov", "lineages"]].values[:2].T
    )
    result["levels"]["acceptance"].values[0, 1] = 0.001
    disagree, stuck = pmr.diagnose(result)
    assert "chains disagree" in disagree
    assert "0.1% of the moves" in stuck
