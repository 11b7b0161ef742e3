"""Every distribution against independent tail probabilities and against pm.draw."""

import re
from pathlib import Path

import mpmath as mp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import assert_right, assert_solves, sample, transported
from scipy import special, stats

import pymc_rare as pmr
from pymc_rare.compat import PYMC6

U = np.array([-10, -7, -3, -0.4, 0.3, 2, 6, 10.0])


class Tails:
    """A law given by exact functions, for where SciPy loses a tail."""

    def __init__(self, cdf):
        self.exact = cdf

    def cdf(self, x):
        with mp.workdps(80):
            return float(self.exact(mp.mpf(float(x))))

    def sf(self, x):
        with mp.workdps(80):
            return float(1 - self.exact(mp.mpf(float(x))))


def integrated(pdf, lower):
    def cdf(x):
        with mp.workdps(45):
            return mp.quad(pdf, [lower, *(k for k in (-8, -3, -1, -0.1, 0, 0.1, 1, 3, 8) if lower < k < x), x])

    return Tails(cdf)


def summed(pmf, first=0):
    return Tails(lambda k: mp.fsum(pmf(i) for i in range(first, int(k) + 1)))


def poisson(k, mu=3):
    return mp.exp(-mu) * mp.mpf(mu) ** k / mp.factorial(k)


def binomial(k, n=200):
    return mp.binomial(n, k) * mp.mpf(3) ** k * mp.mpf(7) ** (n - k) / mp.mpf(10) ** n


def negative_binomial(k):
    return mp.binomial(k + 1, k) * mp.mpf(2) ** 2 * mp.mpf(3) ** k / mp.mpf(5) ** (k + 2)


def half_student(x):
    return mp.betainc(0.5, 2, 0, x**2 / (16 + x**2), regularized=True)


def skew_student(x):
    return mp.betainc(2, 3, 0, (1 + x / mp.sqrt(5 + x**2)) / 2, regularized=True)


