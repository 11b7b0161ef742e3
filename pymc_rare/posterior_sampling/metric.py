"""Linear coordinates in which Hamiltonian moves mix well (Seyboldt, Carlson and Carpenter, 2026).

If C is the covariance of some draws and G that of the log density's gradient at them, the Gaussian nearest in Fisher
divergence has the covariance Σ with Σ G Σ = C. For a Gaussian posterior that is exact, with no sampling noise. It is
kept as a diagonal and a few directions, so that it serves thousands of columns.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.tags import saved

#: A direction is kept if its variance differs from the diagonal's by more than this factor.
NOTABLE = 1.5


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-30) ** exponent @ vectors.T


@saved("metric")
@dataclass(frozen=True)
class Metric:
    """The map x = centre + scale × S v, where S stretches some orthonormal directions."""

    centre: Array
    scale: Array
    directions: Array  #: A column each.
    stretch: Array

    @classmethod
    def of_draws(cls, x: Array) -> Self:
        """Fit without gradients. Eigenvalues in the Marchenko-Pastur range are what independent columns would give."""
        centre, scale = x.mean(axis=0), np.maximum(x.std(axis=0), 1e-12)
        _, widths, directions = np.linalg.svd((x - centre) / scale / np.sqrt(len(x)), full_matrices=False)
        kept = np.abs(widths - 1) > np.sqrt(2 * x.shape[1] / len(x))
        return cls(centre, scale, directions[kept].T, np.maximum(widths[kept], 1e-6))

    @classmethod
    def of_gradients(cls, x: Array, gradient: Array) -> Self:
        """Fit to draws and the gradients of the log density there."""
        (count, dim), centre = x.shape, x.mean(axis=0)
        x, gradient = x - centre, gradient - gradient.mean(axis=0)
        scale = np.sqrt(np.maximum(x.std(axis=0), 1e-12) / np.maximum(gradient.std(axis=0), 1e-12))
        x, gradient, basis = x / scale, gradient * scale, np.eye(dim) if dim <= 2 * count else None
        if basis is None:
            basis = np.linalg.qr(np.concatenate([x, gradient]).T).Q
            x, gradient = x @ basis, gradient @ basis
        # Where the draws are too few to span all directions, those that they hardly touch stay as they are.
        ridge = np.eye(x.shape[1]) * (1e-9 + 0.5 * (dim / count) * min(1.0, dim / count) ** 8)
        root = _power(gradient.T @ gradient / count + ridge, 0.5)
        half = np.linalg.solve(root, _power(root @ (x.T @ x / count + ridge) @ root, 0.5))
        variances, directions = np.linalg.eigh(np.linalg.solve(root, half.T))
        kept = (variances > NOTABLE) | (variances < 1 / NOTABLE)
        return cls(centre, scale, basis @ directions[:, kept], np.sqrt(np.maximum(variances[kept], 1e-16)))

    def _stretched(self, v: Array, factor: Array) -> Array:
        return v + (v @ self.directions * (factor - 1)) @ self.directions.T if len(factor) else v

    def position(self, v: Array) -> Array:
        """Map points from v to x."""
        return self.centre + self.scale * self._stretched(v, self.stretch)

    def whiten(self, x: Array) -> Array:
        """Map points from x to v."""
        return self._stretched((x - self.centre) / self.scale, 1 / self.stretch)

    def pull(self, gradient: Array) -> Array:
        """Turn gradients in x into gradients in v."""
        return self._stretched(gradient * self.scale, self.stretch)

    def push(self, gradient: Array) -> Array:
        """Turn gradients in v into gradients in x."""
        return self._stretched(gradient, 1 / self.stretch) / self.scale

    def widest(self, x: Array) -> float:
        """Return the greatest standard deviation of these draws in v, along a column or a stretched direction."""
        v = self.whiten(x)
        return max(
            1.0, float(np.hstack([v, v @ self.directions]).std(axis=0).max() - np.sqrt(np.log(x.shape[1]) / len(x)))
        )

    def centred(self, x: Array, gradient: Array | None) -> Self:
        """Move the centre to these draws. Their gradients cancel the noise of their mean, for a Gaussian exactly."""
        if gradient is None:
            return replace(self, centre=x.mean(axis=0))
        # Far from a Gaussian the gradients add noise instead, so they get the weight that leaves least.
        v, force = self.whiten(x), np.nan_to_num(self.pull(gradient), posinf=0, neginf=0)
        weight = np.clip(-((v - v.mean(axis=0)) * force).sum() / max((force**2).sum(), 1e-300), 0, 1)
        return replace(self, centre=self.position((v + weight * force).mean(axis=0)))
