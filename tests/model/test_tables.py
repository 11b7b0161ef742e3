"""The fast routes of the transports, against SciPy."""

import numpy as np
import pymc as pm
import pytest
from helpers import transported
from scipy import stats

from pymc_rare.model.distributions import LAWS

U = np.random.default_rng(0).uniform(-10, 10, (600, 3))
TAIL = stats.norm.sf(np.abs(U))


@pytest.mark.parametrize(
    ("build", "law"),
    [
        (lambda: pm.Gamma("x", [0.3, 2.5, 400], 1), stats.gamma([0.3, 2.5, 400])),
        (lambda: pm.Beta("x", [0.7, 2, 30], 6.3), stats.beta([0.7, 2, 30], 6.3)),
        (lambda: pm.StudentT("x", [2.5, 4.5, 30]), stats.t([2.5, 4.5, 30])),
    ],
)
def test_interpolated_quantiles(build, law):
    with pm.Model():
        np.testing.assert_allclose(transported(build(), U), np.where(U < 0, law.ppf(TAIL), law.isf(TAIL)), rtol=1e-8)


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), U.shape])
@pytest.mark.parametrize("scale", [0.01, 5, 1e5])
def test_counts_however_their_parameters_are_shared(shape, scale):
    mean = scale * np.random.default_rng(1).uniform(1, 2, shape)
    for name, family, parameters in [
        ("PoissonRV", stats.poisson, [mean]),
        ("BinomialRV", stats.binom, [np.ceil(3 * mean), np.full(shape, 0.3)]),
        ("NegBinomialRV", stats.nbinom, [np.full(shape, 4.0), 4 / (4 + mean)]),
    ]:
        with np.errstate(all="ignore"):
            k, law = LAWS[name].quantile(U, *parameters), family(*parameters)
        below, above = (law.cdf(k - 1) < TAIL) & (law.cdf(k) >= TAIL), (law.sf(k) <= TAIL) & (law.sf(k - 1) > TAIL)
        assert np.where(U < 0, below, above).all(), name


def test_a_tabulated_multinomial_is_a_binomial_for_each_category():
    with pm.Model():
        counts = transported(pm.Multinomial("x", 100, [0.02, 0.0, 0.48, 0.5]), U)
    assert (counts.sum(axis=1) == 100).all() and not counts[:, 1].any()
    for i, law in [(0, stats.binom(100, 0.02)), (2, stats.binom(100 - counts[:, 0], 0.48 / 0.98))]:
        k, tail = counts[:, i], TAIL[:, i]
        below, above = (law.cdf(k - 1) < tail) & (tail <= law.cdf(k)), (law.sf(k) <= tail) & (tail < law.sf(k - 1))
        assert np.where(U[:, i] < 0, below, above).all()
