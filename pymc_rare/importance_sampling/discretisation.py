"""Turn continuous columns into states, for events such as "any three of these are too large".

Gaussians fit such events badly, and need a component for each combination. Cut at a threshold, a column is a binary
variable, and a few products of PMFs cover all the combinations at once. The threshold t of a column
maximises the binomial likelihood ratio of the share of failures beyond t against the prior's, Φ(-t). Lower tails are
treated alike. The method is this project's own.
"""

import numpy as np
from scipy import special

from pymc_rare.arrays import Array
from pymc_rare.problem.marginals import CategoricalMarginals

#: Thresholds are sought on this grid, and need this log likelihood ratio in their favour.
GRID, EVIDENCE = np.arange(0, 10, 0.02), 5
#: If this many columns have a threshold above 1, columns that have none get the median of those thresholds.
ALIKE = 5


def _thresholds(x: Array, weight: Array) -> Array:
    """Return, per column, the value above which the particles most exceed the prior, or inf if they nowhere do."""
    total, dim = weight.sum(), x.shape[1]
    bins = np.searchsorted(GRID, x, side="right") + (len(GRID) + 1) * np.arange(dim)
    counts = np.bincount(bins.ravel(), np.repeat(weight, dim), dim * (len(GRID) + 1)).reshape(dim, -1)
    above = np.minimum(np.cumsum(counts[:, :0:-1], axis=1)[:, ::-1], total)
    expected = total * special.ndtr(-GRID)
    evidence = special.rel_entr(above, expected) + special.rel_entr(total - above, total - expected)
    evidence = np.where(above > expected, evidence, 0)
    best, rows = evidence.argmax(axis=1), np.arange(dim)
    # The best cut is at a particle, and so beyond the true one by the usual gap between particles.
    gap = 3 / (1 + GRID[best]) / np.maximum(above[rows, best], 2)
    found = np.where(evidence[rows, best] > EVIDENCE, np.maximum(GRID[best] - gap - 0.02, 0), np.inf)
    far = found[(found > 1) & np.isfinite(found)]
    return np.where(np.isfinite(found) | (len(far) < ALIKE), found, np.median(far) if len(far) else np.inf)


def discretised(marginals: CategoricalMarginals, columns: Array, u: Array, weight: Array) -> CategoricalMarginals:
    """Add those continuous columns in whose tails the particles gather. The weights sum to their ESS."""
    steps = np.column_stack([-_thresholds(-u[:, columns], weight), _thresholds(u[:, columns], weight)])
    cut = np.isfinite(steps).any(axis=1)
    steps = np.sort(np.where(np.isfinite(steps), steps, np.inf), axis=1)
    return CategoricalMarginals.stack([marginals.columns, columns[cut]], [marginals.steps, steps[cut]])
