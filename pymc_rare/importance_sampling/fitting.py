"""Fit a mixture to weighted particles, by expectation-maximisation (EM) with a prior (Chan, 2024, section 6.4).

EM alternates between sharing each particle's weight among the components, in proportion to their densities there, and
setting each component to the weighted moments and state counts of its share. It starts from k-means++ centres and
runs a fixed number of rounds. In many dimensions Gaussians are fitted only within a subspace, since the noise in
hundreds of means would collapse the importance weights.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from pymc_rare.arrays import Array, effective_size, half_square, log_sum
from pymc_rare.importance_sampling.mixture import Components, gaussian_log_ratios, one_hot, pmf_log_ratios, take
from pymc_rare.problem.marginals import CategoricalMarginals

#: From each component's weighted counts of states, on the scale of the effective sample size, to its PMFs.
PmfRule = Callable[[Array], Array]
#: Up to this many continuous columns are fitted whole; of more, a subspace of at most this many directions.
FULL_RANK = 10
#: No direction of a fitted Gaussian is narrower than this.
NARROWEST = 0.1


def _extended(basis: Array, rows: Array, noise: float) -> Array:
    """Add the directions in which the rows' sum of squares is more than noise gives (Marchenko and Pastur)."""
    spare, rows = min(FULL_RANK - 1 - basis.shape[1], len(rows) - 1), rows - rows @ basis @ basis.T
    if spare < 1 or (rows**2).sum() <= noise:
        return basis
    _, strength, directions = svds(rows, spare, tol=0.01, rng=0)
    directions = directions[strength**2 > noise]
    # Where a few columns hold much of a direction, the others hold only noise.
    few = directions * (np.abs(directions) > 4.5 * np.median(np.abs(directions), axis=1, keepdims=True))
    directions = np.where((few**2).sum(axis=1, keepdims=True) > 0.3, few, directions)
    return np.linalg.qr(np.column_stack([basis, directions.T]))[0]


def subspace(x: Array, weight: Array, gradients: Array | None, ess: float, by_second_moment: bool = False) -> Array:
    """Return orthonormal directions in which failure differs from the prior.

    They come from the gradients if there are any, and from as much of the particles' mean as stands out from noise.
    Modes can cancel in the mean, so ``by_second_moment`` adds directions in which the second moment stands out.
    """
    dim = x.shape[1]
    if dim <= FULL_RANK:
        return np.eye(dim)
    basis = np.zeros((dim, 0))
    mean, noise = weight @ x, 1 / effective_size(weight)
    if gradients is not None and len(gradients):
        unit = gradients / np.linalg.norm(gradients, axis=1)[:, None]
        _, strength, directions = np.linalg.svd(unit, full_matrices=False)
        basis = directions[: min(FULL_RANK - 1, int((strength > 0.03 * strength[0]).sum()))].T
    if by_second_moment:
        basis = _extended(basis, x * np.sqrt(weight)[:, None], 1.3 * (1 + np.sqrt(dim / ess)) ** 2)
    # In many dimensions most of the remaining mean is noise. If it is weak, keep only its significant entries.
    rest = mean - basis @ (basis.T @ mean)
    if rest @ rest < 3 * dim * noise:
        rest = (
            np.where(rest**2 > 2 * np.log(dim) * noise, rest, 0)
            if basis.size or rest @ rest < 2 * dim * noise
            else rest
        )
    if not rest.any():
        rest = rest if basis.size else mean
    return np.linalg.qr(np.column_stack([basis, rest]))[0] if rest.any() else basis


def first_shares(points: Array, weight: Array, count: int, rng: np.random.Generator) -> Array:
    """Assign particles to at most this many centres that are far apart, as k-means++ does."""
    distances: list[Array] = []
    chance, nearest = np.sqrt(weight), np.ones(len(points))
    while len(distances) < count and (total := np.cumsum(chance * nearest))[-1] > 0:
        centre = points[np.searchsorted(total, rng.random() * total[-1])]
        distances.append(half_square(points - centre))
        nearest = np.minimum(nearest, distances[-1]) if len(distances) > 1 else distances[0]
    return np.eye(len(distances))[np.argmin(distances, axis=0)]


