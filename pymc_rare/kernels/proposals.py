"""Proposals that are fitted to the particles of one level, to move the seeds of the next.

Each comes with its Metropolis-Hastings ratio, so a poor fit costs calls but leaves the level's law as it is.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import fft, special

from pymc_rare.arrays import Array, half_square
from pymc_rare.kernels.base import limiting_gaussian_proposal
from pymc_rare.tags import saved

#: The iterations of least squares after which a direction is tried.
TRIED_ITERATIONS = (1, 3, 7, 15)
#: A covariance is fitted to this many particles a column, if need be with some that miss the threshold.
ROWS_PER_COLUMN = 6
#: With more columns than this only the mean is fitted.
MOST_GAUSSIAN_COLUMNS = 128
#: The fixed-point iterations that weigh several covariances.
BLEND_ITERATIONS = 4


@dataclass(frozen=True)
class Sample:
    """Evaluated particles, in order of rising score."""

    u: Array
    score: Array

    def best(self, threshold: float, fewest: int) -> int:
        """Return how many pass a threshold, but no fewer than this."""
        return min(len(self.score), max(fewest, int(np.count_nonzero(self.score <= threshold))))


class Proposal(ABC):
    """A fitted proposal. Its ``spread``, from 0 to 1, is tuned so that the share ``acceptance`` of moves succeed."""

    acceptance: ClassVar[float] = 0.5

    @abstractmethod
    def propose(
        self, u: Array, score: Array, threshold: float, spread: float, rng: np.random.Generator
    ) -> tuple[Array, Array | float]:
        """Return proposals, and the part of their log ratio that is known before the call."""

    def late_ratio(
        self, u: Array, score: Array, new_u: Array, new_score: Array, threshold: float, spread: float
    ) -> Array | float:
        """Return the part of the log ratio that needs the proposals' scores."""
        return 0.0


@dataclass(frozen=True)
class AlongScore(Proposal):
    """A fresh draw of a position x that predicts the score, and a limiting Gaussian step in all other directions.

    The fit is x = intercept + slope × score + noise × ε. The new x is drawn from φ(x) Φ((edge - x) / width), which is a
    truncated normal plus a normal. The edge allows for the part of the particle's own residual that a short step keeps,
    so the reverse proposal is known only after the call. With an exact fit and a spread of 1, this is a fresh draw.
    """

    intercept: float
    slope: float
    noise: float

    @abstractmethod
    def position(self, u: Array) -> Array:
        """Return x."""

    def _edge(self, x: Array, score: Array, threshold: float, spread: float) -> tuple[Array, float]:
        """Return the x at which the threshold is expected after the step, and the standard deviation of that."""
        explained = 1 - self.noise**2
        residual = np.clip((self.intercept + self.slope * score) / explained - x, -30, 30)
        edge = (self.intercept + self.slope * threshold) / explained - np.sqrt(1 - spread**2) * residual
        return np.clip(edge, -40, 40), max(self.noise / np.sqrt(explained) * spread, 1e-3)

    def _new_position(self, u: Array, score: Array, threshold: float, spread: float, rng: np.random.Generator) -> Array:
        edge, width = self._edge(self.position(u), score, threshold, spread)
        length = np.hypot(1, width)
        truncated = special.ndtri_exp(special.log_ndtr(edge / length) - rng.standard_exponential(len(u)))
        return (truncated + width * rng.standard_normal(len(u))) / length

    def late_ratio(
        self, u: Array, score: Array, new_u: Array, new_score: Array, threshold: float, spread: float
    ) -> Array | float:
        def log_density(to: Array, x: Array, score: Array) -> Array:
            edge, width = self._edge(x, score, threshold, spread)
            return special.log_ndtr((edge - to) / width) - special.log_ndtr(edge / np.hypot(1, width))

        x, new_x = self.position(u), self.position(new_u)
        return log_density(x, new_x, new_score) - log_density(new_x, x, score)


