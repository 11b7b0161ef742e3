"""Continuous laws with a closed-form quantile function. Each works from the nearer tail."""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.special import log_ndtr, ndtr

from pymc_rare.arrays import Array, normal_between, normal_mass
from pymc_rare.model.distributions.law import Law, positive


def _two_sided(lower: Callable[..., Array], upper: Callable[..., Array], u: Array, *rest: Array) -> Array:
    """Apply one function of the tail probability below the median and another above it."""
    u, *parameters = np.broadcast_arrays(u, *rest)
    out, left = np.empty(u.shape), u < 0
    for function, side in ((lower, left), (upper, ~left)):
        out[side] = function(*(p[side] for p in parameters), ndtr(-np.abs(u[side])))
    return out


def beta(u: Array, a: Array, b: Array) -> Array:
    return _two_sided(special.betaincinv, special.betainccinv, u, a, b)


def gamma(u: Array, shape: Array, scale: Array | float = 1.0) -> Array:
    return scale * _two_sided(special.gammaincinv, special.gammainccinv, u, shape)


def _exponential(u: Array) -> Array:
    return -log_ndtr(-u)


def _uniform(u: Array, lower: Array, upper: Array) -> Array:
    part = (upper - lower) * ndtr(-np.abs(u))
    return np.where(u < 0, lower + part, upper - part)


def _half_normal(u: Array) -> Array:
    return np.where(u < 0, np.sqrt(2) * special.erfinv(ndtr(u)), -special.ndtri_exp(log_ndtr(-u) - np.log(2)))


def _half_cauchy(u: Array, *parameters: Array) -> Array:
    *location, scale = parameters  # PyTensor's Op of this name has a location, and PyMC's none.
    ratio = np.tan(np.pi / 2 * ndtr(-np.abs(u)))
    return sum(location) + scale * np.where(u < 0, ratio, 1 / ratio)


def _student(u: Array, nu: Array, mu: Array, sigma: Array) -> Array:
    return mu - sigma * np.sign(u) * special.stdtrit(nu, ndtr(-np.abs(u)))


def _half_student(u: Array, nu: Array, sigma: Array) -> Array:
    half = np.asarray(0.5)
    return sigma * np.sqrt(nu * beta(u, half, nu / 2) / beta(-u, nu / 2, half))


def _skew_student(u: Array, a: Array, b: Array, mu: Array, sigma: Array) -> Array:
    x, rest = beta(u, a, b), beta(-u, b, a)
    return mu + sigma * np.sqrt(a + b) * (x - rest) / (2 * np.sqrt(x * rest))


def _asymmetric_laplace(u: Array, b: Array, kappa: Array, mu: Array) -> Array:
    left = log_ndtr(u) + np.log1p(kappa**-2.0)
    return mu + np.where(left < 0, kappa * left, -(log_ndtr(-u) + np.log1p(kappa**2)) / kappa) / b


def _triangular(u: Array, lower: Array, mode: Array, upper: Array) -> Array:
    width, below, above = upper - lower, ndtr(u), ndtr(-u)
    rising = lower + np.sqrt(below * width * (mode - lower))
    falling = upper - np.sqrt(above * width * (upper - mode))
    # A mode on a bound leaves one piece, whose far end must not come from a difference.
    rising = np.where((mode == upper) & (u > 0), upper - width * above / (1 + np.sqrt(below)), rising)
    falling = np.where((mode == lower) & (u < 0), lower + width * below / (1 + np.sqrt(above)), falling)
    on_rise = np.where(u < 0, below * width < mode - lower, above * width >= upper - mode)
    return np.where(on_rise, rising, falling)


def _from_end(tail: Array, x: Array, density: Array) -> Array:
    """Invert the CDF of a piecewise linear density, counting from x[0]."""
    widths = np.abs(np.diff(x))
    mass = np.concatenate([[0.0], np.cumsum(widths * (density[1:] + density[:-1]) / 2)])
    i = np.clip(np.searchsorted(mass, tail * mass[-1]) - 1, 0, len(widths) - 1)
    rest, slope = tail * mass[-1] - mass[i], np.diff(density)[i] / widths[i]
    root = density[i] + np.sqrt(np.maximum(density[i] ** 2 + 2 * slope * rest, 0))
    return x[i] + np.sign(x[-1] - x[0]) * np.where(rest > 0, 2 * rest / root, 0)


def _interpolated(u: Array, x: Array, density: Array, cdf: Array) -> Array:
    x, density = x.ravel(), density.ravel()  # PyMC allows no batch of tables.
    return np.where(u < 0, _from_end(ndtr(u), x, density), _from_end(ndtr(-u), x[::-1], density[::-1]))


