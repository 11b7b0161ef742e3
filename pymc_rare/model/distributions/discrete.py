"""Discrete laws, each defined by its steps: x <= k exactly when the latent normal is at most step(k)."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from pymc_rare.arrays import Array, normal_score
from pymc_rare.model.distributions.law import Law

_LARGEST = 2.0**62


def _search(step: Callable[..., Array], u: Array, guess: Array, *parameters: Array) -> Array:
    """Find the smallest whole k with u <= step(k), galloping from a guess and then bisecting.

    Each round evaluates only the elements that are still open, and a right guess takes two.
    """
    arrays = np.broadcast_arrays(u, guess, *parameters)
    z, k, *rest = (x.ravel() for x in arrays)
    k = np.clip(np.floor(np.nan_to_num(k)), -_LARGEST, _LARGEST)
    out, rows = np.empty(len(z)), np.arange(len(z))
    low, high = np.full(len(z), -np.inf), np.full(len(z), np.inf)
    for power in range(128):
        reached = ~(step(k, *rest) < z)
        low, high = np.where(reached, low, k), np.where(reached, k, high)
        out[rows] = high
        stride, middle = 2.0**power, np.ceil((low + high) / 2)
        k = np.where(np.isinf(low), high - stride, np.where(np.isinf(high), low + stride, middle))
        is_open = ~np.isfinite(middle) | (low < k) & (k < high)
        if not (is_open := is_open & (low < _LARGEST) & (high > -_LARGEST)).any():
            break
        rows, z, k, low, high, *rest = (x[is_open] for x in (rows, z, k, low, high, *rest))
    return np.clip(out, -_LARGEST, _LARGEST).reshape(arrays[0].shape)


def _both_tails(one: Callable[..., Array], other: Callable[..., Array], *arguments: Array) -> tuple[Array, Array]:
    """Return a tail and its complement, whose own function is called only where a difference would lose digits."""
    tail = np.asarray(one(*arguments))
    rest = np.array(1 - tail)
    if (small := rest < 1e-3).any():
        rest[small] = other(*(np.broadcast_to(x, small.shape)[small] for x in arguments))
    return tail, rest


def _skewed(u: Array, mean: Array, variance: Array, lean: Array | float) -> Array:
    """Guess a count's quantile by the Cornish-Fisher expansion. ``lean`` is the third cumulant over the second."""
    spread = np.sqrt(variance)
    return np.maximum(mean + spread * u + np.clip(lean, -2 * spread, 2 * spread) * (u * u - 1) / 6 + 0.5, 0)


def _counting(
    tails: Callable[..., tuple[Array, Array]],
    guess: Callable[..., Array],
    valid: Callable[..., Array],
    support: Callable[..., tuple[Array | float, Array | float]] = lambda *_: (0, np.inf),
) -> Law:
    """Make a law from P(x <= k) and P(x > k), a rough quantile function, and the ends of the support."""

    def step(k: Array, *parameters: Array) -> Array:
        first, last = support(*parameters)
        return np.where(k < first, -np.inf, np.where(k >= last, np.inf, normal_score(*tails(k, *parameters))))

    def quantile(u: Array, *parameters: Array) -> Array:
        def search(z: Array) -> Array:
            return _search(step, z, guess(z, *parameters), *parameters)

        # Where many normals share their parameters, the steps between the least and the greatest serve them all.
        shape = np.broadcast_shapes((1,) * u.ndim, *(p.shape for p in parameters))
        if len(shape) == u.ndim and u.size > 200 and (sharing := u.size / np.prod(shape)) >= 16:
            axes = tuple(axis for axis, length in enumerate(shape) if length == 1)
            first, last = search(np.stack([u.min(axes, keepdims=True), u.max(axes, keepdims=True)]))
            count = (last - first).max()
            if first.size == 1 and count < sharing:
                return first + np.searchsorted(step(first.item() + np.arange(count), *parameters).ravel(), u)
            if count < min(sharing, 64):
                return first + (step(np.add.outer(np.arange(count), first), *parameters) < u).sum(axis=0)
        return search(u)

    return Law(quantile, valid, step, discrete=True)


def _from_log_survival(log_above: Array) -> tuple[Array, Array]:
    return -np.expm1(log_above), np.exp(log_above)


def _is_probability(p: Array) -> Array:
    return (p >= 0) & (p <= 1)


