"""A proposal within a polytope, by sequential truncation: the GHK simulator (Geweke, 1991).

Coordinates are drawn one after another. Each condition bounds the last coordinate that it involves, given those before,
so every draw meets all conditions. Plain GHK would wander to where later conditions are hard to meet. Here each
coordinate is drawn from the Gaussian in which those conditions stand as their factors from expectation propagation.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pymc_rare.arrays import Array, half_square, normal_between, normal_mass
from pymc_rare.importance_sampling.mixture import take
from pymc_rare.tags import saved


@saved("sequential_truncation")
@dataclass(frozen=True)
class SequentialTruncation:
    """A ``Part`` in the coordinates z = u[columns] @ basis, confined to ``normals @ z <= limits``."""

    columns: Array
    basis: Array
    normals: Array
    limits: Array
    slopes: Array  #: Before truncation, coordinate k has the mean ``means[k] + slopes[k] @ z``, from those before it.
    means: Array
    sds: Array

    size = 1

    @classmethod
    def of(cls, columns: Array, basis: Array, normals: Array, limits: Array, precisions: Array, shifts: Array) -> Self:
        """Find each coordinate's law, by eliminating the later ones from the last to the first."""
        rank, last = basis.shape[1], _last_coordinate(normals)
        precision, shift, slopes, means, sds = (
            np.eye(rank),
            np.zeros(rank),
            np.zeros((rank, rank)),
            *np.zeros((2, rank)),
        )
        for k in reversed(range(rank)):
            slopes[k, :k], means[k], sds[k] = (
                -precision[k, :k] / precision[k, k],
                shift[k] / precision[k, k],
                precision[k, k] ** -0.5,
            )
            own = normals[last == k, : k + 1]
            precision, shift = precision + (own.T * precisions[last == k]) @ own, shift + shifts[last == k] @ own
            ratio = precision[k, :k] / precision[k, k]
            precision, shift = precision[:k, :k] - np.outer(ratio, precision[k, :k]), shift[:k] - ratio * shift[k]
        return cls(columns, basis, normals, limits, slopes, means, sds)

    @cached_property
    def _last(self) -> Array:
        return _last_coordinate(self.normals)

    def _law(self, z: Array, k: int) -> tuple[Array, Array, Array]:
        """Return the mean of coordinate k, and its standardised bounds. Bounds that leave no room are dropped."""
        mean, own = self.means[k] + z[:, :k] @ self.slopes[k, :k], self.normals[self._last == k]
        bounds = ((self.limits[self._last == k] - z[:, :k] @ own[:, :k].T) / own[:, k] - mean[:, None]) / self.sds[k]
        lower, upper = (
            bounds[:, own[:, k] < 0].max(axis=1, initial=-np.inf),
            bounds[:, own[:, k] > 0].min(axis=1, initial=np.inf),
        )
        has_room = (upper - lower > 1e-9) & (lower < 30) & (upper > -30)
        return mean, np.where(has_room, lower, -np.inf), np.where(has_room, upper, np.inf)

    def log_ratio(self, u: Array) -> Array:
        z = np.asfortranarray(take(u, self.columns) @ self.basis)
        total = half_square(z) - np.log(self.sds).sum()
        for k in range(len(self.sds)):
            mean, lower, upper = self._law(z, k)
            x = (z[:, k] - mean) / self.sds[k]
            inside = (lower - 1e-9 <= x) & (x <= upper + 1e-9)
            total += np.where(inside, -(x**2) / 2 - np.log(normal_mass(lower, upper)), -np.inf)
        return total

    def transform(self, u: Array, rng: np.random.Generator) -> None:
        before = take(u, self.columns) @ self.basis
        z = before.copy(order="F")
        for k in range(len(self.sds)):
            mean, lower, upper = self._law(z, k)
            z[:, k] = mean + self.sds[k] * normal_between(z[:, k], lower, upper)
        u[:, self.columns] += (z - before) @ self.basis.T


def _last_coordinate(normals: Array) -> Array:
    return normals.shape[1] - 1 - (np.abs(normals[:, ::-1]) > 1e-6).argmax(axis=1)
