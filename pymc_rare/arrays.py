"""Array helpers that every layer uses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[Any]

#: The positive margin of a particle that sits exactly on a strict inequality.
TINY = 1e-300


def normal_between(u: Array, lower: Array, upper: Array) -> Array:
    """Map standard normals, in order, to standard normals restricted to (lower, upper).

    The new CDF value is a convex combination of those at the bounds, so nothing cancels in either tail.
    """
    below, above = special.log_ndtr(u), special.log_ndtr(-u)
    left = np.logaddexp(special.log_ndtr(lower) + above, special.log_ndtr(upper) + below)
    right = np.logaddexp(special.log_ndtr(-lower) + above, special.log_ndtr(-upper) + below)
    z = special.ndtri_exp(np.minimum(left, right))
    return np.clip(np.where(left < right, z, -z), lower, upper)


def normal_mass(lower: Array, upper: Array) -> Array:
    """Return the standard normal probability of (lower, upper), from the nearer tail."""
    return np.where(lower > 0, special.ndtr(-lower) - special.ndtr(-upper), special.ndtr(upper) - special.ndtr(lower))


def normal_score(below: Array, above: Array) -> Array:
    """Return the normal quantile of a probability that is given with its complement."""
    z = special.ndtri(np.minimum(below, above))
    return np.where(below < above, z, -z)


def half_square(u: Array) -> Array:
    """Return half the squared length of each row: minus the standard normal log density, less a constant."""
    return 0.5 * np.einsum("ij,ij->i", u, u)


def normalised(log_weight: Array) -> Array:
    """Turn log weights into weights that sum to one."""
    weight = np.exp(log_weight - log_weight.max())
    return weight / weight.sum()


def effective_size(weight: Array) -> float:
    """Return Kish's effective sample size."""
    if not weight.any():
        return 0.0
    weight = weight / weight.max()
    return float(weight.sum() ** 2 / (weight @ weight))


def resample(weight: Array, size: int, rng: np.random.Generator) -> Array:
    """Draw sorted indices in proportion to the weights, by systematic resampling."""
    total = np.cumsum(weight)
    points = (np.arange(size) + rng.random()) * (total[-1] / size)
    return np.minimum(np.searchsorted(total, points, side="right"), len(weight) - 1)


def log_sum(terms: Array) -> Array:
    """Return the log of each row's sum of exponentials. SciPy's costs ten times as much on small arrays."""
    if terms.shape[1] == 1:
        return terms[:, 0]
    columns = np.ascontiguousarray(terms.T) if len(terms) > terms.shape[1] else terms.T
    top = np.nan_to_num(columns.max(axis=0), neginf=0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(columns - top).sum(axis=0))


def side_by_side(arrays: Sequence[Array], n: int) -> Array:
    """Join arrays of n rows into one matrix, with all their other axes flattened."""
    return np.concatenate([np.zeros((n, 0)), *(a.reshape(n, int(np.prod(a.shape[1:]))) for a in arrays)], axis=1)