DISCRETE: dict[str, Law] = {
    "PoissonRV": _counting(
        lambda k, mu: _both_tails(special.gammaincc, special.gammainc, k + 1, mu),
        lambda u, mu: _skewed(u, mu, mu, 1.0),
        lambda mu: mu >= 0,
    ),
    "BinomialRV": _counting(
        lambda k, n, p: _both_tails(special.betainc, special.betaincc, k + 1, n - k, p)[::-1],
        lambda u, n, p: _skewed(u, n * p, n * p * (1 - p), 1 - 2 * p),
        lambda n, p: (n >= 0) & _is_probability(p),
        lambda n, p: (0, n),
    ),
    "NegBinomialRV": _counting(
        lambda k, n, p: _both_tails(special.betainc, special.betaincc, n, k + 1, p),
        lambda u, n, p: _skewed(u, n * (1 - p) / p, n * (1 - p) / p**2, 2 / p - 1),
        lambda n, p: (n > 0) & (p > 0) & (p <= 1),
    ),
    "GeometricRV": _counting(
        lambda k, p: _from_log_survival(k * np.log1p(-p)),
        lambda u, p: special.log_ndtr(-u) / np.log1p(-p) + 1,
        lambda p: (p > 0) & (p <= 1),
        lambda p: (1, np.inf),
    ),
    "DiscreteWeibullRV": _counting(
        lambda k, q, beta: _from_log_survival((k + 1) ** beta * np.log(q)),
        lambda u, q, beta: (special.log_ndtr(-u) / np.log(q)) ** (1 / beta),
        lambda q, beta: (q > 0) & (q < 1) & (beta > 0),
    ),
    "DiscreteUniformRV": _counting(
        lambda k, lower, upper: ((k - lower + 1) / (upper - lower + 1), (upper - k) / (upper - lower + 1)),
        lambda u, lower, upper: lower + special.ndtr(u) * (upper - lower + 1),
        lambda lower, upper: lower <= upper,
        lambda lower, upper: (lower, upper),
    ),
}


def _count(u: Array, steps: Array) -> Array:
    if steps.shape[-1] == 1:
        return u > steps[..., 0]
    if steps.size == steps.shape[-1] > 8:
        return np.searchsorted(steps.ravel(), u)
    return sum((u > steps[..., k] for k in range(steps.shape[-1])), start=np.zeros((), "int64")) + 0 * (u > 0)


def _table_step(k: Array, steps: Array) -> Array:
    ends = np.pad(steps, [(0, 0)] * (steps.ndim - 1) + [(1, 1)], constant_values=(-np.inf, np.inf))
    index = np.clip(k + 1, 0, steps.shape[-1] + 1).astype(int)
    shape = np.broadcast_shapes(index.shape, steps.shape[:-1])
    ends = np.broadcast_to(ends, (*shape, ends.shape[-1]))
    return np.take_along_axis(ends, np.broadcast_to(index, shape)[..., None], axis=-1)[..., 0]


#: The states 0 to K - 1, given the K - 1 steps between them. NaN steps mark invalid parameters.
COUNT = Law(_count, lambda steps: ~np.isnan(steps).any(axis=-1), _table_step, discrete=True, vectors=1, is_table=True)


def _steps(p: Array) -> Array:
    """Return the steps of a table of probabilities, summing from each end so that no small one is lost."""
    total = p.sum(axis=-1, keepdims=True)
    below, above = np.cumsum(p, axis=-1)[..., :-1], np.cumsum(p[..., ::-1], axis=-1)[..., -2::-1]
    valid = (p > -1e-12).all(axis=-1, keepdims=True) & (np.abs(total - 1) < 1e-4)
    steps = normal_score(np.maximum(below, 0) / total, np.maximum(above, 0) / total)
    return np.where(valid, np.maximum.accumulate(steps, axis=-1), np.nan)


def binomial_steps(most: int, p: float) -> Array:
    """Return the steps of the binomial laws of 0 to ``most`` trials, a row for each, with infinity after the last."""
    k = np.arange(most + 1)
    misses, log_factorial = k[:, None] - k, special.gammaln(k + 1)
    log_ways = log_factorial[:, None] - log_factorial - log_factorial[np.abs(misses)]
    log_mass = np.where(misses >= 0, log_ways + special.xlogy(k, p) + special.xlog1py(misses, -p), -np.inf)
    return np.pad(_steps(np.exp(log_mass)), [(0, 0), (0, 1)], constant_values=np.inf)


def _tabulated(distribution: stats.rv_discrete, n: Array, *parameters: Array) -> Array:
    return _steps(np.exp(distribution.logpmf(np.arange(n.max() + 1), *(p[..., None] for p in parameters))))


#: Functions from parameters to the steps of ``COUNT``, with how many of the last parameters are vectors.
TABLES: dict[str, tuple[Callable[..., Array], int]] = {
    "BernoulliRV": (lambda p, rest: normal_score(rest, p)[..., None], 0),
    "CategoricalRV": (_steps, 1),
    "BetaBinomialRV": (lambda n, a, b: _tabulated(stats.betabinom, n, n, a, b), 0),
    "HyperGeometricRV": (lambda good, bad, n: _tabulated(stats.hypergeom, n, good + bad, good, n), 0),
}
