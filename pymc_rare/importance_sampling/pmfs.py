"""Doc."""

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.problem.marginals import Cells

#: Among more discrete columns than this, no batch is large enough to try the rare states of each.
MOST_INFLATED = 2000


def sparse_tables(counts: Array, base: Array) -> Array:
    """Turn counts of states into probabilities, leaving a column at ``base`` unless its counts clearly differ.

    In hundreds of columns, fitting the noise of each would collapse the weights.
    """
    mass = np.maximum(counts.sum(axis=2, keepdims=True), 1e-300)
    seen = counts / mass
    with np.errstate(divide="ignore", invalid="ignore"):
        evidence = 2 * np.where(seen > 0, counts * np.log(seen / base), 0).sum(axis=2, keepdims=True)
    noise = (base > 0).sum(axis=1, keepdims=True) - 1 + np.log(len(base)) / 2
    trust = np.clip(1 - noise / np.maximum(evidence, 1e-9), 0, 0.95)
    # No state becomes rarer than it is in the prior, or than 1 in 20.
    tables = np.maximum(trust * seen + (1 - trust) * base, np.minimum(base, 0.05))
    return tables / tables.sum(axis=2, keepdims=True)


def inflated(tables: Array, cells: Cells, extra: float) -> Array:
    """Give rare states a chance, so that a draw has about ``extra`` more of them."""
    if len(cells) > MOST_INFLATED:
        return tables
    possible = cells.probabilities > 0
    tables = np.maximum(tables, possible * min(0.1, extra / len(cells)))
    return tables / tables.sum(axis=-1, keepdims=True)
