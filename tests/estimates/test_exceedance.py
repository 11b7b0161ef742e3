"""The error band of the exceedance curve."""

import numpy as np
import pytest

from pymc_rare.estimates.exceedance import ExceedanceCurve


@pytest.mark.parametrize("start", [50, np.full(50, 1 / 50)], ids=["number", "shares"])
def test_the_band_is_the_scatter_of_the_roots_totals(start):
    rng, root = np.random.default_rng(0), np.repeat(np.arange(50), 4)
    margin, weight = rng.normal(1, size=50)[root] + 0.1 * rng.normal(size=200), rng.random(200) / 200
    curve = ExceedanceCurve.of(margin, weight, root, start)
    totals = ((margin <= curve.threshold[:, None]) * weight).reshape(-1, 50, 4).sum(axis=2)
    assert curve.probability == pytest.approx(totals.sum(axis=1))
    assert curve.cov2 == pytest.approx(totals.var(axis=1) / 50 / totals.mean(axis=1) ** 2)
    assert curve.inverse_ess == pytest.approx((totals**2).sum(axis=1) / totals.sum(axis=1) ** 2)


@pytest.mark.parametrize("root", [np.arange(200), np.arange(200) ** 2 // 150], ids=["equal", "unequal"])
def test_what_every_particle_passes_has_no_variance(root):
    start = 200 if len(set(root)) == 200 else np.bincount(root) / 200
    curve = ExceedanceCurve.of(np.linspace(-2, -1, 200), np.full(200, 1 / 200), root, start)
    assert curve.cov2[-1] == pytest.approx(0, abs=1e-12)


def test_pooled_bands_add_their_variances():
    first = ExceedanceCurve(*np.array([[0, 2], [0.01, 0.04], [0.09, 0.01], [0.1, 0.02]]))
    second = ExceedanceCurve(*np.array([[0, 1, 2], [0.02, 0.03, 0.05], [0.04, 0.02, 0.01], [0.05, 0.04, 0.01]]))
    pooled = ExceedanceCurve.pool([first, second], np.array([0.25, 0.75]))
    # The first is interpolated at threshold 1.
    a, b = 0.25 * np.array([0.01, 0.02, 0.04]), 0.75 * second.probability
    assert pooled.probability == pytest.approx(a + b)
    assert pooled.cov2 * (a + b) ** 2 == pytest.approx(a**2 * [0.09, 0.05, 0.01] + b**2 * second.cov2)
    assert pooled.inverse_ess * (a + b) ** 2 == pytest.approx(a**2 * [0.1, 0.06, 0.02] + b**2 * second.inverse_ess)
