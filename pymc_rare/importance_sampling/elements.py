"""Proposals for variables whose elements are alike: members of a structure, days of a year, loans of a portfolio.

Failure often changes some of the elements, all in the same way: one is extreme, or a row of them is weak, or the first
t are unfavourable, or all are. A component names such a set S, whose elements are independent with one density f,

    q(u) / φ(u) = Σ over sets S of weight(S) × ∏ over i in S of f(uᵢ) / φ(uᵢ).

All sets and elements share f, so a thousand components cost no more parameters than one. EM alternates between
finding each failure's set and fitting f. Variables of one size are taken to describe the same elements, as their
attributes. This family is the project's own; with single elements it is the mixture of Dupuis, Leder and Wang (2007).
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy import ndimage, sparse, special

from pymc_rare.arrays import Array, log_sum, resample
from pymc_rare.importance_sampling.element_laws import Histograms, JointGaussian
from pymc_rare.tags import saved

EM_ROUNDS = 3


def _sums(values: Array, start: Array, stop: Array) -> Array:
    """Sum each row over each range of elements."""
    if (stop - start == 1).all():
        return values[:, start]
    total = np.pad(np.cumsum(values, axis=1), [(0, 0), (1, 0)])
    return total[:, stop] - total[:, start]


@saved("element_sets")
@dataclass(frozen=True)
class ElementSets:
    """A ``Part`` whose component k gives the elements from ``start[k]`` up to ``stop[k]`` the density ``law``."""

    columns: Array  #: By attribute and element.
    start: Array
    stop: Array
    weights: Array
    law: Histograms | JointGaussian

    @property
    def size(self) -> int:
        return len(self.weights)

    @classmethod
    def fit(cls, u: Array, weight: Array, columns: Array, sets: str, law: Histograms | JointGaussian) -> Self:
        """Fit one kind of sets, as ``_ranges`` names them. The weights sum to their effective sample size."""
        x, count = u[:, columns].swapaxes(0, 1), columns.shape[1]
        law = law.refitted(x, np.broadcast_to(weight[:, None], x.shape[1:]), count)
        if sets == "all":
            return cls(columns, np.zeros(1, int), np.array([count]), np.ones(1), law)
        # Each failure starts in the set where the elements are most unlike the prior's, and most like failures'.
        excess = _standardised(law.log_ratio(x) + 1e-3 * (x**2).sum(axis=0), weight)
        if sets == "window":  # One short window hardly shows in the law of all elements, so try their signs too.
            options = [excess, *(_standardised(sign * np.sign(own), weight) for own in x for sign in (1, -1))]
            excess = max(options, key=lambda option: _best_window(option, weight)[1])
        start, stop = _ranges(sets, excess, weight)
        share = np.zeros((len(u), len(start)))
        share[np.arange(len(u)), (_sums(excess, start, stop) / np.sqrt(stop - start)).argmax(axis=1)] = 1
        index = np.arange(len(start))
        bounds = sparse.csr_array((np.repeat([1.0, -1.0], len(start)), (np.tile(index, 2), np.append(start, stop))))
        for _ in range(EM_ROUNDS):
            share *= weight[:, None]
            member = np.maximum(np.cumsum(share @ bounds, axis=1)[:, :count], 0)
            law, weights = law.refitted(x, member, member.sum() / weight.sum()), _set_weights(share.sum(axis=0), sets)
            share = special.softmax(_sums(law.log_ratio(x), start, stop) + np.log(weights), axis=1)
        return cls(columns, start, stop, weights, law)

    def log_ratio(self, u: Array) -> Array:
        blocks = np.array_split(u, 1 + len(u) * self.columns.size // 100_000)
        elements = (self.law.log_ratio(block[:, self.columns].swapaxes(0, 1)) for block in blocks)
        return np.concatenate([log_sum(_sums(x, self.start, self.stop) + np.log(self.weights)) for x in elements])

    def transform(self, u: Array, rng: np.random.Generator) -> None:
        which, position = resample(self.weights, len(u), rng), np.arange(self.columns.shape[1])
        rows, elements = np.nonzero((self.start[which, None] <= position) & (position < self.stop[which, None]))
        u[rows, self.columns[:, elements]] = self.law.draw(len(rows), rng)


def _standardised(values: Array, weight: Array) -> Array:
    centred = values - np.average(values, axis=0, weights=weight).mean()
    return centred / (centred.std() or 1.0)


def _best_window(excess: Array, weight: Array) -> tuple[int, float]:
    """Return the length of window with the greatest scan statistic, and that statistic."""
    count, total = excess.shape[1], np.pad(np.cumsum(excess, axis=1), [(0, 0), (1, 0)])

    @cache
    def statistic(length: int) -> float:
        return weight @ (total[:, length:] - total[:, :-length]).max(axis=1) / np.sqrt(length)

    length = max(np.geomspace(2, max(2, count // 2), 12).astype(int), key=statistic)
    length = max(np.clip(np.linspace(0.7, 1.4, 17) * length, 2, count).astype(int), key=statistic)
    return length, statistic(length)


def _ranges(sets: str, excess: Array, weight: Array) -> tuple[Array, Array]:
    """Return the first and the past-the-last element of each set: "single", "rows of n", "prefix" or "window"."""
    count = excess.shape[1]
    if sets == "prefix":
        return np.zeros(count, int), np.arange(1, count + 1)
    if sets == "window":
        length, _ = _best_window(excess, weight)
        return np.arange(count - length + 1), np.arange(length, count + 1)
    length = 1 if sets == "single" else int(sets.removeprefix("rows of "))
    return np.arange(0, count, length), np.arange(length, count + 1, length)


def _set_weights(counts: Array, sets: str) -> Array:
    """Keep the sets' weights equal, except as far as their counts differ by more than chance.

    Prefixes of nearly equal length are nearly the same set, so their counts are smoothed instead.
    """
    count, position = len(counts), np.arange(len(counts))
    if sets == "prefix":
        spread = np.sqrt(np.cov(position, aweights=counts, ddof=0))
        own, counts = 0.85, ndimage.gaussian_filter1d(counts, 1 + spread * counts.sum() ** -0.2)
    else:
        statistic = ((counts - counts.mean()) ** 2).sum() / counts.mean()
        own = np.clip(1 - (count + 2 * np.sqrt(2 * count)) / max(statistic, 1e-9), 0, 0.9)
    return own * counts / counts.sum() + (1 - own) / count
