"""The posterior of a Gaussian process, for one or more outputs that share its covariance up to a scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pymc_rare.arrays import Array
from pymc_rare.surrogates.covariance import Covariance
from pymc_rare.surrogates.transforms import InputMap
from pymc_rare.tags import saved

#: Predictions are made in chunks of about this many covariances, which stay in the processor's cache.
CHUNK_NUMBERS = 40_000


def cholesky(matrix: Array) -> Array:
    """Return the lower factor, with as little added to the diagonal as rounding demands."""
    for jitter in (0, *10.0 ** np.arange(-14, -2, 2)):
        try:
            return linalg.cholesky(matrix + np.diag(jitter * matrix.diagonal()), lower=True, check_finite=False)
        except linalg.LinAlgError:
            continue
    raise FloatingPointError("The covariance of the surrogate is not positive definite.")


@saved("gaussian_process")
@dataclass(frozen=True)
class GaussianProcess:
    """Conditioned on ``values`` at the inputs ``x``, with a column for each output."""

    input_map: InputMap
    powers: Array
    covariance: Covariance
    x: Array
    values: Array
    noise: Array  #: The variance of each value's own noise, beyond the covariance's.
    mean: Array  #: By output, before any data.
    scale: Array  #: By output, the factor on all standard deviations.

    @cached_property
    def _t(self) -> Array:
        return self.input_map(self.x, self.powers)

    @cached_property
    def _inverse_factor(self) -> Array:
        factor = cholesky(self.covariance(self._t, self._t) + np.diag(self.noise + self.covariance.noise))
        return linalg.solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)

    @cached_property
    def _weights(self) -> Array:
        return self._inverse_factor.T @ (self._inverse_factor @ (self.values - self.mean))

    def _chunks(self, x: Array) -> list[Array]:
        return np.array_split(self.input_map(x, self.powers), 1 + len(x) * len(self.x) // CHUNK_NUMBERS)

    def predicted_mean(self, x: Array) -> Array:
        covariance, trend = self.covariance, self.covariance.trends(self._t).T @ self._weights
        local = covariance.local * self._weights
        parts = [covariance.correlation(t, self._t) @ local + covariance.trends(t) @ trend for t in self._chunks(x)]
        return self.mean + np.concatenate(parts)

    def predicted(self, x: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation, which includes the noise."""
        means, variances = [], []
        for t in self._chunks(x):
            between = self.covariance(t, self._t)
            explained = between @ self._inverse_factor.T
            means.append(between @ self._weights)
            variances.append(self.covariance.variance(t) - np.einsum("ij,ij->i", explained, explained))
        variance = np.maximum(np.concatenate(variances), 0) + self.covariance.noise
        return self.mean + np.concatenate(means), np.sqrt(variance)[:, None] * self.scale

    def correlation(self, x: Array) -> Array:
        """Return the posterior correlation between rows."""
        t = self.input_map(x, self.powers)
        explained = self.covariance(t, self._t) @ self._inverse_factor.T
        covariance = self.covariance(t, t) - explained @ explained.T
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0) + self.covariance.noise)
        deviation = np.sqrt(covariance.diagonal())
        return np.clip(covariance / deviation / deviation[:, None], -1, 1)
