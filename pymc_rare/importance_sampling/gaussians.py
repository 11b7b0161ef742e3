"""Gaussian proposals at the two extremes: a diagonal one for many columns, and a full covariance for few.

Fitting k parameters to an effective sample of n costs the importance weights about k / 2n nats. The diagonal fit
therefore shrinks each element of a variable towards that variable's average (James and Stein, 1961), so that hundreds
of like elements cost one parameter. The full fit measures its eigenvalues on other particles than gave its
eigenvectors (Lam, 2016), so that it is as narrow as the failures are, and no narrower for lack of particles.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array, half_square, log_sum, normalised, resample
from pymc_rare.importance_sampling.mixture import gaussian_log_ratios
from pymc_rare.tags import saved

EM_ROUNDS = 5


@saved("diagonal_gaussian")
@dataclass(frozen=True)
class DiagonalGaussian:
    """A ``Part`` with a mean and a standard deviation for each of its columns."""

    columns: Array
    mean: Array
    sd: Array

    size = 1

    @classmethod
    def fit(cls, u: Array, weight: Array, variables: Sequence[Array]) -> Self:
        """Fit the columns of some variables. The weights sum to their effective sample size."""
        columns, ess = np.concatenate(variables), weight.sum()
        x, ends = u[:, columns], np.cumsum([len(own) for own in variables])[:-1]
        mean = weight @ x / ess
        variance = np.maximum(weight @ (x - mean) ** 2 / ess, 1e-12)
        shrunk = np.concatenate([_shrunk(part, 1 / ess) for part in np.split(mean, ends)])
        variances = np.split(variance + (mean - shrunk) ** 2, ends)
        log_variance = np.concatenate([_shrunk(np.log(v), 2 / ess, np.log(v.mean())) for v in variances])
        differs = (shrunk != 0) | (log_variance != 0)
        return cls(columns[differs], shrunk[differs], np.exp(log_variance[differs] / 2))

    def log_ratio(self, u: Array) -> Array:
        x = u[:, self.columns]
        return half_square(x) - half_square((x - self.mean) / self.sd) - np.log(self.sd).sum()

    def transform(self, u: Array, rng: np.random.Generator) -> None:
        u[:, self.columns] = self.mean + self.sd * u[:, self.columns]


@saved("diagonal_modes")
@dataclass(frozen=True)
class DiagonalModes:
    """A ``Part`` with several components, each with a mean and a standard deviation for every column."""

    weights: Array
    means: Array
    sds: Array

    @property
    def size(self) -> int:
        return len(self.weights)

    @classmethod
    def fit(cls, u: Array, weight: Array, share: Array) -> Self:
        """Fit by EM, from each particle's first share in each component. What modes have in common is pooled."""
        pooled_mean = _thresholded(weight @ u / weight.sum(), 1 / weight.sum())
        for _ in range(EM_ROUNDS):
            share = share * weight[:, None]
            share = share[:, share.sum(axis=0) > 1e-3 * weight.sum()]
            mass = share.sum(axis=0)[:, None]
            own, squares = share.T @ u / mass, share.T @ u**2 / mass
            means = pooled_mean + _thresholded(own - pooled_mean, 1 / mass)
            scatter = mass * np.maximum(squares - 2 * own * means + means**2, 0)
            pooled = np.minimum((scatter.sum(axis=0) + len(mass) + 2) / (mass.sum() + 2), 1.0)
            log_change = np.log((scatter + 2 * pooled) / (mass + 2) / pooled)
            variance = pooled * np.exp(_thresholded(log_change, 2 / (mass + 2)))
            weights = normalised(np.log(mass[:, 0] + 1))
            found = cls(weights, means, np.sqrt(variance * (1 + 1 / (mass + 3) * (means != 0))))
            share = special.softmax(found._terms(u), axis=1)
        return found

    def _terms(self, u: Array) -> Array:
        precision = self.sds**-2.0
        constant = np.log(self.weights) - (np.log(self.sds) + precision * self.means**2 / 2).sum(axis=1)
        return u**2 @ ((1 - precision) / 2).T + u @ (precision * self.means).T + constant

    def log_ratio(self, u: Array) -> Array:
        return log_sum(self._terms(u))

    def transform(self, u: Array, rng: np.random.Generator) -> None:
        which = resample(self.weights, len(u), rng)
        u[:] = self.means[which] + self.sds[which] * u


