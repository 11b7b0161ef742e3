"""Coordinates in which a sample, such as one from a posterior, is roughly standard normal.

Whitened coordinates v stand for u = mean + L sinh(a v) / a, where L is a Cholesky factor of the sample's covariance.
Kernels and proposals that suit a standard normal then suit the sample.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_rare.arrays import Array, half_square
from pymc_rare.tags import saved

#: The rate a of the sinh is given by a² = WARP / √(number of whitened columns).
WARP = 0.8


@saved("whitening")
@dataclass
class Whitening:
    """The map between v and u, on some of the columns.

    The sinh gives the standard normal heavier than exponential tails. Proposals with lighter tails than their
    target's seldom enter those tails, and the estimate would then be too low with too small an error bar. Its rate a
    falls with the dimension, so that its cost in efficiency stays the same.
    """

    columns: Array
    mean: Array
    factor: Array  #: Lower triangular.

    @classmethod
    def identity(cls, columns: Array) -> "Whitening":
        return cls(columns, np.zeros(len(columns)), np.eye(len(columns)))

    @classmethod
    def fit(cls, columns: Array, x: Array, weight: Array, effective: float) -> "Whitening":
        """Match the weighted mean and covariance of draws whose effective sample size is ``effective``.

        Correlations that sampling noise alone could explain are removed.
        """
        mean = weight @ x
        centred = (x - mean) * np.sqrt(weight)[:, None]
        width = np.maximum(np.sqrt((centred**2).sum(axis=0)), 1e-13 * (1 + np.abs(mean)))
        values, vectors = np.linalg.eigh((centred / width).T @ (centred / width))
        # Eigenvalues within the Marchenko-Pastur range are what independent columns would give.
        noise = np.abs(np.sqrt(np.maximum(values, 0)) - 1) <= np.sqrt(len(mean) / effective)
        if noise.any():
            values[noise] = values[noise].mean()
        root = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 1e-16))).T).R.T
        return cls(columns, mean, width[:, None] * root * np.sign(root.diagonal()))

    @property
    def warp(self) -> float:
        """The rate a of the sinh."""
        return float(np.sqrt(WARP / np.sqrt(max(len(self.columns), 1))))

    def standardised(self, u: Array) -> Array:
        """Return L⁻¹(u - mean), for the whitened columns alone."""
        return linalg.solve_triangular(
            self.factor, (u[:, self.columns] - self.mean).T, lower=True, check_finite=False
        ).T

    def unwhiten(self, v: Array) -> Array:
        """Map particles from v to u."""
        u = v.copy()
        u[:, self.columns] = self.mean + np.sinh(self.warp * v[:, self.columns]) @ (self.factor.T / self.warp)
        return u

    def whiten(self, u: Array) -> Array:
        """Map particles from u to v."""
        v = u.copy()
        v[:, self.columns] = np.arcsinh(self.warp * self.standardised(u)) / self.warp
        return v

    def log_density_ratio(self, v: Array, u: Array) -> Array:
        """Return the log density of v, relative to the standard normal, if its image u is standard normal."""
        inner = v[:, self.columns]
        jacobian = np.log(np.cosh(self.warp * inner)).sum(axis=1) + np.log(self.factor.diagonal()).sum()
        return half_square(inner) - half_square(u[:, self.columns]) + jacobian