CONTINUOUS = {
    "AsymmetricLaplace": ({"kappa": 2, "mu": 1, "b": 0.5}, stats.laplace_asymmetric(2, 1, 2)),
    "Beta": ({"alpha": 2, "beta": 30}, stats.beta(2, 30)),
    "Cauchy": ({"alpha": 1, "beta": 2}, stats.cauchy(1, 2)),
    "ChiSquared": ({"nu": 3}, stats.chi2(3)),
    "ExGaussian": (
        {"mu": 0, "sigma": 1, "nu": 2},
        Tails(lambda x: mp.ncdf(x) - mp.exp(0.125 - x / 2) * mp.ncdf(x - 0.5)),
    ),
    "Exponential": ({"lam": 2}, stats.expon(scale=0.5)),
    "Gamma": ({"alpha": 0.7, "beta": 2}, stats.gamma(0.7, scale=0.5)),
    "Gumbel": ({"mu": 1, "beta": 2}, stats.gumbel_r(1, 2)),
    "HalfCauchy": ({"beta": 2}, Tails(lambda x: 2 / mp.pi * mp.atan(x / 2))),
    "HalfNormal": ({"sigma": 2}, Tails(lambda x: mp.erf(x / 2 / mp.sqrt(2)))),
    "HalfStudentT": ({"nu": 4, "sigma": 2}, Tails(half_student)),
    "Interpolated": (
        {"x_points": np.array([0.0, 0.5, 1, 4]), "pdf_points": np.array([0.0, 1, 2, 0])},
        Tails(lambda x: x**2 / 4 if x < 1 else 1 - (4 - x) ** 2 / 12),
    ),
    "InverseGamma": ({"alpha": 3, "beta": 2}, stats.invgamma(3, scale=2)),
    "Kumaraswamy": ({"a": 2, "b": 9}, Tails(lambda x: 1 - (1 - x**2) ** 9)),
    "Laplace": ({"mu": 1, "b": 2}, stats.laplace(1, 2)),
    "LogNormal": ({"mu": 1, "sigma": 0.5}, stats.lognorm(0.5, scale=np.e)),
    "Logistic": ({"mu": 1, "s": 2}, stats.logistic(1, 2)),
    "LogitNormal": ({"mu": 0, "sigma": 0.5}, Tails(lambda x: mp.ncdf(2 * mp.log(x / (1 - x))))),
    "Moyal": ({"mu": 1, "sigma": 2}, stats.moyal(1, 2)),
    "Normal": ({"mu": 1, "sigma": 2}, stats.norm(1, 2)),
    "Pareto": ({"alpha": 3, "m": 2}, stats.pareto(3, scale=2)),
    "Rice": (
        {"nu": 2, "sigma": 1},
        integrated(lambda x: x * mp.exp(-(x**2 + 4) / 2) * mp.besseli(0, 2 * x), 0),
    ),
    "SkewNormal": ({"mu": 0, "sigma": 1, "alpha": 4}, stats.skewnorm(4)),
    "SkewStudentT": ({"a": 2, "b": 3, "mu": 0, "sigma": 1}, Tails(skew_student)),
    "StudentT": ({"nu": 3, "mu": 1, "sigma": 2}, stats.t(3, 1, 2)),
    "Triangular": ({"lower": 0, "c": 0, "upper": 2}, Tails(lambda x: 1 - (1 - min(x, 2) / 2) ** 2)),
    "TruncatedNormal": (
        {"mu": -3, "sigma": 1, "lower": 0},
        Tails(lambda x: 1 - mp.ncdf(-x - 3) / mp.ncdf(-3)),
    ),
    "Uniform": ({"lower": 0, "upper": 3}, stats.uniform(0, 3)),
    "VonMises": (
        {"mu": 0, "kappa": 40},
        integrated(lambda x: mp.exp(40 * mp.cos(x)) / (2 * mp.pi * mp.besseli(0, 40)), -mp.pi),
    ),
    "Wald": (
        {"mu": 1, "lam": 4},
        Tails(lambda x: mp.ncdf(2 * (x - 1) / mp.sqrt(x)) + mp.exp(8) * mp.ncdf(-2 * (x + 1) / mp.sqrt(x))),
    ),
    "Weibull": ({"alpha": 1.5, "beta": 2}, stats.weibull_min(1.5, scale=2)),
}
DISCRETE = {
    "Bernoulli": ({"p": 1e-15}, summed(lambda k: [1 - mp.mpf(1e-15), mp.mpf(1e-15)][k])),
    "BetaBinomial": (
        {"n": 40, "alpha": 30, "beta": 50},
        summed(lambda k: mp.binomial(40, k) * mp.beta(k + 30, 90 - k) / mp.beta(30, 50)),
    ),
    "Binomial": ({"n": 200, "p": 0.3}, summed(binomial)),
    "Categorical": ({"p": [1e-20, 0.5, 0, 0.5, 1e-18]},
        summed(lambda k: mp.mpf([1e-20, 0.5, 0, 0.5, 1e-18][k]) - (k == 1) * (mp.mpf(1e-20) + 1e-18))),
    "DiscreteUniform": ({"lower": -2, "upper": 5}, stats.randint(-2, 6)),
    "DiscreteWeibull": ({"q": 0.75, "beta": 1.5}, Tails(lambda k: 1 - mp.mpf(0.75) ** ((k + 1) ** 1.5))),
    "Geometric": ({"p": 0.25}, stats.geom(0.25)),
    "HyperGeometric": ({"N": 200, "k": 90, "n": 60}, stats.hypergeom(200, 90, 60)),
    "NegativeBinomial": ({"n": 2, "p": 0.4}, summed(negative_binomial)),
    "Poisson": ({"mu": 3}, summed(poisson)),
}  # fmt: skip
COV = np.array([[2.0, 0.6], [0.6, 1.0]])


def normal(*args, **kwargs):
    return pm.Normal.dist(*args, **kwargs)


def walk(step, size):
    def advance(x):
        new = pm.Laplace.dist(pt.tanh(x), step)
        return new, pm.pytensorf.collect_default_updates([new])

    return pytensor.scan(advance, outputs_info=[pt.zeros((), "float64")], n_steps=4)[0]


