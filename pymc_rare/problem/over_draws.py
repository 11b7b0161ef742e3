"""A problem whose informed columns are picked from weighted draws of the posterior, so that it has no data.

Its columns are the problem's noise, and one more that picks the draw: each draw has an interval of that normal, as
likely as its weight. The draws are in the order of their chance of failing, so the margin falls fairly smoothly along
that column, and any method for models without data can tell which draws matter.
"""

from dataclasses import replace

import numpy as np

from pymc_rare.arrays import Array, normal_score
from pymc_rare.problem.base import BranchScaling, Evaluation, Problem
from pymc_rare.problem.strata import Stratum


class OverDraws(Problem):
    """``x`` holds the draws' informed columns, and ``order`` their rows from the safest to the least safe."""

    def __init__(self, whole: Problem, x: Array, weight: Array, order: Array) -> None:
        self.whole, self._x, self.weight, self._order = whole, x, weight, order
        weight = weight[order]
        self._steps = normal_score(np.cumsum(weight)[:-1], np.cumsum(weight[::-1])[-2::-1])
        self.noise = noise = whole.noise
        self.dim, self.informed, self.work = len(noise) + 1, np.zeros(0, int), whole.work - whole.weight_work
        self._is_noise = np.isin(whole.discrete, noise)
        self.discrete = np.searchsorted(noise, whole.discrete[self._is_noise])
        marginals = whole.marginals.only(np.isin(whole.marginals.columns, noise))
        self.marginals = replace(marginals, columns=np.searchsorted(noise, marginals.columns))
        self.variables = [np.searchsorted(noise, own) for own in whole.variables if np.isin(own, noise).all()]
        self.variables.append(np.array(len(noise)))
        self.branches, self.smoothed, self.most_calls = whole.branches, whole.smoothed, whole.most_calls
        self.opaque, self.costly = whole.opaque, whole.costly
        self._given: dict[bytes, OverDraws] = {}

    def rows(self, u: Array) -> Array:
        """Return the draw that each particle picks."""
        return self._order[np.searchsorted(self._steps, u[:, -1])]

    def expanded(self, u: Array) -> Array:
        """Return particles in the columns of the whole problem."""
        return self.whole.joined(self._x[self.rows(u)], u[:, :-1])

    def given(self, stratum: Stratum | None) -> Problem:
        if stratum is None:
            return self
        if (key := stratum.latents.tobytes()) not in self._given:
            whole = self.whole.given(replace(stratum, columns=self.noise[stratum.columns]))
            self._given[key] = OverDraws(whole, self._x, self.weight, self._order)
        return self._given[key]

    def evaluate(self, u: Array, scaling: BranchScaling | None, cache: dict[bytes, Array]) -> Evaluation:
        return self.whole.evaluate(self.expanded(u), scaling, cache)

    def evaluate_margin(self, u: Array, cache: dict[bytes, Array]) -> Evaluation:
        return self.whole.evaluate_margin(self.expanded(u), cache)

    def evaluate_where_defined(self, u: Array, cache: dict[bytes, Array]) -> Evaluation:
        return self.whole.evaluate_where_defined(self.expanded(u), cache)

    def log_weight(self, u: Array, cache: dict[bytes, Array]) -> Array:
        return np.zeros(len(u))

    def gaps(self, u: Array, cache: dict[bytes, Array]) -> tuple[Array, int]:
        return self.whole.gaps(self.expanded(u), cache)

    def gaps_from(self, u: Array, kept: Array) -> Array:
        return self.whole.gaps_from(self.expanded(u), kept)

    def union_size(self, of_failure: bool = True) -> int:
        return self.whole.union_size(of_failure)

    def union_gaps(self, u: Array, cache: dict[bytes, Array], of_failure: bool = True) -> tuple[Array, int]:
        return self.whole.union_gaps(self.expanded(u), cache, of_failure)

    def states(self, u: Array) -> Array:
        return self.whole.states(self.expanded(u))[:, self._is_noise]

    def compact_states(self, u: Array) -> Array:
        return self.whole.compact_states(self.expanded(u))[:, self._is_noise]

    @property
    def differentiable(self) -> bool:
        return self.whole.differentiable

    def gradient(self, u: Array, branch: Array | None = None) -> tuple[Array, Array]:
        return self._in_noise(*self.whole.gradient(self.expanded(u), branch))

    def union_gradient(self, u: Array, branch: Array) -> tuple[Array, Array]:
        return self._in_noise(*self.whole.union_gradient(self.expanded(u), branch))

    def _in_noise(self, value: Array, slope: Array) -> tuple[Array, Array]:
        return value, np.column_stack([slope[:, self.noise], np.zeros(len(slope))])