@dataclass(frozen=True)
class WeightedSample:
    """Weighted particles, as the coordinates that a mixture is fitted to."""

    weight: Array  #: Sums to the effective sample size.
    columns: Array
    basis: Array | None
    z: Array  #: The coordinates within the subspace.
    rest: float  #: The standard deviation outside the subspace.
    marginals: CategoricalMarginals
    indicators: sparse.csr_array

    @classmethod
    def of(
        cls,
        u: Array,
        weight: Array,
        columns: Array,
        gradients: Array | None,
        marginals: CategoricalMarginals,
        effective: float = 0,
        basis: Array | None = None,
    ) -> "WeightedSample":
        """Project particles on their subspace. ``effective`` is their ESS, if the weights alone overstate it."""
        weight, z, rest = weight / weight.sum(), np.zeros((len(u), 0)), 1.0
        effective = effective or effective_size(weight)
        if len(columns):
            x = take(u, columns)
            z = x @ (basis := subspace(x, weight, gradients, effective) if basis is None else basis)
            if outside := len(columns) - z.shape[1]:
                # A few particles can lie wholly within a subspace that was fitted to them.
                variance = max(2 * weight @ (half_square(x) - half_square(z)) / outside, NARROWEST**2)
                rest = np.sqrt(variance) if (variance - 1) ** 2 * outside * effective > 2 * 9 else 1.0
        return cls(
            weight * effective, columns, basis, z, float(rest), marginals, one_hot(marginals.states(u), marginals)
        )

    @classmethod
    def of_states(
        cls, indicators: sparse.csr_array, weight: Array, marginals: CategoricalMarginals
    ) -> "WeightedSample":
        """Make a sample of discrete states alone."""
        weight = weight / weight.sum() * effective_size(weight)
        return cls(weight, np.zeros(0, int), None, np.zeros((len(weight), 0)), 1.0, marginals, indicators)

    def counts(self, share: Array) -> Array:
        """Return the weighted counts of every state, given each particle's weight in each component."""
        counts = (self.indicators.T @ share).T.reshape(share.shape[1], *self.marginals.probabilities.shape)
        usual = share.sum(axis=0)[:, None] - counts.sum(axis=2)
        counts[:, np.arange(len(self.marginals)), self.marginals.likeliest] = np.maximum(usual, 0)
        return counts

    def _first_shares(self, count: int, base: Array, rng: np.random.Generator) -> Array:
        """Return ``first_shares`` for the coordinates and the telling states."""
        points = self.z
        if len(self.marginals):
            # Only states that failure makes commoner can tell its modes apart.
            seen = self.counts(self.weight[:, None])[0].ravel()
            expected = base.ravel() * self.weight.sum()
            excess = np.log(np.maximum(seen, 1e-300) / np.maximum(expected, 1e-300)) * (
                seen > expected + 2 * np.sqrt(expected)
            )
            telling = np.flatnonzero(excess * self.indicators.sum(axis=0) > 0)
            points = np.column_stack(
                [points, self.indicators[:, telling].toarray() * np.sqrt(np.minimum(excess[telling], 4))]
            )
        return first_shares(points, self.weight, count, rng)

    def fit(
        self, count: int, rule: PmfRule, base: Array, rounds: int, rng: np.random.Generator
    ) -> tuple[Components, float]:
        """Return a mixture of at most ``count`` components, and its weighted log likelihood over the prior's."""
        share, rank = self._first_shares(count, base, rng), self.z.shape[1]
        means = factors = pmfs = None
        outer = (self.z[:, :, None] * self.z[:, None, :]).reshape(len(self.z), rank * rank)
        for _ in range(rounds if share.shape[1] > 1 else 1):
            share = share * self.weight[:, None]
            mass = share.sum(axis=0)
            share, mass = share[:, mass > 1e-4 * mass.max()], mass[mass > 1e-4 * mass.max()]
            terms = np.zeros(share.shape) + np.log(mass / mass.sum())
            if rank:
                means = share.T @ self.z / mass[:, None]
                scatter = (share.T @ outer).reshape(-1, rank, rank)
                scatter -= mass[:, None, None] * means[:, :, None] * means[:, None, :]
                # The prior is worth a particle per dimension.
                covariance = (scatter + rank * np.eye(rank)) / (mass + rank)[:, None, None]
                factors = np.linalg.cholesky(covariance + NARROWEST**2 * np.eye(rank))
                terms += gaussian_log_ratios(self.z, means, factors)
            if len(self.marginals):
                pmfs = rule(self.counts(share))
                terms += pmf_log_ratios(self.indicators, pmfs, self.marginals)
            total = log_sum(terms)
            share = np.exp(terms - total[:, None])
        found = Components(mass / mass.sum(), self.columns, self.basis, means, factors, self.rest, self.marginals, pmfs)
        return found, float(self.weight @ total)

    def parameters(self) -> int:
        """Return the free parameters of one component."""
        rank = self.z.shape[1]
        return 1 + rank * (rank + 3) // 2 + int((self.marginals.probabilities > 0).sum()) - len(self.marginals)