COMPOSED = {
    "AR": lambda: pm.AR("x", [0.3, 0.5, -0.2], sigma=2, constant=True, init_dist=normal(), shape=(2, 6)),
    "Censored": lambda: pm.Censored("x", pm.Gumbel.dist(0, 1), lower=0, upper=2),
    "CustomDist": lambda: pm.CustomDist("x", 0.5, dist=walk),
    "DiracDelta": lambda: pm.Deterministic("x", pm.DiracDelta("c", 3.0) + pm.Normal("z")),
    "Dirichlet": lambda: pm.Dirichlet("x", [0.3, 2, 5], shape=(2, 3)),
    "DirichletMultinomial": lambda: pm.DirichletMultinomial("x", 9, [1, 2, 3.0]),
    "EulerMaruyama": lambda: pm.EulerMaruyama("x", 0.1, lambda x, a: (-a * x, 1.0), [2.0], init_dist=normal(), steps=5),
    "GARCH11": lambda: pm.GARCH11("x", 0.5, 0.3, 0.4, 1.0, steps=4),
    "GaussianRandomWalk": lambda: pm.GaussianRandomWalk("x", 0.2, 2, init_dist=normal(), steps=4),
    "HurdleGamma": lambda: pm.HurdleGamma("x", psi=0.6, alpha=2, beta=1),
    "HurdleLogNormal": lambda: pm.HurdleLogNormal("x", psi=0.6, mu=0, sigma=0.5),
    "HurdleNegativeBinomial": lambda: pm.HurdleNegativeBinomial("x", psi=0.6, n=2, p=0.4),
    "HurdlePoisson": lambda: pm.HurdlePoisson("x", psi=0.6, mu=1),
    "KroneckerNormal": lambda: pm.KroneckerNormal("x", np.zeros(4), covs=[COV, COV], sigma=0.5),
    "LKJCholeskyCov": lambda: pm.LKJCholeskyCov("x", n=4, eta=2, sd_dist=pm.Exponential.dist(1), compute_corr=False),
    "LKJCorr": lambda: pm.LKJCorr("x", n=3, eta=2),
    "MatrixNormal": lambda: pm.MatrixNormal("x", np.ones((2, 3)), rowcov=COV, colcov=np.eye(3) + 1),
    "Mixture": lambda: pm.Mixture("x", [0.3, 0.7], [normal(-2), pm.Gamma.dist(2, 1)], shape=2),
    "Multinomial": lambda: pm.Multinomial("x", [10, 3], [0.2, 0, 0.5, 0.3]),
    "MvGaussianRandomWalk": lambda: pm.MvGaussianRandomWalk("x", np.zeros(2), cov=COV,
        init_dist=pm.MvNormal.dist(np.zeros(2), COV), steps=2),
    "MvNormal": lambda: pm.MvNormal("x", [1, 2], chol=pm.HalfNormal("s") * np.linalg.cholesky(COV), shape=(3, 2)),
    "MvStudentT": lambda: pm.MvStudentT("x", 8, mu=[1, 2], scale=COV),
    "MvStudentTRandomWalk": lambda: pm.MvStudentTRandomWalk("x", nu=9, mu=np.zeros(2), scale=COV,
        init_dist=pm.MvNormal.dist(np.zeros(2), COV), steps=2),
    "NormalMixture": lambda: pm.NormalMixture("x", [0.2, 0.8], [-3, 1], [1, 0.5]),
    "OrderedLogistic": lambda: pm.OrderedLogistic("x", eta=pm.Normal("z"), cutpoints=[-1.0, 1.0]),
    "OrderedMultinomial": lambda: pm.OrderedMultinomial("x", eta=0.3, cutpoints=[-1.0, 1.0], n=7),
    "OrderedProbit": lambda: pm.OrderedProbit("x", eta=pm.Normal("z"), cutpoints=[-1.0, 1.0]),
    "RandomWalk": lambda: pm.RandomWalk("x", init_dist=normal(), innovation_dist=pm.Laplace.dist(0, 1), steps=3),
    "StickBreakingWeights": lambda: pm.StickBreakingWeights("x", 2.0, 3),
    "Truncated": lambda: pm.Truncated("x", pm.Gamma.dist(2, pm.Uniform("rate", 1, 2)), lower=1, upper=[3, 4]),
    "Wishart": lambda: pm.Wishart("x", nu=4, V=COV) if PYMC6 else pm.WishartBartlett("x", COV, 4),
    "ZeroInflatedBinomial": lambda: pm.ZeroInflatedBinomial("x", 0.6, 8, 0.4),
    "ZeroInflatedNegativeBinomial": lambda: pm.ZeroInflatedNegativeBinomial("x", 0.6, mu=3, alpha=2),
    "ZeroInflatedPoisson": lambda: pm.ZeroInflatedPoisson("x", 0.6, pm.Gamma("rate", 3, 1), shape=2),
    "ZeroSumNormal": lambda: pm.ZeroSumNormal("x", 2.0, n_zerosum_axes=2, shape=(2, 3)),
}  # fmt: skip
RING = np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)
BY_DENSITY = {
    "CAR": lambda: pm.CAR("x", np.zeros(4), RING, 0.5, 1.0),
    "ICAR": lambda: pm.ICAR("x", RING.astype(int)),
}
REFUSED = {
    "Flat": lambda: pm.Flat("x"),
    "HalfFlat": lambda: pm.HalfFlat("x"),
    "PolyaGamma": lambda: pm.PolyaGamma("x", 1, 0),
    "Simulator": lambda: pm.Simulator("x", lambda rng, m, size: rng.normal(m, size=size), params=[0.0]),
}
NOT_FAMILIES = {
    "Continuous",
    "Discrete",
    "Distribution",
    "SymbolicRandomVariable",
    "DensityDist",
    "Lognormal",
}


