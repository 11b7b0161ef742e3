"""How many draws each window of a sample should have: as √(its cov² × its size) (Neyman, 1934)."""

import numpy as np

from pymc_rare.arrays import Array

#: The draws of a new window, and the fewest that are worth adding to one.
WINDOW_DRAWS, FEWEST_DRAWS = 1024, 64


def planned_sizes(sizes: Array, cov2: Array, allowed: float, most: float) -> Array:
    """Return sizes at which the windows' cov² add up to the square of ``allowed``, with at most ``most`` more draws.

    An error that a window inherits is put down to it, so no tilted one may get far more than another.
    """
    best = np.sqrt(cov2 * sizes)
    used = np.arange(len(best)) <= np.flatnonzero(best >= best.max() / 6)[-1]  # Further ones go beyond failure.
    best = np.maximum(best, used * best[1:].max(initial=0) / 3) + 1e-300
    more = np.maximum(best * (cov2 * sizes / best).sum() / (0.9 * allowed**2) - sizes, 0)
    more *= np.clip(more.sum(), min(sizes[1:].sum() / 4 + WINDOW_DRAWS / 2, most), most) / max(more.sum(), 1e-9)
    return sizes + np.where(more >= FEWEST_DRAWS, more, 0).astype(int)
