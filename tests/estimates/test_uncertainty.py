"""Error bars and their pooling, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_rare.estimates.pooling import pool
from pymc_rare.estimates.run import Run
from pymc_rare.estimates.uncertainty import lineage_error, pareto_shape


@pytest.mark.parametrize("shape", [-0.3, 0.4, 1.0])
def test_pareto_shape(shape):
    weights = np.sort(stats.genpareto(shape).rvs(3000, random_state=0))
    assert pareto_shape(weights) == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(3000))


@given(st.lists(st.lists(st.integers(0, 9), min_size=2, max_size=12).filter(any), min_size=1, max_size=4))
def test_pooled_roots_give_the_sample_variance(blocks):
    def run(counts):
        cov2, inverse_ess = lineage_error(np.repeat(np.arange(len(counts)), counts), None, len(counts))
        return Run(np.mean(counts) / 100, cov2, inverse_ess, 1.0, len(counts), independent=True)

    counts, pooled = np.concatenate(blocks), pool([run(block) for block in blocks])
    assert pooled.probability == pytest.approx(counts.mean() / 100)
    assert pooled.cov == pytest.approx(stats.sem(counts) / counts.mean(), abs=1e-7)
