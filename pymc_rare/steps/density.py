"""A model's density at one point of ``pm.sample``, seen as a ``Problem``."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_rare.arrays import Array, half_square
from pymc_rare.problem.base import BranchScaling, Evaluation, Problem
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.problem.whitening import WARP

Point = dict[str, Array]


@dataclass(frozen=True)
class Reference:
    """The map from standard normals to unconstrained values, a column each. See ``Whitening`` for its sinh."""

    centre: Array
    width: Array
    normal: Array  #: Columns whose law is known to be normal, which need no warp.

    @property
    def _rate(self) -> Array:
        return np.where(self.normal, 1e-8, np.sqrt(WARP / np.sqrt(max(1, int(np.count_nonzero(~self.normal))))))

    def from_normal(self, v: Array) -> Array:
        return self.centre + self.width * np.sinh(self._rate * v) / self._rate

    def to_normal(self, x: Array) -> Array:
        return np.arcsinh(self._rate * (x - self.centre) / self.width) / self._rate

    def log_slope(self, v: Array) -> Array:
        return np.log(np.cosh(self._rate * v))

    def refitted(self, draws: Array) -> "Reference":
        """Adopt a window's mean and spread where it has mixed well enough to show that they differ."""
        mean, variance = draws.mean(axis=0), draws.var(axis=0) + 1e-300
        effective = len(draws) * np.minimum(1, (np.diff(draws, axis=0) ** 2).mean(axis=0) / (4 * variance))
        shift = (mean - self.centre) ** 2 / variance + np.log(variance / self.width**2) ** 2 / 2
        many = np.log(len(mean))  # Among many columns some look changed by chance.
        adopt = (effective > 6 + 2 * many) & (effective * shift > 12 + 8 * many)
        return replace(
            self,
            centre=np.where(adopt, mean, self.centre),
            width=np.where(adopt, np.sqrt(variance), self.width),
            normal=self.normal & ~adopt,
        )


class Density(Problem):
    """Every state is inside the level, and the log weight makes the law the model's, given the other variables."""

    def __init__(
        self,
        logp: Callable[[Point], float],
        point: Point,
        names: list[str],
        reference: Reference,
        marginals: CategoricalMarginals,
    ) -> None:
        self.logp, self.point, self.names, self.reference, self.marginals = logp, point, names, reference, marginals
        self.dim = len(reference.centre)
        self.informed, self.discrete = np.arange(self.dim), marginals.columns

    def flat(self) -> Array:
        return np.concatenate([np.ravel(self.point[name]) for name in self.names]).astype(float)

    def position(self, rng: np.random.Generator) -> Array:
        """Return the present point as one particle."""
        x = self.flat()[None]
        u = self.reference.to_normal(x)
        u[:, self.discrete] = self.marginals.latents(x[:, self.discrete].astype(int), rng)
        return u

    def at(self, u: Array) -> Point:
        x = self.reference.from_normal(u)
        x[self.discrete] = self.marginals.states(u[None])[0]
        point, start = dict(self.point), 0
        for name in self.names:
            old = np.asarray(point[name])
            point[name] = x[start : start + old.size].reshape(old.shape).astype(old.dtype)
            start += old.size
        return point

    def log_weight(self, u: Array, cache: dict[bytes, Array]) -> Array:
        continuous = u.copy()
        continuous[:, self.discrete] = 0
        chances = self.marginals.probabilities[np.arange(len(self.marginals)), self.marginals.states(u)]
        with np.errstate(over="ignore", invalid="ignore"):
            logp = np.array([self.logp(self.at(row)) for row in u], dtype=float)
            weight = logp + half_square(continuous) + self.reference.log_slope(continuous).sum(axis=1)
        return np.where(np.isnan(weight), -np.inf, weight - np.log(chances).sum(axis=1))

    def evaluate(self, u: Array, scaling: BranchScaling | None, cache: dict[bytes, Array]) -> Evaluation:
        return Evaluation(np.zeros(len(u)), np.zeros(len(u)), np.zeros((len(u), 0)), 0)