def truncate(base: Law) -> Law:
    """Restrict a law. The new one takes the two bounds, their latent values, then the base's parameters."""

    def quantile(u: Array, lower: Array, upper: Array, low: Array, high: Array, *rest: Array) -> Array:
        x = base.quantile(normal_between(u, low, high), *rest)
        if base.discrete:
            return np.clip(x, np.ceil(lower), np.floor(upper))
        # Next to a bound the latent value runs out of digits; there the map is linear.
        bound, z = np.where(u < 0, lower, upper), np.where(u < 0, low, high)
        offset = ndtr(-np.abs(u)) * normal_mass(low, high) * np.sqrt(2 * np.pi) * np.exp(z**2 / 2)
        near = offset < 1e-7
        if near.any():
            slope = (base.quantile(z + 1e-5, *rest) - base.quantile(z - 1e-5, *rest)) / 2e-5
            x = np.where(near, bound - np.sign(u) * offset * slope, x)
        return np.clip(x, lower, upper)

    def valid(lower: Array, upper: Array, low: Array, high: Array, *rest: Array) -> Array:
        return (low < high) & (True if base.valid is None else base.valid(*rest))

    return Law(quantile, valid, discrete=base.discrete, vectors=base.vectors)


_NORMAL = Law(lambda u, mu, sigma: mu + sigma * u, lambda mu, sigma: sigma >= 0)


def _truncated_normal(u: Array, mu: Array, sigma: Array, lower: Array, upper: Array) -> Array:
    return truncate(_NORMAL).quantile(u, lower, upper, (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)


def _kumaraswamy(u: Array, a: Array, b: Array) -> Array:
    return (-np.expm1(log_ndtr(-u) / b)) ** (1 / a)


CONTINUOUS: dict[str, Law] = {
    "NormalRV": _NORMAL,
    "LogNormalRV": Law(lambda u, mu, sigma: np.exp(mu + sigma * u), _NORMAL.valid),
    "UniformRV": Law(_uniform, lambda lower, upper: lower <= upper),
    "ExponentialRV": Law(lambda u, scale: scale * _exponential(u), positive(0)),
    "GumbelRV": Law(lambda u, mu, scale: mu - scale * np.log(_exponential(-u)), positive(1)),
    "WeibullRV": Law(lambda u, shape: _exponential(u) ** (1 / shape), positive(0)),
    "WeibullBetaRV": Law(lambda u, shape, scale: scale * _exponential(u) ** (1 / shape), positive(0, 1)),
    "GammaRV": Law(gamma, positive(0, 1), iterative=True),
    "InvGammaRV": Law(lambda u, shape, scale: scale / gamma(-u, shape), positive(0, 1), iterative=True),
    "BetaRV": Law(beta, positive(0, 1), iterative=True),
    "KumaraswamyRV": Law(_kumaraswamy, positive(0, 1)),
    "HalfNormalRV": Law(lambda u, mu, sigma: mu + sigma * _half_normal(u), positive(1)),
    "TruncatedNormalRV": Law(_truncated_normal, lambda mu, sigma, lower, upper: (sigma > 0) & (lower < upper)),
    "LaplaceRV": Law(lambda u, mu, b: mu - b * np.sign(u) * (log_ndtr(-np.abs(u)) + np.log(2)), positive(1)),
    "AsymmetricLaplaceRV": Law(_asymmetric_laplace, positive(0, 1)),
    "LogisticRV": Law(lambda u, mu, s: mu + s * (log_ndtr(u) - log_ndtr(-u)), positive(1)),
    "CauchyRV": Law(lambda u, mu, s: mu + s * np.sign(u) / np.tan(np.pi * ndtr(-np.abs(u))), positive(1)),
    "HalfCauchyRV": Law(_half_cauchy, positive(-1)),
    "StudentTRV": Law(_student, positive(0, 2), iterative=True),
    "HalfStudentTRV": Law(_half_student, positive(0, 1), iterative=True),
    "SkewStudentTRV": Law(_skew_student, positive(0, 1, 3), iterative=True),
    "ParetoRV": Law(lambda u, shape, scale: scale * np.exp(_exponential(u) / shape), positive(0, 1)),
    "MoyalRV": Law(lambda u, mu, sigma: mu - 2 * sigma * np.log(_half_normal(-u)), positive(1)),
    "TriangularRV": Law(_triangular, lambda lower, mode, upper: (lower <= mode) & (mode <= upper)),
    "InterpolatedRV": Law(_interpolated, vectors=3),
}
