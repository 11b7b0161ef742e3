"""The densities that like elements share: histograms over the standard normal, or a Gaussian of their attributes."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
from scipy import ndimage, special

from pymc_rare.arrays import Array, normal_mass
from pymc_rare.tags import saved

#: The width of a histogram's bins, and how many there are. The outer two are unbounded.
BIN, BINS = 0.05, 480
#: What a further step in a histogram must gain, in nats.
STEP_PENALTY = 3.0


def _edges(offset: float) -> Array:
    return np.concatenate([[-np.inf], offset + BIN * (np.arange(1, BINS) - BINS // 2), [np.inf]])


def _bins(x: Array, offset: Array | float) -> Array:
    return np.clip((x - offset) / BIN + BINS // 2, 0, BINS - 1).astype(np.intp)


def _stepwise(counts: Array, prior: Array) -> tuple[Array, float]:
    """Return the bins' probabilities under the prior times a step function, and their penalised log likelihood.

    The steps come from dynamic programming, as Bayesian blocks do (Scargle et al., 2013), so one falls on a threshold.
    """
    occupied = np.flatnonzero(counts > 1e-4)
    cuts = np.unique(np.concatenate([[0, BINS], occupied, occupied + 1]))
    hits = np.append(0, np.cumsum(counts))[cuts]
    below, above = np.append(0, np.cumsum(prior))[cuts], np.append(np.cumsum(prior[::-1])[::-1], 0)[cuts]
    # Differences are taken from the nearer tail, which keeps their digits.
    mass = np.maximum(np.where(below[:, None] < 0.5, below[:, None] - below, above - above[:, None]), 1e-300)
    inside = np.maximum(hits[:, None] - hits, 0)
    fitness = special.xlogy(inside, inside / mass) - STEP_PENALTY
    best, previous = np.zeros(len(cuts)), np.zeros(len(cuts), int)
    for end in range(1, len(cuts)):
        previous[end] = (total := best[:end] + fitness[end, :end]).argmax()
        best[end] = total[previous[end]]
    ratio, end = np.zeros(BINS), len(cuts) - 1
    while end:
        ratio[cuts[previous[end]] : cuts[end]] = inside[end, previous[end]] / mass[end, previous[end]]
        end = previous[end]
    return ratio * prior / (ratio @ prior), best[-1] - special.xlogy(hits[-1], hits[-1])


def _smooth(counts: Array, prior: Array) -> tuple[Array, float]:
    """Return the same for the prior times the exponential of a linear spline, fitted by Newton's method."""
    x, total = BIN * (np.arange(BINS) - BINS / 2), counts.sum()
    knots = x[np.searchsorted(np.cumsum(counts), total * np.linspace(0, 1, 3 + int(total**0.2))[1:-1])]
    basis = np.column_stack([x, np.maximum(x[:, None] - np.unique(knots), 0)])
    slopes, log_prior = np.append(counts @ x / total, np.zeros(basis.shape[1] - 1)), np.log(prior)
    ridge = np.diag(np.append(1e-6, np.full(basis.shape[1] - 1, 1.0)))  # Keeps the changes of slope moderate.
    for _ in range(6):
        chances = special.softmax(log_prior + basis @ slopes)
        centred = basis - chances @ basis
        curvature = total * (centred.T * chances) @ centred + ridge
        step = np.linalg.solve(curvature, counts @ centred - ridge @ slopes)
        slopes += step / max(1.0, np.abs(step).max() / 1.5)
    log_chances = special.log_softmax(log_prior + basis @ slopes)
    return np.exp(log_chances), counts @ (log_chances - log_prior) - STEP_PENALTY - len(slopes)


@saved("element_histograms")
@dataclass(frozen=True)
class Histograms:
    """A density with independent attributes, each of which gives new probabilities to the bins of its normal."""

    offsets: Array  #: For each attribute, where an edge of its bins lies.
    probabilities: Array  #: By attribute and bin.

    @cached_property
    def _prior(self) -> Array:
        return np.array([normal_mass(edges[:-1], edges[1:]) for edges in map(_edges, self.offsets)])

    def refitted(self, x: Array, weight: Array, set_size: float) -> Self:
        """Fit to values by attribute, particle and element. A blurred copy is mixed in as a defence."""
        rows = []
        for values, offset, prior in zip(x, self.offsets, self._prior, strict=True):
            counts = np.bincount(_bins(values, offset).ravel(), weight.ravel(), BINS)
            blurred = ndimage.gaussian_filter1d(counts / counts.sum(), 0.4 / BIN, truncate=8) + 0.05 * prior
            fitted, _ = max(_stepwise(counts, prior), _smooth(counts, prior), key=lambda fit: fit[1])
            defence = min(0.5, 0.12 / set_size + 2 / counts.sum())
            rows.append((1 - defence) * fitted + defence * blurred / blurred.sum())
        return replace(self, probabilities=np.array(rows))

    def log_ratio(self, x: Array) -> Array:
        tables = np.log(self.probabilities / self._prior)
        attributes = zip(x, self.offsets, tables, strict=True)
        return reduce(np.add, (table[_bins(values, offset)] for values, offset, table in attributes))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        rows = []
        for offset, chances, prior in zip(self.offsets, self.probabilities, self._prior, strict=True):
            total, edges = np.cumsum(chances), _edges(offset)
            which = np.searchsorted(total[:-1], rng.random(count) * total[-1])
            sign = np.where(edges[:-1] > 0, -1.0, 1.0)  # Each bin is inverted from its nearer tail.
            beyond = special.ndtr(np.where(sign < 0, -edges[1:], edges[:-1]))
            inside = beyond[which] + prior[which] * rng.uniform(1e-12, 1, count)
            rows.append(sign[which] * special.ndtri(inside))
        return np.array(rows)


@saved("element_gaussian")
@dataclass(frozen=True)
class JointGaussian:
    """A density with correlated attributes."""

    mean: Array
    factor: Array  #: Lower triangular.

    def refitted(self, x: Array, weight: Array, set_size: float) -> Self:
        x, weight = x.reshape(len(x), -1), weight.ravel()
        centred = x - (mean := x @ weight / weight.sum())[:, None]
        covariance = ((centred * weight) @ centred.T + 2 * np.eye(len(x))) / (weight.sum() + 2)
        return replace(self, mean=mean, factor=np.linalg.cholesky(covariance))

    def log_ratio(self, x: Array) -> Array:
        white = np.tensordot(np.linalg.inv(self.factor), x - self.mean[:, None, None], 1)
        return ((x**2).sum(axis=0) - (white**2).sum(axis=0)) / 2 - np.log(self.factor.diagonal()).sum()

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.mean[:, None] + self.factor @ rng.standard_normal((len(self.mean), count))