@saved("half_space_proposal")
@dataclass(frozen=True)
class HalfSpace(AlongScore):
    """The position is the projection on one direction."""

    direction: Array

    @classmethod
    def fit(cls, train: Sample, test: Sample, last: Proposal | None) -> Self | None:
        """Try the best particles' mean, the last direction and least squares, and keep what predicts ``test`` best."""
        mean = train.u[: len(train.u) // 3].mean(axis=0)
        directions, start = [-mean, -_denoised(mean)], np.zeros(len(mean))
        if isinstance(last, HalfSpace):
            directions += [last.direction, last.direction - _unit(mean)]
            start = last.direction
        tried = np.array([_unit(d) for d in directions + _least_squares(train.u, train.score, start)])
        found = _best_predictor(test.u @ tried.T, test.score)
        return found and cls(*found[1], tried[found[0]].copy())

    def position(self, u: Array) -> Array:
        return u @ self.direction

    def propose(
        self, u: Array, score: Array, threshold: float, spread: float, rng: np.random.Generator
    ) -> tuple[Array, Array | float]:
        x, proposal = self._new_position(u, score, threshold, spread, rng), limiting_gaussian_proposal(u, spread, rng)
        proposal += np.outer(x - self.position(proposal), self.direction)
        return proposal, 0.0


@saved("extreme_column_proposal")
@dataclass(frozen=True)
class ExtremeColumn(AlongScore):
    """The position is each particle's own lowest column, or minus its highest: one of many parts fails."""

    sign: float

    @classmethod
    def fit(cls, train: Sample) -> Self | None:
        """Return None unless the lowest or the highest column says much about the score."""
        x = np.column_stack([train.u.min(axis=1), -train.u.max(axis=1)])
        found = _best_predictor(x, train.score)
        if found is None or found[1][2] > 0.8 * x[:, found[0]].std():
            return None
        return cls(*found[1], (1.0, -1.0)[found[0]])

    def _column(self, u: Array) -> Array:
        return u.argmin(axis=1) if self.sign > 0 else u.argmax(axis=1)

    def position(self, u: Array) -> Array:
        return u.min(axis=1) if self.sign > 0 else -u.max(axis=1)

    def propose(
        self, u: Array, score: Array, threshold: float, spread: float, rng: np.random.Generator
    ) -> tuple[Array, Array | float]:
        proposal, column = limiting_gaussian_proposal(u, spread, rng), self._column(u)
        proposal[np.arange(len(u)), column] = self.sign * self._new_position(u, score, threshold, spread, rng)
        return proposal, np.where(self._column(proposal) == column, 0.0, -np.inf)


@saved("fitted_gaussian_proposal")
@dataclass(frozen=True)
class FittedGaussian(Proposal):
    """A limiting Gaussian step around a normal law with the level's mean and covariance.

    The covariance blends the sample's with simpler ones: its means along diagonals, its diagonal, the last level's and
    the identity.
    """

    mean: Array
    factor: Array | None  #: Of the covariance, after Cholesky; None for the identity.
    inverse: Array | None

    acceptance = 0.3

    @classmethod
    def fit(cls, train: Sample, test: Sample, threshold: float, last: Proposal | None) -> Self:
        """Fit several means and covariances to ``train``, and weigh them by how well they describe ``test``."""
        last = last if isinstance(last, FittedGaussian) else None
        dim = train.u.shape[1]
        fewest = ROWS_PER_COLUMN * dim + 10
        u, held_out = (some.u[: some.best(threshold, min(fewest, len(some.u) // 2))] for some in (train, test))
        centre = u.mean(axis=0)
        means = [centre, _denoised(centre), np.zeros(dim)]
        means += [(mean + last.mean) / 2 for mean in means[:2]] if last else []
        mean = means[half_square(np.array(means) - held_out.mean(axis=0)).argmin()]
        if dim > MOST_GAUSSIAN_COLUMNS:
            return cls(mean, None, None)
        sample, seen = ((x - mean).T @ (x - mean) / len(x) for x in (u, held_out))
        lag = np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
        stationary = (np.bincount(lag.ravel(), sample.ravel()) / np.append(dim, np.full(dim - 1, 2 * dim)))[lag]
        earlier = np.eye(dim) if last is None or last.factor is None else last.factor @ last.factor.T
        covariance = _best_blend([sample, stationary, np.diag(sample.diagonal()), earlier, np.eye(dim)], seen)
        factor = np.linalg.cholesky((1 + 0.3 / dim) * covariance)
        return cls(mean, factor, np.linalg.inv(factor))

    def _stepped(self, z: Array, spread: float, rng: np.random.Generator) -> Array:
        return limiting_gaussian_proposal(z, spread, rng)

    def propose(
        self, u: Array, score: Array, threshold: float, spread: float, rng: np.random.Generator
    ) -> tuple[Array, Array | float]:
        z = u - self.mean if self.inverse is None else (u - self.mean) @ self.inverse.T
        new_z = self._stepped(z, spread, rng)
        proposal = self.mean + (new_z if self.factor is None else new_z @ self.factor.T)
        return proposal, half_square(new_z) - half_square(proposal) - half_square(z) + half_square(u)


@saved("few_columns_proposal")
@dataclass(frozen=True)
class FewColumns(FittedGaussian):
    """Redraws about the share ``spread`` of that law's whitened columns. Between many walls this goes further."""

    def _stepped(self, z: Array, spread: float, rng: np.random.Generator) -> Array:
        n, dim = z.shape
        new_z, count = z.copy(), spread * dim
        columns = rng.integers(dim, size=(n, int(count + rng.random()) or 1))
        rows = np.arange(n)[:, None]
        new_z[rows, columns] = limiting_gaussian_proposal(z[rows, columns], min(1.0, count), rng)
        return new_z


def _unit(vector: Array) -> Array:
    """Scale a vector to length 1, unless it is zero."""
    return vector / max(float(np.linalg.norm(vector)), 1e-300)


def _least_squares(u: Array, score: Array, start: Array) -> list[Array]:
    """Return some iterates of conjugate gradients for the slopes of a linear fit. Stopping early acts as a ridge."""
    x = np.subtract(u, u.mean(axis=0), dtype=np.float32)
    y, slopes = ((score - score.mean()) / score.std()).astype(np.float32), start.astype(np.float32)
    along = x @ slopes
    multiple = float(along @ y) / max(float(along @ along), 1e-12)
    slopes, residual = multiple * slopes, y - multiple * along
    step, size = np.zeros_like(slopes), 1.0
    iterates: list[Array] = []
    for iteration in range(1, TRIED_ITERATIONS[-1] + 1):
        descent = residual @ x
        last_size, size = size, float(descent @ descent)
        step = descent + size / last_size * step
        change = x @ step
        if size < 1e-8 or not change @ change:
            return [*iterates, slopes.astype(float)]
        length = size / float(change @ change)
        slopes, residual = slopes + length * step, residual - length * change
        if iteration in TRIED_ITERATIONS:
            iterates.append(slopes.astype(float))
    return iterates


def _best_predictor(x: Array, score: Array) -> tuple[int, tuple[float, float, float]] | None:
    """Return the column of x that follows the score best, with the intercept, slope and noise of that line.

    Regressing the position on the score, and not the reverse, is immune to a level's selection by score.
    """
    centred = score - score.mean()
    slope = centred @ x / (centred @ centred)
    noise = np.where(slope > 0, (x - np.outer(centred, slope)).std(axis=0), np.inf)
    if not noise[best := int(noise.argmin())] < 0.95:
        return None
    return best, (float(x[:, best].mean() - slope[best] * score.mean()), float(slope[best]), float(noise[best]))


def _denoised(mean: Array) -> Array:
    """Keep the cosine terms that stand out (Donoho and Johnstone, 1994), since neighbouring columns are often alike."""
    terms = fft.dct(mean, norm="ortho")
    noise = np.median(np.abs(terms)) / 0.6745
    return fft.idct(terms * (np.abs(terms) > noise * np.sqrt(2 * np.log(len(mean)))), norm="ortho")


def _best_blend(covariances: list[Array], seen: Array) -> Array:
    """Return the sum of multiples of some covariances under which a held-out one is most likely."""
    parts, weights = np.array(covariances), np.full(len(covariances), 1 / len(covariances))
    floor = np.diag(1e-9 * (parts[0].diagonal() + seen.diagonal()) + 1e-200)
    for _ in range(BLEND_ITERATIONS):
        precision = np.linalg.inv(np.tensordot(weights, parts, 1) + floor)
        wanted, given = (np.tensordot(parts, x, 2) for x in (precision @ seen @ precision, precision))
        weights = weights * np.maximum(wanted, 0) / np.maximum(given, 1e-300)
    return np.tensordot(weights, parts, 1) + floor