def test_every_distribution_of_pymc_is_accounted_for():
    families = set(pm.distributions.__all__) - NOT_FAMILIES
    assert families == {*CONTINUOUS, *DISCRETE, *COMPOSED, *BY_DENSITY, *REFUSED, "WishartBartlett"}
    documented = set(re.findall(r"\w+", (Path(__file__).parents[2] / "docs" / "distributions.md").read_text()))
    assert families <= documented


def assert_quantiles(x, law):
    """Each value has the tail probability of its normal, as nearly as a double can."""
    for u, value in zip(U, x, strict=True):
        tail, slack = law.cdf if u < 0 else law.sf, 4 * np.spacing(abs(value))
        ends = sorted(tail(value + shift) for shift in (-slack, slack))
        assert ends[0] * (1 - 2e-6) <= special.ndtr(-abs(u)) <= ends[1] * (1 + 2e-6), u


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_tails(name):
    parameters, law = CONTINUOUS[name]
    with pm.Model():
        assert_quantiles(transported(getattr(pm, name)("x", **parameters), U), law)


@pytest.mark.parametrize(
    ("variable", "law"),
    [
        (lambda: pm.Truncated("x", pm.Gumbel.dist(-40, 1), lower=0),
            Tails(lambda x: 1 - mp.expm1(-mp.exp(-x - 40)) / mp.expm1(-mp.exp(-40)))),
        (lambda: pm.SkewNormal("x", alpha=-60), integrated(lambda x: 2 * mp.npdf(x) * mp.ncdf(-60 * x), -20)),
        (lambda: pm.ExGaussian("x", 0, 1, nu=200), stats.exponnorm(200)),
        (lambda: pm.ExGaussian("x", 0, 1, nu=1 / 64),
            Tails(lambda x: mp.ncdf(x) - mp.exp(2048 - 64 * x) * mp.ncdf(x - 64))),
        (lambda: pm.Wald("x", mu=1, lam=1 / 64),
            Tails(lambda x: mp.ncdf((x - 1) / mp.sqrt(64 * x))
                + mp.exp(mp.mpf(1) / 32) * mp.ncdf(-(x + 1) / mp.sqrt(64 * x)))),
        (lambda: pm.Rice("x", nu=0, sigma=1), stats.rayleigh()),
        (lambda: pm.StudentT("x", nu=0.5), stats.t(0.5)),
    ],
)  # fmt: skip
def test_tails_at_awkward_parameters(variable, law):
    with pm.Model():
        assert_quantiles(transported(variable(), U), law)


