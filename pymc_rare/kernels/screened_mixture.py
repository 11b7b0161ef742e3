"""Delayed acceptance (Christen and Fox, 2005) in few dimensions.

A regression of the score gives the chance h(u) that a point passes the threshold. Several free Metropolis-Hastings
moves, with independent proposals from a Gaussian mixture around the seeds, keep the law φ(u) h(u). One call then tests
where they end, which is accepted with probability min(1, h(u) / h(u')) if it passes. With a good regression that is a
fresh draw from the level for each call, whichever mode the particle was in.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array, half_square, log_sum
from pymc_rare.kernels.proposals import ROWS_PER_COLUMN, Proposal, Sample
from pymc_rare.tags import saved

#: Limits on the columns of a problem, the clusters of its seeds, and the knots of the regression.
MOST_COLUMNS, MOST_COMPONENTS, MOST_KNOTS = 16, 8, 48
#: The moves on the regression that precede a call.
FREE_MOVES = 12
#: The ridge on the knots' terms, which keeps them from cancelling each other and swinging outside the data.
KNOT_RIDGE = 1e-6
#: The points whose features are in memory at once.
BLOCK = 4000


@saved("screened_mixture_proposal")
@dataclass(frozen=True)
class ScreenedMixture(Proposal):
    """Independent draws from a Gaussian mixture, screened by a surrogate of the score."""

    shares: Array  #: Of the components. The first is wide, and the regression works in its whitened coordinates.
    means: Array
    factors: Array  #: Of their covariances, after Cholesky.
    inverses: Array
    knots: Array
    coefficients: Array
    noise: float  #: The regression's mean absolute error near the threshold.
    depth: float  #: The median of |u|² / 2 among the best particles.

    @classmethod
    def fit(cls, train: Sample, test: Sample, threshold: float) -> Self | None:
        """Fit both to ``train``, and measure the error on ``test``. Return None if there are too many columns."""
        dim = train.u.shape[1]
        terms = (dim + 1) * (dim + 2) // 2
        if dim > MOST_COLUMNS or len(train.u) < 2 * terms:
            return None
        count = train.best(threshold, ROWS_PER_COLUMN * dim + 20)
        shares, means, factors = _mixture(train.u[:count])
        inverses = np.linalg.inv(factors)
        near = train.best(threshold, 4 * max(count, terms))
        z = (train.u[:near] - means[0]) @ inverses[0].T
        knots = z[_spread_out(z[: 2 * count], min(MOST_KNOTS, near // 5))]
        features = _features(z, knots)
        gram = features @ features.T
        gram += np.diag(np.repeat([1e-9, KNOT_RIDGE], [terms, len(knots)]) * (1 + gram.diagonal()))
        coefficients = np.linalg.solve(gram, features @ train.score[:near])
        rows = 2 * test.best(threshold, 10)
        errors = coefficients @ _features((test.u[:rows] - means[0]) @ inverses[0].T, knots) - test.score[:rows]
        noise = max(np.abs(errors).mean(), 1e-3 * train.score[:near].std(), 1e-100)
        depth = float(np.median(half_square(train.u[:count])))
        return cls(shares, means, factors, inverses, knots, coefficients, float(noise), depth)

    def _draws(self, count: int, rng: np.random.Generator) -> Array:
        component = rng.choice(len(self.shares), count, p=self.shares)
        draws = rng.standard_normal((count, self.means.shape[1]))
        for k, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            rows = np.flatnonzero(component == k)
            draws[rows] = mean + draws[rows] @ factor.T
        return draws

    def _chance_and_weight(self, u: Array, threshold: float) -> Array:
        """Return log h, and the log of φ h over the mixture's density."""
        z = self.inverses @ (u.T - self.means[:, :, None])
        log_scale = np.log(self.shares) + np.log(self.inverses.diagonal(axis1=1, axis2=2)).sum(axis=1)
        log_mixture = log_sum((log_scale[:, None] - 0.5 * np.einsum("kdi,kdi->ki", z, z)).T)
        # Further out the regression extrapolates. A particle that it wrongly rules out there would stay, and its
        # copies would fill the next levels, while doubting it costs few calls, since φ is small.
        depth = half_square(u)
        noise = self.noise * np.exp(np.clip((depth - self.depth) / 2, 0, 20))
        excess = (self.coefficients @ _features(z[0].T, self.knots) - threshold) / noise
        # A logistic tail, unlike a normal one, lets a particle leave a place that the regression has wrong.
        log_chance = special.log_expit(1 - 1.5 * excess)
        return np.array([log_chance, log_chance - depth - log_mixture])

    def propose(
        self, u: Array, score: Array, threshold: float, spread: float, rng: np.random.Generator
    ) -> tuple[Array, Array | float]:
        n = len(u)
        points = np.concatenate([u, self._draws(n * FREE_MOVES, rng)])
        blocks = np.array_split(points, 1 + len(points) // BLOCK)
        log_chance, log_weight = np.hstack([self._chance_and_weight(block, threshold) for block in blocks])
        at, *proposed = np.arange(len(points)).reshape(-1, n)
        for rows, slack in zip(proposed, rng.standard_exponential((FREE_MOVES, n)), strict=True):
            at = np.where(log_weight[rows] + slack > log_weight[at], rows, at)
        return points[at], np.where(at < n, -np.inf, log_chance[:n] - log_chance[at])


def _spread_out(z: Array, count: int) -> Array:
    """Pick rows that cover all the others, each the farthest from those before it."""
    rows, square = [0], half_square(z)
    distance = np.full(len(z), np.inf)
    for _ in range(count - 1):
        distance = np.minimum(distance, square + square[rows[-1]] - z @ z[rows[-1]])
        rows.append(int(distance.argmax()))
    return np.unique(rows)


def _mixture(u: Array) -> tuple[Array, Array, Array]:
    """Return the shares, means and Cholesky factors of two wide components, and of one for each k-means cluster."""
    n, dim = u.shape
    origin = u.mean(axis=0)
    u = u - origin
    centres = u[_spread_out(u, min(MOST_COMPONENTS, n // (2 * dim + 2)))]
    for _ in range(4):
        label = np.unique(np.argmin(half_square(centres) - u @ centres.T, axis=1), return_inverse=True)[1]
        members = np.eye(label.max() + 1)[label].T
        counts = members.sum(axis=1)
        centres = members @ u / counts[:, None]
    offset = u - centres[label]
    scatter = (members[:, None, :] * offset.T) @ offset
    overall = np.atleast_2d(np.cov(u.T))
    overall += np.eye(dim) * (1e-6 * overall.diagonal() + 1e-24)
    pooled = scatter.sum(axis=0) / n + 0.02 * overall
    local = (scatter + (dim + 2) * pooled) / (counts + dim + 2)[:, None, None]
    # The second is nowhere narrower than φ. Without it a particle in a thin tail of the mixture would never leave.
    values, vectors = np.linalg.eigh(overall)
    wide = [overall * (1 + 3 / np.sqrt(dim)), (vectors * np.maximum(values, 1)) @ vectors.T]
    factors = np.linalg.cholesky(np.concatenate([wide, local * (1 + 2 / np.sqrt(dim))]))
    return np.append([0.2, 0.15], 0.65 * counts / n), np.vstack([origin, origin, origin + centres]), factors


def _features(z: Array, knots: Array) -> Array:
    """Return the terms of a quadratic, and multiquadrics around the knots, with a column for each row of ``z``."""
    padded = np.vstack([np.ones(len(z)), z.T])
    quadratic = [padded[i] * padded[i:] for i in range(len(padded))]
    squares = half_square(z) + (half_square(knots) + 0.01)[:, None] - knots @ z.T
    return np.concatenate([*quadratic, np.sqrt(np.abs(squares))])
