"""The prior covariance of a surrogate: constant, linear and squared trends, a local term, and noise.

The local term mixes Matérn 5/2, which bears kinks, with the squared exponential, which learns a smooth function faster.
Its distance has a length for each input, and a few oblique directions, along which a ridge such as a resonance varies.
"""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.tags import saved

#: The variance of the constant. All variances are relative to that of the linear trend.
CONSTANT = 10.0
SMOOTH_RATE = 0.125


def scaled_distances(a: Array, b: Array) -> Array:
    """Return √5 times the distance between each row of a and each of b."""
    squares = a @ (-10 * b.T)
    squares += 5 * (a * a).sum(axis=1)[:, None]
    squares += 5 * (b * b).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def local_terms(r: Array) -> tuple[Array, Array]:
    """Return Matérn 5/2 and the squared exponential that is nearest to it, at such distances."""
    rough, squares = np.exp(-r), r * r
    rough *= squares / 3 + r + 1
    squares *= -SMOOTH_RATE
    return rough, np.exp(squares, out=squares)


@saved("surrogate_covariance")
@dataclass(frozen=True)
class Covariance:
    """A function of standardised inputs."""

    lengths: Array
    squared: float
    local: float  #: The variance of the local term.
    noise: float
    directions: Array  #: A column for each.
    rough: float = 1.0  #: The share of Matérn 5/2 in the local term.

    def trends(self, t: Array) -> Array:
        """Return features whose inner products are the trends' covariance."""
        root = np.sqrt(t.shape[1])
        return np.column_stack(
            [np.full(len(t), np.sqrt(CONSTANT)), t / root, np.sqrt(self.squared) / root * (t * t - 1)]
        )

    def stretched(self, t: Array) -> Array:
        """Return coordinates in which the local term's distance is Euclidean."""
        return np.hstack([t / self.lengths, t @ self.directions])

    def correlation(self, a: Array, b: Array) -> Array:
        rough, smooth = local_terms(scaled_distances(self.stretched(a), self.stretched(b)))
        rough -= smooth
        rough *= self.rough
        rough += smooth
        return rough

    def __call__(self, a: Array, b: Array) -> Array:
        """Return the covariance of each row of a with each of b, without the noise."""
        value = self.correlation(a, b)
        value *= self.local
        value += self.trends(a) @ self.trends(b).T
        return value

    def variance(self, t: Array) -> Array:
        return (self.trends(t) ** 2).sum(axis=1) + self.local
