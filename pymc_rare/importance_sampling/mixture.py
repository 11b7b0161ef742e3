"""Mixture proposals over standard normal space.

A component is a product. On continuous columns it is a Gaussian that has its own mean and covariance within a
subspace and one variance outside it. On discrete columns it has a probability mass function (PMF) over each one's
states, and leaves the latent normal within a state as it is in the prior. Components that share a subspace form a
part, and a ``Mixture`` is a weighted sum of parts. Every density is given over the prior's, as a log ratio.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pymc_rare.arrays import Array, half_square, log_sum, resample
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.tags import saved


def take(u: Array, columns: Array) -> Array:
    """Select columns, without copying if they are all there are."""
    return u if len(columns) == u.shape[1] else u[:, columns]


def one_hot(states: Array, marginals: CategoricalMarginals) -> sparse.csr_array:
    """Mark the states that differ from each column's likeliest, which in reliable systems are few."""
    rows, columns = np.nonzero(states != marginals.likeliest)
    width = marginals.probabilities.shape[1]
    entries = (
        np.ones(len(rows)),
        columns * width + states[rows, columns],
        np.searchsorted(rows, np.arange(len(states) + 1)),
    )
    return sparse.csr_array(entries, shape=(len(states), len(marginals) * width))


def states_at(pmfs: Array, which: Array | int, uniforms: Array) -> Array:
    """Turn uniforms, a row per particle, into states by the inverse CDFs of the components that ``which`` names."""
    states, total = np.zeros(uniforms.shape, np.int8), np.cumsum(pmfs, axis=2)
    for cdf in np.moveaxis(total[..., :-1] / total[..., -1:], 2, 0):
        states += uniforms >= cdf[which]
    return states


def pmf_log_ratios(indicators: sparse.csr_array, pmfs: Array, marginals: CategoricalMarginals) -> Array:
    """Return, per particle and component, the log probability of the states under its PMFs over the prior's."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.maximum(np.where(marginals.probabilities > 0, np.log(pmfs / marginals.probabilities), 0.0), -1e4)
    usual = ratios[:, np.arange(len(marginals)), marginals.likeliest]
    return indicators @ (ratios - usual[..., None]).reshape(len(pmfs), -1).T + usual.sum(axis=1)


def gaussian_log_ratios(z: Array, means: Array, factors: Array | None) -> Array:
    """Return, per particle and Gaussian, its log density over the standard normal's."""
    if factors is None:
        return z @ means.T - half_square(means)
    inverse = np.linalg.inv(factors)
    white = z @ inverse.reshape(-1, z.shape[1]).T - (inverse @ means[..., None]).ravel()
    squares = (white * white) @ np.repeat(np.eye(len(means)), z.shape[1], axis=0)
    return half_square(z)[:, None] - squares / 2 - np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1)


class Part(Protocol):
    """A proposal, or one part of one. It leaves the columns that it does not name as they are in the prior."""

    @property
    def size(self) -> int:
        """The number of components."""

    def log_ratio(self, u: Array) -> Array:
        """Return the log density over the standard normal's."""

    def transform(self, u: Array, rng: np.random.Generator) -> None:
        """Turn standard normal rows into draws, in place."""


