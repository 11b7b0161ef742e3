"""Error bars from lineages (Chan and Lai, 2013; Paredes et al., 2022, eq. 10).

An estimate is a sum over independent roots, each with its lineage of descendants. If root r contributes the share cᵣ of
the estimate, and held the share bᵣ of the starting population, then

    cov² ≈ Σ (cᵣ - bᵣ)² / (1 - Σ bᵣ²),

which includes the dependence within and between levels. With N equal roots that is (N Σc² - 1) / (N - 1). The effective
sample size (ESS) of the lineages is 1 / Σc², and the interval is Student's on the log scale, with ESS - 1 degrees of
freedom.
"""

import numpy as np
from scipy import special

from pymc_rare.arrays import Array

LEVEL = 0.95
_TAIL = (1 - LEVEL) / 2
#: Below this many effective lineages the error bar is itself too uncertain to rely on.
FEWEST_LINEAGES = 6


def lineage_error(root: Array, weight: Array | None, start: Array | int) -> tuple[float, float]:
    """Return cov² and 1 / ESS of weighted particles, given the roots' starting shares or just their number."""
    shares = np.bincount(root, weight, minlength=0 if isinstance(start, int) else len(start))
    shares = shares / shares.sum()
    inverse_ess = float(shares @ shares)
    if isinstance(start, int):
        return cov2_of_mean(inverse_ess, start), inverse_ess
    return float(((shares - start) ** 2).sum() / max(1 - start @ start, 0.1)), inverse_ess


def cov2_of_mean(inverse_ess: float, roots: int) -> float:
    """Return cov² of a mean of independent, equal roots: Paredes et al. (2022), eq. 10."""
    return max(0.0, (inverse_ess - 1 / roots) * roots / max(roots - 1, 1))


def log_interval(probability: Array | float, cov2: Array | float, inverse_ess: Array | float) -> Array:
    """Return the two ends of the interval: p exp(∓ t cov), for Student's quantile t."""
    lineages = 1 / np.maximum(inverse_ess, 1e-300)
    width = special.stdtrit(np.maximum(lineages - 1, 1), 1 - _TAIL) * np.sqrt(cov2)
    # If every particle fails, the sample variance is 0. Use the binomial lower limit then.
    lower = np.where(width > 0, np.exp(-width), _TAIL ** (1 / lineages))
    return np.array([probability * lower, np.minimum(probability * np.exp(np.minimum(width, 700)), 1.0)])


def binomial_ends(hits: Array | float, trials: float) -> tuple[Array, Array]:
    """Return the exact intervals of Clopper and Pearson."""
    lower, upper = (
        special.betaincinv(hits, trials - hits + 1, _TAIL),
        special.betainccinv(hits + 1, trials - hits, _TAIL),
    )
    return np.where(hits > 0, lower, 0.0), np.where(hits < trials, upper, 1.0)


def binomial_interval(hits: float, trials: float) -> tuple[float, float]:
    """Return ``binomial_ends`` of one count, as floats."""
    lower, upper = binomial_ends(hits, trials)
    return float(lower), float(upper)


def bound_without_failures(mass: float, cov2: float, inverse_ess: float) -> float:
    """Return an upper limit of the failure probability, if nothing fails in a level that has this estimate.

    It is the upper end of the level's interval, times that of a binomial share with no hit among its lineages.
    """
    return float(log_interval(mass, cov2, inverse_ess)[1]) * binomial_interval(0, 1 / inverse_ess)[1]


def pareto_shape(largest_weights: Array) -> float:
    """Estimate the shape k of a generalised Pareto tail from rising weights (Zhang and Stephens, 2009).

    The weights have no variance if k > 0.5, and their mean is unreliable if k > 0.7 (Vehtari et al., 2024).
    """
    x = (largest_weights[1:] - largest_weights[0]) / largest_weights[-1] if len(largest_weights) else largest_weights
    if len(x) < 15 or x[len(x) // 4] <= 0:
        return np.nan
    grid = 30 + int(np.sqrt(len(x)))
    rates = 1 / x[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * x[len(x) // 4])
    shapes = np.log1p(-rates[:, None] * x).mean(axis=1)
    rate = special.softmax(len(x) * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float(np.log1p(-rate * x).mean())


def disagreement(probability: Array, cov: Array, lineages: Array) -> bool:
    """Tell whether chains differ by more than their error bars allow, at a false alarm rate of 1 in 1,000.

    This is Cochran's Q on the log estimates, compared with an F law since the error bars are estimates too.
    """
    known = (probability > 0) & np.isfinite(cov) & (cov > 0)
    if known.sum() < 2:
        return False
    x, precision = np.log(probability[known]), cov[known] ** -2.0
    statistic = precision @ (x - precision @ x / precision.sum()) ** 2 / (len(x) - 1)
    return bool(special.fdtrc(len(x) - 1, max(1.0, (lineages[known] - 1).sum()), statistic) < 1e-3)
