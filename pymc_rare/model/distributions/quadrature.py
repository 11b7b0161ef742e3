"""Distributions whose quantile function is found from the density f alone.

The value x of a standard normal u solves log P(X > x) = log Φ(-u), or the same equation for the lower tail. The tail
probability is the integral of f from x away from the centre, by a double-exponential rule (Takahasi and Mori, 1974):
the trapezoidal rule in t, after substituting y = x ± L exp(π/2 sinh t), for the density's local decay length L.
Newton's method, kept inside a bracket, then finds x.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_rare.arrays import Array
from pymc_rare.model.distributions.law import Law, positive

_T = np.arange(-3.4, 2.6, 1 / 32)
_NODES = np.exp(np.pi / 2 * np.sinh(_T))
_WEIGHTS = _NODES * np.pi / 2 * np.cosh(_T) / 32
_LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)

LogDensity = Callable[..., Array]


def _log_tail(density: LogDensity, y: Array, side: Array, spread: Array, rest: list[Array]) -> Array:
    """Return the log probability beyond y: above it where side is 1, below it where -1."""
    here, h = density(y, *rest), 1e-4 * spread
    length = 1 / (1 / spread + np.abs(density(y + side * h, *rest) - here) / h)
    points = y[:, None] + (side * length)[:, None] * _NODES
    ratio = np.exp(density(points, *(p[:, None] for p in rest)) - here[:, None])
    return here + np.log(length * (np.nan_to_num(ratio) * _WEIGHTS).sum(axis=1))


def _solve(density: LogDensity, u: Array, centre: Array, spread: Array, rest: list[Array]) -> Array:
    """Return the quantiles at Φ(u), by a safeguarded Newton search on the distance from the centre."""
    left_mass = _log_tail(density, centre, -np.ones_like(u), spread, rest)
    side = np.where(special.log_ndtr(u) < left_mass, -1.0, 1.0)
    goal = special.log_ndtr(-side * u)
    near, far = np.zeros_like(u), np.full_like(u, np.inf)
    distance = spread * np.minimum(np.abs(u), 2.0) / 2
    active = np.flatnonzero(np.isfinite(left_mass + u))
    distance[np.isnan(left_mass + u)] = np.nan
    for _ in range(200):
        if not len(active):
            break
        d, some = distance[active], [p[active] for p in rest]
        y = centre[active] + side[active] * d
        tail = _log_tail(density, y, side[active], spread[active], some)
        error = tail - goal[active]
        near[active], far[active] = np.where(error > 0, d, near[active]), np.where(error > 0, far[active], d)
        low, high = near[active], np.minimum(far[active], 4 * d + spread[active])
        # Past the goal, step on log(-tail), which stays nearly linear where a tail dies doubly fast.
        damped = np.where(error < -1, tail * np.log(tail / goal[active]), error)
        newton = d + damped * np.exp(tail - density(y, *some))
        distance[active] = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        active = active[~(np.abs(error) < 1e-7) & (high - low > 1e-15 * (d + spread[active]))]
    return centre + side * distance


def invert(density: LogDensity, u: Array, centre: Array | float, spread: Array | float, *rest: Array) -> Array:
    """Return the quantiles of a one-peaked density on the real line, given roughly its mode and width."""
    arrays = np.broadcast_arrays(u, centre, spread, *rest)
    flat = [a.ravel().astype(float) for a in arrays]
    out = np.empty(arrays[0].size)
    for start in range(0, len(out), 1024):
        z, middle, width, *parameters = (a[start : start + 1024] for a in flat)
        out[start : start + 1024] = _solve(density, z, middle, width, parameters)
    return out.reshape(arrays[0].shape)


def _skew_normal(u: Array, mu: Array, sigma: Array, alpha: Array) -> Array:
    def density(y: Array, alpha: Array) -> Array:
        return np.log(2) - _LOG_ROOT_TAU - y**2 / 2 + special.log_ndtr(alpha * y)

    # Put the centre just past the density's steep side, so that no tail integral meets that side far from its start.
    return mu + sigma * invert(density, u, alpha / (1 + alpha**2), 1 / np.sqrt(1 + np.abs(alpha)), alpha)


def _ex_gaussian(u: Array, mu: Array, sigma: Array, nu: Array) -> Array:
    def density(y: Array, k: Array) -> Array:
        z = 1 / k - y
        gaussian_side = np.log(special.erfcx(z / np.sqrt(2)) / 2) - y**2 / 2
        return np.where(z > 0, gaussian_side, 0.5 / k**2 - y / k + special.log_ndtr(-z)) - np.log(k)

    k = nu / sigma
    return mu + sigma * invert(density, u, np.sqrt(np.log1p(k**2)), np.sqrt(1 + k), k)


def _wald(u: Array, mu: Array, lam: Array, alpha: Array) -> Array:
    def density(y: Array, shape: Array) -> Array:  # of log(x / mu)
        return np.log(shape) / 2 - _LOG_ROOT_TAU - y / 2 - 2 * shape * np.sinh(y / 2) ** 2

    shape = lam / mu
    return alpha + mu * np.exp(invert(density, u, -np.arcsinh(0.5 / shape), (shape**2 + 0.25) ** -0.25, shape))


def _rice(u: Array, b: Array, sigma: Array) -> Array:
    def density(y: Array, b: Array) -> Array:  # of log(x / sigma)
        x = np.exp(y)
        return 2 * y - (x - b) ** 2 / 2 + np.log(special.i0e(x * b))

    return sigma * np.exp(invert(density, u, np.log(b**2 + 2) / 2, 1 / np.sqrt(b**2 + 4), b))


def _von_mises(u: Array, mu: Array, kappa: Array) -> Array:
    def density(y: Array, kappa: Array) -> Array:  # of artanh(angle / pi)
        jacobian = np.log(2) - 2 * np.abs(y) - 2 * np.log1p(np.exp(-2 * np.abs(y)))
        return jacobian - 2 * kappa * np.sin(np.pi / 2 * np.tanh(y)) ** 2 - np.log(special.i0e(kappa))

    angle = mu + np.pi * np.tanh(invert(density, u, 0.0, 1 / np.sqrt(2 + np.pi**2 * kappa), kappa))
    return np.where(np.abs(angle) <= np.pi, angle, (angle + np.pi) % (2 * np.pi) - np.pi)


BY_QUADRATURE: dict[str, Law] = {
    "SkewNormalRV": Law(_skew_normal, positive(1), iterative=True),
    "ExGaussianRV": Law(_ex_gaussian, positive(1, 2), iterative=True),
    "WaldRV": Law(_wald, positive(0, 1), iterative=True),
    "RiceRV": Law(_rice, lambda b, sigma: (b >= 0) & (sigma > 0), iterative=True),
    "VonMisesRV": Law(_von_mises, lambda mu, kappa: kappa >= 0, increasing=False, iterative=True),
}
