"""Where a black box answers: probit classification by expectation propagation (Rasmussen and Williams, 2006, 3.6).

Each call's label becomes a Gaussian observation of a latent function, so the result is an ordinary Gaussian process.
"""

import numpy as np
from scipy import linalg, special

from pymc_rare.arrays import Array
from pymc_rare.surrogates.covariance import Covariance
from pymc_rare.surrogates.gaussian_process import GaussianProcess, cholesky
from pymc_rare.surrogates.transforms import InputMap

#: A simulator answers or not without chance, so the probit's noise is only a small variance that keeps the fit stable.
LABEL_NOISE, DAMPING, SWEEPS = 1e-4, 0.5, 30


def classified(input_map: InputMap, x: Array, answered: Array) -> GaussianProcess:
    """Return a process that is positive where the box answers."""
    covariance, powers = (
        Covariance(np.full(x.shape[1], 2 * np.sqrt(x.shape[1])), 0.1, 0.3, 1e-8, np.zeros((x.shape[1], 0))),
        np.zeros(len(input_map.positive)),
    )
    t, sign = input_map(x, powers), np.where(answered, 1.0, -1.0)
    prior = covariance(t, t)
    precision, shift = np.full(len(x), 1e-6), np.zeros(len(x))  # Of each label's Gaussian.
    for _ in range(SWEEPS):
        explained = linalg.solve_triangular(cholesky(prior + np.diag(1 / precision)), prior, lower=True)
        posterior = prior - explained.T @ explained
        variance = np.maximum(posterior.diagonal(), 1e-12)
        # The cavity is the posterior at a call without that call's own label.
        cavity_variance = 1 / np.maximum(1 / variance - precision, 1e-6)
        cavity_mean = cavity_variance * (posterior @ shift / variance - shift)
        spread = np.sqrt(cavity_variance + LABEL_NOISE)
        z = sign * cavity_mean / spread
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-np.clip(z, -30, 30) / np.sqrt(2))
        mean = cavity_mean + sign * cavity_variance * hazard / spread
        variance = cavity_variance * np.clip(1 - cavity_variance * hazard * (z + hazard) / spread**2, 1e-6, 1)
        precision += DAMPING * (np.maximum(1 / variance - 1 / cavity_variance, 1e-6) - precision)
        shift += DAMPING * (mean / variance - cavity_mean / cavity_variance - shift)
    values = (shift / precision)[:, None]
    return GaussianProcess(input_map, powers, covariance, x, values, 1 / precision, np.zeros(1), np.ones(1))
