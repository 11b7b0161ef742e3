"""The interface between a model and the methods.

A problem is a few batched functions of a matrix ``u`` of independent standard normals, with a row per particle and
a column per normal. The margin g(u) decides failure, the log weight log w(u) holds the data, and the quantity sought is

    P(failure | data) = E[w(u) 1(g(u) <= 0)] / E[w(u)].
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.problem.emulation import Emulation
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.problem.modes import Regions
from pymc_rare.problem.strata import Stratum
from pymc_rare.tags import saved


@dataclass
class Evaluation:
    """The limit state on a batch of particles."""

    margin: Array  #: In the user's units; a particle fails when this is at most zero.
    score: Array  #: Guides the search. It has the margin's sign, and is smooth where that is possible.
    kept: Array  #: Results of costly functions, a row per particle, so that none is computed twice.
    calls: int


@saved("branch_scaling")
@dataclass
class BranchScaling:
    """Puts the branches of a compound event on one scale. ``smc/branch_scaling.py`` has the method."""

    units: Array  #: The typical size of each branch's gap, by which the gap is divided.
    knots: Array  #: Per group of branches, rising values of the divided gap...
    scores: Array  #: ...and the scores that they map to.


@dataclass(frozen=True)
class Branches:
    """The continuous comparisons in a compound event. A branch holds when its gap is at most zero."""

    group: Array  #: For each branch, the group that shares its scaling.
    alternatives: bool  #: Whether the event has an "or" anywhere.
    competing: bool  #: Whether there are several groups, or smoothed discrete parts beside one.


@dataclass(frozen=True)
class PosteriorDraws:
    """Posterior draws to start from, as the range of each informed column in each draw."""

    lower: Array
    upper: Array
    #: Which informed columns have no draws, since their variable has only a density and was added after fitting.
    unplaced: Array = field(default_factory=lambda: np.zeros(0, int))
    is_users: bool = True  #: If not, they are this package's own, and need no check.
    is_sound: bool = False  #: Whether the sampler recorded this model's density, and no divergence.
    may_have_other_data: bool = False  #: Whether nothing shows that the data are still those of the fit.
    is_from_chains: bool = True  #: Whether they came with a sampler's statistics.
    #: Whether they came with the model's data but no such statistics, as those of a variational fit do.
    is_approximation: bool = False
    #: If no density can give more draws: the values of their variables. The one informed column then picks a draw.
    fixed_values: tuple[Array, ...] = ()


def _compact(columns: Array) -> Array | slice:
    """Return rising columns as a slice if they have no gap, which is several times faster to fill."""
    return slice(columns[0], columns[-1] + 1) if len(columns) and np.ptp(columns) < len(columns) else columns


class Problem(ABC):
    """An event, and the data it is conditioned on, as functions of standard normals."""

    dim: int
    informed: Array  #: The columns that ``log_weight`` reads; none if there are no data.
    discrete: Array  #: The columns that act only through the state of a discrete variable.
    marginals: CategoricalMarginals
    variables: list[Array]  #: The columns of each of the model's draws, in its shape.
    work: int = 1  #: Roughly the numbers that one call computes.
    weight_work: int = 0  #: The part of them that the log weight computes.
    branches: Branches | None = None
    posterior_draws: PosteriorDraws | None = None
    smoothed: bool = False  #: Whether the score differs from the margin.
    opaque: bool = False  #: Whether a black box or a solver hides part of the limit state.
    has_opaque_weight: bool = False  #: Whether one hides part of the likelihood.
    costly: bool = False  #: Whether a call may be slow, so that stages should be short.
    default_cov: float = 0.05  #: Where the default method stops, if calls are cheap and the user has set no limit.
    most_calls: int = 1  #: The most calls that one particle can cost.
    emulation: "Emulation[Any] | None" = None  #: If it has a user's black boxes.

    @cached_property
    def noise(self) -> Array:
        """The columns that data do not inform."""
        return np.setdiff1d(np.arange(self.dim), self.informed)

    @property
    def has_fixed_draws(self) -> bool:
        """Whether the user's draws are all that is known of the posterior."""
        return self.posterior_draws is not None and bool(self.posterior_draws.fixed_values)

    def joined(self, x: Array, noise: Array) -> Array:
        """Return whole particles, given their informed columns and their noise."""
        u = np.empty((len(x), self.dim))
        u[:, _compact(self.informed)], u[:, self.noise] = x, noise
        return u

    @abstractmethod
    def evaluate(self, u: Array, scaling: BranchScaling | None, cache: dict[bytes, Array]) -> Evaluation:
        """Evaluate the limit state. ``cache`` holds the results of black boxes, and is updated."""

    def evaluate_margin(self, u: Array, cache: dict[bytes, Array]) -> Evaluation:
        """Evaluate only the margin, and return it as the score too. This costs at most one call per particle."""
        return self.evaluate(u, None, cache)

    def evaluate_where_defined(self, u: Array, cache: dict[bytes, Array]) -> Evaluation:
        """Like ``evaluate_margin``, but the margin is NaN where that would raise an error."""
        return self.evaluate_margin(u, cache)

    @abstractmethod
    def log_weight(self, u: Array, cache: dict[bytes, Array]) -> Array:
        """Return log w(u): the log of the posterior density over the standard normal density, up to a constant."""

    def informed_weight(self, x: Array, cache: dict[bytes, Array]) -> Array:
        """Return the log weight, given only the informed columns."""
        raise NotImplementedError

    @property
    def has_smooth_weight(self) -> bool:
        """Whether ``weight_gradient`` can be called."""
        return False

    def weight_gradient(self, x: Array) -> tuple[Array, Array]:
        """Return the log weight with its gradient, given only the informed columns."""
        raise NotImplementedError

    def branch_scores(self, u: Array, cache: dict[bytes, Array]) -> tuple[Array, int]:
        """Return the gap of every branch of the union or, if there is one, its unscaled score; and the calls."""
        raise NotImplementedError

    @property
    def has_smooth_scores(self) -> bool:
        """Whether ``branch_score_gradient`` can be called."""
        return False

    def branch_score_gradient(self, u: Array, branch: Array) -> tuple[Array, Array]:
        """Return each particle's given column of ``branch_scores``, with its gradient."""
        raise NotImplementedError

    def gaps(self, u: Array, cache: dict[bytes, Array]) -> tuple[Array, int]:
        """Return the gap of every branch, a column each, and the calls that it took."""
        raise NotImplementedError

    def given(self, stratum: Stratum | None) -> "Problem":
        """Return the problem with some discrete variables held in one state. Their columns stay, and are ignored."""
        if stratum is not None:
            raise NotImplementedError
        return self

    def within(self, regions: Regions, region: int) -> "Problem":
        """Return the problem with its posterior confined to one region."""
        raise NotImplementedError

    def gaps_from(self, u: Array, kept: Array) -> Array:
        """Return the gap of every comparison in the event, given the results of its black boxes. It makes no call."""
        return kept

    def union_size(self, of_failure: bool = True) -> int:
        """Return the number of branches of which any one is enough to fail, or else to be safe."""
        return 1

    def union_gaps(self, u: Array, cache: dict[bytes, Array], of_failure: bool = True) -> tuple[Array, int]:
        """Return the gap of every branch of the union, a column each, and the calls that it took."""
        raise NotImplementedError

    def union_gradient(self, u: Array, branch: Array) -> tuple[Array, Array]:
        """Return the gap of each particle's given branch of the union, with its gradient."""
        raise NotImplementedError

    @property
    def cut_sets(self) -> list[tuple[int, ...]] | None:
        """The sets of continuous conditions that are each enough to fail; None if they are too many."""
        raise NotImplementedError

    def condition_gaps(self, u: Array, cache: dict[bytes, Array]) -> tuple[Array, int]:
        """Return the gap of every such condition, a column each, and the calls that it took."""
        raise NotImplementedError

    def states(self, u: Array) -> Array:
        """Return the value of the variable behind each discrete column."""
        return self.marginals.states(u)

    def compact_states(self, u: Array) -> Array:
        """Return ``states`` as 8-bit integers, which is exact for variables with few states."""
        return self.marginals.states(u)

    @property
    def differentiable(self) -> bool:
        """Whether ``gradient`` can be called."""
        return False

    def gradient(self, u: Array, branch: Array | None = None) -> tuple[Array, Array]:
        """Return the margin, or the gap of each particle's given branch, with its gradient."""
        raise NotImplementedError


def require_no_data(problem: Problem, name: str) -> None:
    """Raise an error if the model has data. ``name`` is the method that cannot take them."""
    if len(problem.informed):
        raise ValueError(
            f"{name} needs independent draws of the model, which data and potentials rule out. Use method='auto'."
        )
