"""The probability of a series system of linear limit states (Owen, Maximov and Chertkov, 2019).

Pick half-space j with probability ∝ Φ(-βⱼ), draw a point in it, and count the half-spaces S that hold the point. Then
P(union) = Σ Φ(-βⱼ) × E[1 / S], and the estimate's relative error is bounded however rare the union is.
"""

import numpy as np
from scipy import special

from pymc_rare.arrays import Array, normal_between


def union_probability(normals: Array, beta: Array, rng: np.random.Generator, draws: int = 50_000) -> float:
    """Return P(normals @ u >= beta in some row), for unit normals."""
    each = special.ndtr(-beta)
    if len(beta) == 1:
        return float(each[0])
    normals = np.linalg.qr(normals.T).R.T
    draws = min(draws, 5_000_000 // len(beta))
    which = np.searchsorted(np.cumsum(each), (np.arange(draws) + 0.5) / draws * each.sum())
    x = rng.standard_normal((draws, normals.shape[1]))
    along = (x * normals[which]).sum(axis=1)
    x += (normal_between(along, beta[which], np.array(np.inf)) - along)[:, None] * normals[which]
    return float(each.sum() * np.mean(1 / np.maximum((x @ normals.T >= beta).sum(axis=1), 1)))
