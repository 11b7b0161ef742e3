"""A proposal with a component at each design point (Au and Beck, 2001).

Component j is the standard normal, except along the normal αⱼ, where z = αⱼ · u has its own mean and spread. Weighted
by Φ(-βⱼ), such a mixture has a bounded relative error on a union of half-spaces, however many (Owen et al., 2019).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from pymc_rare.arrays import Array, log_sum, normalised, resample
from pymc_rare.importance_sampling.mixture import take
from pymc_rare.tags import saved

#: Design points less likely than this, as a share of the likeliest, get no component.
NEGLIGIBLE = 1e-6


@saved("half_spaces")
@dataclass(frozen=True)
class HalfSpaces:
    """A ``Part`` whose components each differ from the prior in one direction."""

    columns: Array
    normals: Array
    weights: Array
    means: Array
    sds: Array

    @classmethod
    def at(cls, columns: Array, normals: Array, beta: Array, log_mass: Array, close: bool) -> Self:
        """Put components at design points, whose first-order probabilities are ``log_mass``.

        If ``close``, each has about the mean and spread of the normal's tail beyond β, which suits a flat limit state.
        Otherwise it keeps a spread of 1, and lesser points get more than their share, which suits a curved one.
        """
        keep = log_mass > log_mass.max() + np.log(NEGLIGIBLE)
        normals, beta, log_mass = np.where(np.abs(normals[keep]) < 1e-5, 0, normals[keep]), beta[keep], log_mass[keep]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        if not close:
            return cls(columns, normals, normalised(0.8 * log_mass), beta + 0.15, np.ones(len(beta)))
        excess = 1 / np.maximum(beta + 0.5, 1)
        return cls(columns, normals, normalised(log_mass), beta + excess, 1.2 * excess)

    @property
    def size(self) -> int:
        return len(self.weights)

    @cached_property
    def _matrix(self) -> Any:
        is_sparse = np.count_nonzero(self.normals) < 0.05 * self.normals.size
        return sparse.csr_array(self.normals) if is_sparse else self.normals

    def log_ratio(self, u: Array) -> Array:
        precision = self.sds**-2.0
        constant = np.log(self.weights / self.sds) - precision * self.means**2 / 2
        found = []
        for x in np.array_split(take(u, self.columns), 1 + len(u) * self.size // 200_000):
            z = (self._matrix @ x.T).T
            found.append(log_sum(z * ((1 - precision) / 2 * z + precision * self.means) + constant))
        return np.concatenate(found)

    def transform(self, u: Array, rng: np.random.Generator) -> None:
        which = resample(self.weights, len(u), rng)
        normals = self.normals[which]
        z = np.einsum("ij,ij->i", take(u, self.columns), normals)
        u[:, self.columns] += (self.means[which] + (self.sds[which] - 1) * z)[:, None] * normals
