"""Discrete laws, each defined by its steps: x <= k exactly when the latent normal is at most step(k)."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from pymc_rare.arrays import Array, normal_score
from pymc_rare.model.distributions.law import Law

_LARGEST = 2.0**62


def _search(step: Callable[[Array], Array], u: Array, guess: Array) -> Array:
    """Find the smallest whole k with u <= step(k), galloping from a guess and then bisecting."""
    high = np.clip(np.floor(np.nan_to_num(guess + 0 * u)), -_LARGEST, _LARGEST)
    low = high - 1
    for power in range(63):
        down, up = step(low) >= u, step(high) < u
        if not (down | up).any():
            break
        low, high = (
            np.where(down, low - 2.0**power, np.where(up, high, low)),
            np.where(down, low, np.where(up, high + 2.0**power, high)),
        )
    for _ in range(int(np.ceil(np.log2(max(1.0, (high - low).max(initial=1)))))):
        middle = np.ceil((low + high) / 2)
        reached = step(middle) >= u
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.minimum(high, _LARGEST)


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
            return _search(lambda k: step(k, *parameters), z, guess(z, *parameters))

        if u.size > 200 and all(p.size == 1 for p in parameters):
            first, last = search(np.array([u.min(), u.max()])).ravel()
            if last - first < u.size:
                return first + np.searchsorted(step(np.arange(first, last), *parameters).ravel(), u)
        return search(u)

    return Law(quantile, valid, step, discrete=True)


def _from_log_survival(log_above: Array) -> tuple[Array, Array]:
    return -np.expm1(log_above), np.exp(log_above)


def _is_probability(p: Array) -> Array:
    return (p >= 0) & (p <= 1)


DISCRETE: dict[str, Law] = {
    "PoissonRV": _counting(
        lambda k, mu: (special.gammaincc(k + 1, mu), special.gammainc(k + 1, mu)),
        lambda u, mu: mu + np.sqrt(mu) * u + 0.5,
        lambda mu: mu >= 0,
    ),
    "BinomialRV": _counting(
        lambda k, n, p: (special.betaincc(k + 1, n - k, p), special.betainc(k + 1, n - k, p)),
        lambda u, n, p: n * p + np.sqrt(n * p * (1 - p)) * u + 0.5,
        lambda n, p: (n >= 0) & _is_probability(p),
        lambda n, p: (0, n),
    ),
    "NegBinomialRV": _counting(
        lambda k, n, p: (special.betainc(n, k + 1, p), special.betaincc(n, k + 1, p)),
        lambda u, n, p: (n * (1 - p) + np.sqrt(n * (1 - p)) * u) / p,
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
COUNT = Law(_count, lambda steps: ~np.isnan(steps).any(axis=-1), _table_step, discrete=True, vectors=1)


def _steps(p: Array) -> Array:
    """Return the steps of a table of probabilities, summing from each end so that no small one is lost."""
    total = p.sum(axis=-1, keepdims=True)
    below, above = np.cumsum(p, axis=-1)[..., :-1], np.cumsum(p[..., ::-1], axis=-1)[..., -2::-1]
    valid = (p > -1e-12).all(axis=-1, keepdims=True) & (np.abs(total - 1) < 1e-4)
    steps = normal_score(np.maximum(below, 0) / total, np.maximum(above, 0) / total)
    return np.where(valid, np.maximum.accumulate(steps, axis=-1), np.nan)


def _tabulated(distribution: stats.rv_discrete, n: Array, *parameters: Array) -> Array:
    return _steps(np.exp(distribution.logpmf(np.arange(n.max() + 1), *(p[..., None] for p in parameters))))


#: Functions from parameters to the steps of ``COUNT``, with how many of the last parameters are vectors.
TABLES: dict[str, tuple[Callable[..., Array], int]] = {
    "BernoulliRV": (lambda p, rest: normal_score(rest, p)[..., None], 0),
    "CategoricalRV": (_steps, 1),
    "BetaBinomialRV": (lambda n, a, b: _tabulated(stats.betabinom, n, n, a, b), 0),
    "HyperGeometricRV": (lambda good, bad, n: _tabulated(stats.hypergeom, n, good + bad, good, n), 0),
}
