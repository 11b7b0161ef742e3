"""Error bars from lineages.

An estimate is a sum over independent roots. If root r contributes the share c_r of it, and held the share
b_r of the starting population, the squared coefficient of variation is about Σ(c_r - b_r)². With N equal
roots that is Σc² - 1/N. The estimate then rests on 1/Σc² effective lineages, and its interval is Student's,
on the log scale, with one degree of freedom fewer.
"""

import numpy as np
from scipy import special

from pymc_rare.arrays import Array

LEVEL = 0.95
_TAIL = (1 - LEVEL) / 2


def lineage_error(root: Array, weight: Array | None, start: Array | int) -> tuple[float, float]:
    """Return cov² and Σc² of weighted particles, given the roots' starting shares or just their number."""
    shares = np.bincount(root, weight, minlength=0 if isinstance(start, int) else len(start))
    shares = shares / shares.sum()
    concentration = float(shares @ shares)
    if isinstance(start, int):
        return from_concentration(concentration, start), concentration
    return float(((shares - start) ** 2).sum() / max(1 - start @ start, 0.1)), concentration


def from_concentration(concentration: float, roots: int) -> float:
    """Return cov² of a mean of independent, equal roots: Paredes et al. (2022), eq. 10."""
    return max(0.0, (concentration - 1 / roots) * roots / max(roots - 1, 1))


def log_interval(probability: Array | float, variance: Array | float, concentration: Array | float) -> Array:
    """Return the two ends of the interval, given cov² and Σc²."""
    lineages = 1 / np.maximum(concentration, 1e-300)
    width = special.stdtrit(np.maximum(lineages - 1, 1), 1 - _TAIL) * np.sqrt(variance)
    # A sample in which every particle fails shows no variance, but proves no certainty.
    lower = np.where(width > 0, np.exp(-width), _TAIL ** (1 / lineages))
    return np.array([probability * lower, np.minimum(probability * np.exp(np.minimum(width, 700)), 1.0)])


def binomial_interval(hits: float, trials: float) -> tuple[float, float]:
    """Return the exact interval of Clopper and Pearson."""
    lower = special.betaincinv(hits, trials - hits + 1, _TAIL) if hits else 0.0
    return float(lower), float(special.betainccinv(hits + 1, trials - hits, _TAIL)) if hits < trials else 1.0