@saved("exchangeable_gaussian")
@dataclass(frozen=True)
class ExchangeableGaussian:
    """A ``Part`` for like elements with correlated attributes, as in a random-effects model.

    The attributes' averages over the elements have one covariance, and the departures from those averages another.
    """

    columns: Array  #: By attribute and element.
    mean: Array  #: Of the averages, times the square root of the number of elements.
    between: Array  #: The lower Cholesky factor of their covariance...
    within: Array  #: ...and of the departures'.

    size = 1

    @staticmethod
    def _split(x: Array) -> tuple[Array, Array]:
        average = x.mean(axis=2)
        return average * np.sqrt(x.shape[2]), x - average[..., None]

    @classmethod
    def fit(cls, u: Array, weight: Array, columns: Array) -> Self:
        (average, departure), ess, prior = cls._split(u[:, columns]), weight.sum(), np.eye(len(columns))
        centred = average - (mean := weight @ average / ess)
        between = ((centred.T * weight) @ centred + 4 * prior) / (ess + 4) * 1.2
        within = (np.tensordot(weight, departure @ departure.mT, 1) + prior) / (ess * (columns.shape[1] - 1) + 1)
        return cls(columns, mean, np.linalg.cholesky(between), np.linalg.cholesky(within))

    def log_ratio(self, u: Array) -> Array:
        average, departure = self._split(u[:, self.columns])
        change = np.eye(len(self.within)) - np.linalg.inv(self.within @ self.within.T)
        within = ((departure @ departure.mT) * change).sum(axis=(1, 2)) / 2
        within -= (self.columns.shape[1] - 1) * np.log(self.within.diagonal()).sum()
        return within + gaussian_log_ratios(average, self.mean[None], self.between[None])[:, 0]

    def transform(self, u: Array, rng: np.random.Generator) -> None:
        average, departure = self._split(u[:, self.columns])
        average = (self.mean + average @ self.between.T) / np.sqrt(self.columns.shape[1])
        u[:, self.columns] = average[..., None] + self.within @ departure


def _thresholded(x: Array, noise: Array | float) -> Array:
    """Set estimates to 0 unless they stand out from this variance, and shrink the rest (Breiman's garrote, 1995)."""
    return x * np.maximum(1 - (1 + 0.5 * np.log(x.shape[-1])) * noise / np.maximum(x**2, 1e-300), 0)


def _shrunk(x: Array, noise: float, average: float | None = None) -> Array:
    """Shrink estimates that each have this variance towards their average, and that towards 0.

    One that stands out from all the others is kept as it is.
    """
    alone = (x - np.median(x)) ** 2 > (2 * np.log(len(x)) + 6) * noise
    rest = x[~alone] if (~alone).any() else x
    centre = rest.mean() if average is None or alone.any() else average
    scatter, by_chance = ((rest - rest.mean()) ** 2).sum(), noise * (len(rest) + 2 * np.sqrt(2 * len(rest)))
    own = max(0.0, 1 - by_chance / max(scatter, 1e-300))
    common = centre * max(0.0, 1 - 3 * noise / len(rest) / max(centre**2, 1e-300))
    return np.where(alone, x, common + own * (x - centre))


def cross_validated_covariance(x: Array, weight: Array, rng: np.random.Generator) -> Array:
    """Return the covariance of weighted rows. Equal rows, and neighbours, stay on the same side of each split."""
    centred = (x - weight @ x / weight.sum()) * np.sqrt(weight)[:, None]
    position, folds = (np.cumsum(weight) / weight.sum() * 8 + rng.random()).astype(int) % 4, []
    scatters = [centred[position == k].T @ centred[position == k] for k in range(4)]
    for own in scatters:
        vectors = np.linalg.eigh(sum(scatters) - own)[1]
        folds.append((vectors * np.einsum("ij,ij->j", vectors, own @ vectors)) @ vectors.T)
    covariance = np.sum(folds, axis=0) / weight.sum()
    return covariance + (1e-9 * covariance.trace() + 1e-11) * np.eye(x.shape[1])
