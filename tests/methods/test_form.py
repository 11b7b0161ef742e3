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
        with pytest.raises(ValueError, match="discrete variables"):
            sample(x[0] + pm.Bernoulli("b", 0.5) > 4, method="form")
        with pytest.raises(ValueError, match="order must be"):
            pmr.FORM(order=3)
        with pytest.raises(ValueError, match="difference_step is in standard deviations"):
            pmr.FORM(difference_step=0)


BOTH = stats.multivariate_normal(cov=[[1, -0.6], [-0.6, 1]], abseps=1e-12).cdf([-1, -2])
SYSTEMS = {
    "band": (lambda z: (z[0] > 3) & (z[0] < 3.02), sf(3) - sf(3.02)),
    "band by a modulus": (lambda z: abs(z[0] - 3.01) - 0.01, sf(3) - sf(3.02)),
    "corner": (lambda z: pt.all(z > 3), sf(3) ** 6),
    "corner by a maximum": (lambda z: pt.maximum(3 - z[0], 1e4 * (2 - z[1])), sf(3) * sf(2)),
    "a condition that holds at the origin": (lambda z: (z[0] > 4) & (z[1] > -0.5), sf(4) * sf(-0.5)),
    "opposed": (lambda z: (z[0] > 1) & (0.8 * z[1] - 0.6 * z[0] > 2), BOTH),
    "series of parallel": (lambda z: 2 * z.reshape((3, 2)).min(axis=1).max() > 6, 1 - (1 - sf(3) ** 2) ** 3),
    "a minimum of margins": (lambda z: (4 - z).min(), 6 * sf(4)),
    "shared member": (lambda z: (z[0] > 3) & pt.any(z[1:3] > 0), 0.75 * sf(3)),
    "a cut set that is empty": (lambda z: ((z[0] > 3) & (z[0] < 2)) | (z[1] > 4), sf(4)),
    "curved, in logs": (lambda z: (pt.exp(z[0]) > np.exp(3)) & (z[1] ** 3 + z[1] > 10), sf(3) * sf(2)),
}


@pytest.mark.parametrize("boxed", [False, True])
@pytest.mark.parametrize("name", SYSTEMS)
def test_systems(name, boxed):
    build, truth = SYSTEMS[name]
    with pm.Model():
        z = pm.Normal("z", shape=6)
        result = sample(build(pmr.blackbox(lambda z: z, shape=6, batched=True)(z) if boxed else z), method="form")
    assert pmr.estimate(result).probability == pytest.approx(truth, rel=0.02)


def test_the_margins_that_a_black_box_returns_are_searched_one_by_one():
    with pm.Model():
        result = sample(pmr.blackbox(lambda x: 4 - x, shape=30)(pm.Normal("x", shape=30)).min(), method="form")
    assert result["design_points"].sizes["point"] == 30


def test_the_joint_design_point_is_reported():
    with pm.Model():
        z = pm.Normal("z", shape=2)
        result = sample((z[0] > 3) & (z[1] > 4), method="form")
    np.testing.assert_allclose(result["design_points"]["z"], [[3, 4]], rtol=1e-4)
    np.testing.assert_allclose(result["importance_factors"]["z"], [[9 / 25, 16 / 25]], rtol=1e-3)


@pytest.mark.parametrize("boxed", [False, True])
def test_a_band_that_the_graph_does_not_show_gives_a_finding(boxed):
    def margin(z):
        return (z[0] - 3.1) ** 2 - 0.01

    with pm.Model():
        z = pm.Normal("z", shape=2)
        result = quietly(pmr.blackbox(margin)(z) if boxed else margin(z), method="form")
    assert any("stops holding" in finding for finding in pmr.diagnose(result))