@pytest.mark.parametrize("repeats", [1, 40], ids=["search", "table"])
@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_steps(name, repeats):
    parameters, law = DISCRETE[name]
    with pm.Model():
        x = getattr(pm, name)("x", **parameters)
        values = transported(x, np.tile(U, repeats))[: len(U)]
        for u, k in zip(U, values, strict=True):
            tail = special.ndtr(-abs(u))
            assert law.cdf(k - 1) < tail <= law.cdf(k) if u < 0 else law.sf(k) <= tail < law.sf(k - 1)
            below, above = law.cdf(k), law.sf(k)
            if above > 1e-60:
                step = special.ndtri(below) if below < 0.5 else -special.ndtri(above)
                before, after = transported(x, [step - 1e-8, step + 1e-8])
                assert before == k < after


@pytest.mark.parametrize("name", [*CONTINUOUS, *DISCRETE, *COMPOSED])
def test_draws_match_pymc(name):
    with pm.Model():
        x = COMPOSED[name]() if name in COMPOSED else getattr(pm, name)("x", **(CONTINUOUS | DISCRETE)[name][0])
        ours = transported(x, size=1500)
    with pytensor.config.change_flags(cxx=""):
        theirs = pm.draw(x, 1500, random_seed=1, mode="FAST_COMPILE")
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    ours, theirs = (v.reshape(1500, -1) for v in (ours, theirs))
    # Each element, and a few projections that see the dependence between them.
    views = np.column_stack([np.eye(ours.shape[1]), np.random.default_rng(0).normal(size=(ours.shape[1], 4))])
    assert stats.ks_2samp((ours @ views).round(9), (theirs @ views).round(9), method="asymp").pvalue.min() > 1e-4


@pytest.mark.parametrize("name", BY_DENSITY)
def test_variables_with_only_a_density(name):
    precision = 2 * np.eye(4) - (0.5 if name == "CAR" else 1) * RING
    contrast = np.array([1.0, 0, -1, 0])
    with pm.Model():
        result = sample(BY_DENSITY[name]() @ contrast > 4)
    assert_right(result, stats.norm.sf(4 / np.sqrt(contrast @ np.linalg.pinv(precision) @ contrast)))


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_variable(name):
    with pm.Model(), pytest.raises((NotImplementedError, ValueError), match="'x'"):
        sample(REFUSED[name]() > 3)


def test_custom_distributions():
    def logp(value, rate):
        return pm.logp(pm.Laplace.dist(0, 1 / rate), value)

    with pm.Model():
        x = pm.CustomDist("x", 2.0, logp=logp)
        assert_solves(x > 4, np.exp(-8) / 2)
    with pm.Model():
        y = pm.CustomDist("y", 2.0, random=lambda rate, rng=None, size=None: rng.exponential(1 / rate, size))
        with pytest.raises(NotImplementedError, match="'y'.*register_transport"):
            sample(y > 10)
        pmr.register_transport(y, lambda u, rate: -special.log_ndtr(-u) / rate)
        assert_right(sample(y > 10), np.exp(-20))


def test_probabilities_next_to_one_keep_their_complement():
    with pm.Model():
        works = pm.Bernoulli("works", logit_p=pm.Normal("z", 45, 1e-3), shape=2)
        assert_solves(pt.eq(works[0], 0), np.exp(-45))


def test_parameters_that_leave_their_domain_are_errors():
    with pm.Model(), pytest.raises(ValueError, match="x = nan"):
        sample(pm.Normal("x", 0, pm.Normal("sigma")) > 5)
    with pm.Model(), pytest.raises(ValueError, match="'b' leave their domain"):
        sample(pm.Bernoulli("b", pm.Normal("p", 0.1, 0.2), shape=4).sum() > 3)
