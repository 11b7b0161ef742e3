"""Fit the probability mass functions (PMFs) of discrete columns, without fitting their noise or losing a state."""

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.importance_sampling.fitting import WeightedSample
from pymc_rare.importance_sampling.mixture import Components
from pymc_rare.problem.marginals import CategoricalMarginals

#: Among more discrete columns than this, no batch is large enough to try the rare states of each.
MOST_INFLATED = 2000


def shrunk_pmfs(counts: Array, base: Array) -> Array:
    """Turn counts of states into PMFs, shrunk towards the prior's, ``base``.

    The observed frequencies get the weight 1 - d / G, clipped to [0, 0.95], as in a positive-part James-Stein rule.
    G is their likelihood-ratio statistic against the prior, and d about what chance gives. In hundreds of columns,
    fitting the noise of each would collapse the importance weights.
    """
    mass = np.maximum(counts.sum(axis=2, keepdims=True), 1e-300)
    seen = counts / mass
    with np.errstate(divide="ignore", invalid="ignore"):
        evidence = 2 * np.where(seen > 0, counts * np.log(seen / base), 0).sum(axis=2, keepdims=True)
    noise = (base > 0).sum(axis=1, keepdims=True) - 1 + np.log(len(base)) / 2
    own_weight = np.clip(1 - noise / np.maximum(evidence, 1e-9), 0, 0.95)
    # Before normalising, each state keeps at least the smaller of its prior probability and 1 in 20.
    pmfs = np.maximum(own_weight * seen + (1 - own_weight) * base, np.minimum(base, 0.05))
    return pmfs / pmfs.sum(axis=2, keepdims=True)


def inflated(pmfs: Array, marginals: CategoricalMarginals, extra: float) -> Array:
    """Give rare states a chance, so that a draw has about ``extra`` more of them."""
    if len(marginals) > MOST_INFLATED:
        return pmfs
    possible = marginals.probabilities > 0
    pmfs = np.maximum(pmfs, possible * min(0.1, extra / len(marginals)))
    return pmfs / pmfs.sum(axis=-1, keepdims=True)


def fit_modes(
    sample: WeightedSample, count: int, blur: float, rng: np.random.Generator
) -> tuple[Components, Array, Array]:
    """Fit a mixture of at most ``count`` products of PMFs, and one single product for the modes not seen.

    Returns the mixture, its PMFs moved a share ``blur`` of the way to the single product's, and the single product's.
    """
    prior = sample.marginals.probabilities
    modes, single = (sample.fit(k, lambda counts: shrunk_pmfs(counts, prior), prior, 6, rng)[0] for k in (count, 1))
    assert modes.pmfs is not None and single.pmfs is not None
    return modes, (1 - blur) * modes.pmfs + blur * single.pmfs, single.pmfs
