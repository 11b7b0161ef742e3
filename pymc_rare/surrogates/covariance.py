"""The prior covariance of a surrogate: constant, linear and squared trends, Matérn 5/2, and noise."""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.tags import saved

#: The variance of the constant. All variances are relative to that of the linear trend.
CONSTANT = 10.0


def scaled_distances(a: Array, b: Array) -> Array:
    """Return √5 times the distance between each row of a and each of b."""
    squares = a @ (-10 * b.T)
    squares += 5 * (a * a).sum(axis=1)[:, None]
    squares += 5 * (b * b).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def matern(r: Array) -> Array:
    value = r / 3
    value += 1
    value *= r
    value += 1
    value *= np.exp(-r)
    return value


@saved("surrogate_covariance")
@dataclass(frozen=True)
class Covariance:
    """A function of standardised inputs."""

    lengths: Array
    squared: float
    local: float  #: The variance of the Matérn term.
    noise: float

    def trends(self, t: Array) -> Array:
        """Return features whose inner products are the trends' covariance."""
        root = np.sqrt(t.shape[1])
        return np.column_stack(
            [np.full(len(t), np.sqrt(CONSTANT)), t / root, np.sqrt(self.squared) / root * (t * t - 1)]
        )

    def correlation(self, a: Array, b: Array) -> Array:
        return matern(scaled_distances(a / self.lengths, b / self.lengths))

    def __call__(self, a: Array, b: Array) -> Array:
        """Return the covariance of each row of a with each of b, without the noise."""
        value = self.correlation(a, b)
        value *= self.local
        value += self.trends(a) @ self.trends(b).T
        return value

    def variance(self, t: Array) -> Array:
        return (self.trends(t) ** 2).sum(axis=1) + self.local