def solver(spoil, order=1, seed=1, **settings):
    """Run FORM on a ratio of ten lognormal variables, whose logarithm is a plane at the distance 4."""
    with pm.Model():
        x = pm.LogNormal("x", 0, 0.1, shape=10)
        box = pmr.blackbox(lambda x: spoil(x[:5].prod() / x[5:].prod()))
        return quietly(box(x) > np.exp(0.4 * 10**0.5), method=pmr.FORM(order, **settings), random_seed=seed)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("digits", [17, 6, 4])
def test_a_solver_that_rounds_takes_few_calls(digits, seed):
    result = solver(lambda y: float(f"{y:.{digits}g}"), seed=seed)
    assert pmr.estimate(result).probability == pytest.approx(sf(4), rel=0.02) and not pmr.diagnose(result)
    assert pmr.estimate(result).calls <= (200 if digits > 4 else 400)


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_solver(seed):
    rng = np.random.default_rng(seed)

    def run(noise, **settings):
        return solver(lambda y: y * (1 + noise * rng.standard_normal()), seed=seed, **settings)

    assert pmr.estimate(run(1e-3)).beta == pytest.approx(4, abs=0.02)
    assert pmr.estimate(run(1e-6, order=2)).probability == pytest.approx(sf(4), rel=0.05)
    for result in (run(1e-3, difference_step=1e-6), run(0.3)):
        assert any("noise" in finding for finding in pmr.diagnose(result))


def test_a_black_box_with_hidden_branches_and_one_that_fails_at_the_origin():
    with pm.Model():
        z = pm.Normal("z", shape=8)
        result = sample(pmr.blackbox(lambda z: min(3 - z[0], 5 * (3.2 + z[1]), 3.1 - z[2]))(z), method="form")
        np.testing.assert_allclose(result["design_points"]["beta"], [3, 3.1, 3.2], rtol=1e-3)
        found = pmr.estimate(sample(pmr.blackbox(lambda z: z[0] - 1)(z), method="form"))
        assert found.probability == pytest.approx(sf(-1), rel=1e-3)
        assert pmr.diagnose(quietly(pmr.blackbox(lambda z: 3 - z[0])(z), method="form", max_calls=30))


def test_a_branch_whose_design_point_lies_within_another_is_not_reported():
    with pm.Model():
        z = pm.Normal("z", shape=2)
        result = sample((z[0] > 2) | (z[0] + 0.3 * z[1] > 3), method="form")
    np.testing.assert_allclose(result["design_points"]["beta"], [2], rtol=1e-3)


def test_a_copula_has_factors_by_marginal():
    with pm.Model() as model:
        marginals = {name: pm.Gumbel.dist(0, 1) for name in "abc"}
        a, b, c = pmr.GaussianCopula("loads", marginals, [[1, 0.8, 0.3], [0.8, 1, 0.3], [0.3, 0.3, 1]])
        pm.Deterministic("twice", 2 * a)
        pmr.LimitState("overload", a + b + 0 * c + pm.Normal("error") > 20)
    for copy in (model, pm.do(model, {})):
        factors = sample("overload", model=copy, method="form")["importance_factors"]
        assert set(factors.data_vars) == {"loads", "error", "a", "b", "c"}
        assert factors["a"].item() == pytest.approx(factors["b"].item(), rel=1e-3) and factors["c"].item() < 1e-6
        assert 2 * factors["a"].item() + factors["error"].item() == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_the_factors_of_correlated_elements_do_not_depend_on_their_order(order):
    """For a linear margin, Der Kiureghian's γ is each slope times its standard deviation."""
    corr = np.array([[1, 0.8, 0.3], [0.8, 1, 0.5], [0.3, 0.5, 1]])[np.ix_(order, order)]
    sd, slope = np.array([[1.0, 2, 3], [2, 1, 0.5]])[:, order]
    with pm.Model():
        result = sample(pm.MvNormal("x", np.zeros(3), corr * np.outer(sd, sd)) @ slope > 20, method="form")
    squares = (sd * slope) ** 2
    np.testing.assert_allclose(result["importance_factors"]["x"][0], squares / squares.sum(), atol=1e-3)
