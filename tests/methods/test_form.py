import arviz as az
import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import quietly, sample
from scipy import stats

import pymc_rare as pmr

sf = stats.norm.sf


@pytest.mark.parametrize("boxed", [False, True])
def test_exact_where_the_surface_is_flat(boxed, tmp_path):
    with pm.Model(coords={"kind": ["dead", "live"]}):
        strength, load = pm.LogNormal("strength", 2, 0.2), pm.LogNormal("load", 0, [0.1, 0.2], dims="kind")
        margin = pmr.blackbox(lambda r, s: r - s.prod())(strength, load) if boxed else strength - load.prod()
        sample(margin, method="form").to_netcdf(tmp_path / "form.nc")
    result = az.from_netcdf(tmp_path / "form.nc")
    found = pmr.estimate(result)
    assert found.beta == pytest.approx(2 / 0.3, rel=1e-5)
    assert found.converged
    assert np.isnan([found.cov, *found.interval]).all()
    assert "approximation" in str(found)
    assert float(result["design_points"]["strength"][0]) == pytest.approx(np.exp(2 * 5 / 9), rel=1e-4)
    np.testing.assert_allclose(
        result["importance_factors"]["load"].sel(kind=["dead", "live"])[0], [1 / 9, 4 / 9], rtol=1e-3
    )


@pytest.mark.parametrize(("kappa", "truth"), [(0.2, 6.406521e-5), (-1, 1.368510e-5)])
def test_second_order_corrects_for_curvature(kappa, truth):
    model, event = problems.quadratic(kappa, 5, truth).model()
    first, second = (pmr.estimate(sample(event, model=model, method=pmr.FORM(order))).probability for order in (1, 2))
    assert first == pytest.approx(sf(4), rel=1e-3)
    assert second == pytest.approx(sf(4) / np.sqrt(1 - kappa * stats.norm.pdf(4) / sf(4)), rel=1e-3)
    assert abs(np.log(second / truth)) < abs(np.log(first / truth)) / 2


def test_several_design_points():
    model, event = problems.STRUCTURAL["four-branch"].model()
    result = sample(event, model=model, method="form")
    np.testing.assert_allclose(result["design_points"]["beta"], [3, 3, 3.5, 3.5], rtol=1e-4)
    assert pmr.estimate(result).probability == pytest.approx(1 - (1 - 2 * sf(3)) * (1 - 2 * sf(3.5)), rel=2e-3)
    with pm.Model():
        x = pm.Normal("x", shape=2)
        found = pmr.estimate(sample((x[0] > 3) | (1e6 * (0.9 * x[0] + 0.19**0.5 * x[1]) > 3e6), method="form"))
    both = stats.multivariate_normal(cov=[[1, 0.9], [0.9, 1]], abseps=1e-9).cdf([-3, -3])
    assert found.probability == pytest.approx(2 * sf(3) - both, rel=0.01)


def test_what_form_cannot_do():
    with pm.Model():
        x = pm.Normal("x", shape=2)
        with pytest.warns(pmr.ReliabilityWarning) as caught:
            assert not pmr.estimate(sample(4 - pt.floor(x[0]), method="form")).converged
        assert any("did not converge" in str(w.message) for w in caught)
        corner = quietly((x[0] > 3) & (x[1] > 2), method="form")
        assert not pmr.estimate(corner).converged
        assert any("design point did not converge" in finding for finding in pmr.diagnose(corner))
        with pytest.raises(ValueError, match="discrete variables"):
            sample(x[0] + pm.Bernoulli("b", 0.5) > 4, method="form")
        with pytest.raises(ValueError, match="order must be"):
            pmr.FORM(order=3)
