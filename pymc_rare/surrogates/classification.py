"""Where a black box answers: a Gaussian process of each call's signed distance from the edge of that region.

The usual approximations of probit classification stay unsure even at the calls themselves, which a simulator without
chance does not warrant.
"""

import numpy as np
from scipy import spatial

from pymc_rare.arrays import Array
from pymc_rare.surrogates.covariance import Covariance
from pymc_rare.surrogates.gaussian_process import GaussianProcess
from pymc_rare.surrogates.transforms import InputMap

#: The relative error of such a distance, and that of the edge's place within the narrowest gap between unlike calls.
DISTANCE_ERROR = 0.25


def classified(input_map: InputMap, x: Array, answered: Array) -> GaussianProcess:
    """Return a process that is positive where the box answers."""
    t, inputs = input_map(x), x.shape[1]
    apart = np.where(answered[:, None] != answered, spatial.distance.cdist(t, t), np.inf) / np.sqrt(inputs)
    gap = apart.min(axis=1)
    # The edge is taken to lie halfway across the gap of the nearest unlike call.
    distance = np.where(answered, 1, -1) * (gap - gap[apart.argmin(axis=1)] / 2)
    edge = (DISTANCE_ERROR * gap.min()) ** 2 + 1e-9
    covariance = Covariance(np.full(inputs, 2 * np.sqrt(inputs)), 0.1, 0.3, edge, np.zeros((inputs, 0)))
    powers, noise = np.zeros(len(input_map.positive)), (DISTANCE_ERROR * distance) ** 2
    return GaussianProcess(input_map, powers, covariance, x, distance[:, None], noise, np.zeros(1), np.ones(1))