@saved("mixture_components")
@dataclass(frozen=True)
class Components:
    """Components that share their subspace. With the defaults, the one component is the prior."""

    weights: Array = field(default_factory=lambda: np.ones(1))
    columns: Array = field(default_factory=lambda: np.zeros(0, int))  #: The continuous ones.
    basis: Array | None = None  #: Orthonormal, a row per continuous column.
    means: Array | None = None
    factors: Array | None = None  #: Lower Cholesky factors; None for the identity.
    rest: float = 1.0  #: The standard deviation outside the subspace.
    marginals: CategoricalMarginals = field(default_factory=CategoricalMarginals)
    pmfs: Array | None = None  #: By component, discrete column and state.

    @property
    def size(self) -> int:
        return len(self.weights)

    def log_ratio(self, u: Array) -> Array:
        """Return the log density over the standard normal's."""
        with np.errstate(divide="ignore"):
            terms = np.zeros((len(u), 1)) + np.log(self.weights)
        outside: Array | float = 0.0
        if self.basis is not None and self.means is not None:
            x = take(u, self.columns)
            terms += gaussian_log_ratios(z := x @ self.basis, self.means, self.factors)
            if self.rest != 1:
                dims = len(self.basis) - self.basis.shape[1]
                outside = (half_square(x) - half_square(z)) * (1 - self.rest**-2) - dims * np.log(self.rest)
        if self.pmfs is not None:
            terms += pmf_log_ratios(one_hot(self.marginals.states(u), self.marginals), self.pmfs, self.marginals)
        return log_sum(terms) + outside

    def widened(self, factor: float) -> "Components":
        """Raise every variance within the subspace to at least 1, then multiply the covariances by ``factor``."""
        if self.factors is None:
            return self
        values, vectors = np.linalg.eigh(self.factors @ self.factors.mT)
        covariance = (vectors * np.maximum(values, 1)[:, None, :]) @ vectors.mT
        return replace(self, factors=np.linalg.cholesky(factor * covariance))

    def compact(self) -> "Components":
        """Leave out the discrete columns in which every component follows the prior."""
        if self.pmfs is None:
            return self
        differs = (np.abs(self.pmfs - self.marginals.probabilities) > 1e-6 * self.marginals.probabilities).any(
            axis=(0, 2)
        )
        return replace(
            self, marginals=self.marginals.only(differs), pmfs=self.pmfs[:, differs] if differs.any() else None
        )

    def transform(self, u: Array, rng: np.random.Generator) -> None:
        """Turn standard normal rows into draws, in place."""
        which = resample(self.weights, len(u), rng)
        if self.basis is not None and self.means is not None:
            x = take(u, self.columns)
            z = x @ self.basis
            new = self.means[which] + (z if self.factors is None else np.einsum("nij,nj->ni", self.factors[which], z))
            if self.rest != 1:
                x *= self.rest
            x += (new - self.rest * z) @ self.basis.T
            if x is not u:
                u[:, self.columns] = x
        if self.pmfs is not None:
            u[:, self.marginals.columns] = self.marginals.latents(self.states(which, rng), rng)

    def states(self, which: Array, rng: np.random.Generator) -> Array:
        """Draw the discrete columns' states, for each particle from the component that ``which`` names."""
        assert self.pmfs is not None
        return states_at(self.pmfs, which, rng.random((len(which), len(self.marginals))))


@saved("product")
@dataclass(frozen=True)
class Product:
    """Independent factors, each on columns of its own."""

    factors: tuple[Part, ...]

    @property
    def size(self) -> int:
        return max((factor.size for factor in self.factors), default=1)

    def log_ratio(self, u: Array) -> Array:
        return sum((factor.log_ratio(u) for factor in self.factors), np.zeros(len(u)))

    def transform(self, u: Array, rng: np.random.Generator) -> None:
        for factor in self.factors:
            factor.transform(u, rng)


@saved("mixture")
@dataclass(frozen=True)
class Mixture:
    """A proposal: parts, with their shares. With the defaults it is the prior."""

    parts: tuple[Any, ...] = (Components(),)  #: Each is a ``Part``.
    shares: Array = field(default_factory=lambda: np.ones(1))

    @cached_property
    def size(self) -> int:
        """The number of components."""
        return sum(part.size for part in self.parts)

    def part_log_ratios(self, u: Array) -> Array:
        """Return each part's log density over the standard normal's, a column each."""
        return np.column_stack([part.log_ratio(u) for part in self.parts])

    def log_ratio(self, u: Array) -> Array:
        """Return the log density over the standard normal's."""
        return log_sum(self.part_log_ratios(u) + np.log(self.shares))

    def draw(self, count: int, dim: int, rng: np.random.Generator) -> Array:
        """Return draws, a row each."""
        self.transform(u := rng.standard_normal((count, dim)), rng)
        return u

    def transform(self, u: Array, rng: np.random.Generator) -> None:
        """Turn standard normal rows into draws. Parts get their rows by systematic resampling, for less variance."""
        ends = np.searchsorted(resample(self.shares, len(u), rng), np.arange(len(self.parts) + 1))
        for part, first, last in zip(self.parts, ends, ends[1:], strict=False):
            if last > first:
                part.transform(u[first:last], rng)

    def draw_states(self, count: int, rng: np.random.Generator) -> Array:
        """Draw only the states. Every part must have PMFs for all the discrete columns."""
        counts = np.bincount(resample(self.shares, count, rng), minlength=len(self.parts))
        drawn = zip(self.parts, counts.tolist(), strict=True)
        return np.concatenate([part.states(resample(part.weights, n, rng), rng) for part, n in drawn if n])

    def state_log_ratios(self, indicators: sparse.csr_array, marginals: CategoricalMarginals) -> Array:
        """Return each part's log density over the prior's. Every part must have PMFs for all the discrete columns."""
        parts = [(p.pmfs, p.weights) for p in self.parts if p.pmfs is not None]
        return np.column_stack([log_sum(pmf_log_ratios(indicators, pmfs, marginals) + np.log(w)) for pmfs, w in parts])

    def state_log_ratio(self, indicators: sparse.csr_array, marginals: CategoricalMarginals) -> Array:
        """Return ``log_ratio`` from the indicators of states alone."""
        return log_sum(self.state_log_ratios(indicators, marginals) + np.log(self.shares))
