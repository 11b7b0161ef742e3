"""A problem as one chain samples it: with a budget, and in coordinates that suit the posterior."""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.problem.base import BranchScaling, Problem
from pymc_rare.problem.ledger import Ledger
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.problem.population import Population
from pymc_rare.problem.whitening import Whitening


@dataclass(frozen=True)
class Context:
    """All that a stage of a method may use."""

    problem: Problem
    ledger: Ledger
    rng: np.random.Generator

    @property
    def room(self) -> int:
        """How many more particles the budget allows, if each costs the most calls that it can."""
        return max(0, self.ledger.limit - self.ledger.spent) // self.problem.most_calls


@dataclass(frozen=True)
class Target:
    """The distribution that a task samples, φ(u) w(u), with a limit state whose calls are charged to the ledger."""

    context: Context
    whitening: Whitening | None = None
    scaling: BranchScaling | None = None
    group: int | None = None  #: If set, follow only this group of branches.
    margin_only: bool = False  #: Whether to skip the score.
    unweighted: bool = False  #: Whether moves leave the informed columns alone, so that the weight can be skipped.

    @property
    def problem(self) -> Problem:
        return self.context.problem

    @property
    def rng(self) -> np.random.Generator:
        return self.context.rng

    @property
    def room(self) -> int:
        """How many more particles can surely be evaluated."""
        ledger = self.context.ledger
        return max(0, ledger.limit - ledger.spent) if self.margin_only else self.context.room

    @property
    def weighted(self) -> bool:
        """Whether particles carry a weight from the data."""
        return len(self.problem.informed) > 0 and not self.unweighted

    @property
    def marginals(self) -> CategoricalMarginals:
        """The discrete columns that the whitening leaves alone."""
        marginals = self.problem.marginals
        return (
            marginals if self.whitening is None else marginals.only(~np.isin(marginals.columns, self.whitening.columns))
        )

    def unwhiten(self, v: Array) -> Array:
        """Map particles to the problem's own coordinates."""
        return v if self.whitening is None else self.whitening.unwhiten(v)

    def log_weight(self, v: Array, power: float = 1.0) -> Array:
        """Return the log density of v over the standard normal density, with the likelihood raised to ``power``."""
        if not self.weighted:
            return np.zeros(len(v))
        u = self.unwhiten(v)
        return power * self.problem.log_weight(u, self.context.ledger.cache) + self.log_density_ratio(v, u)

    def log_density_ratio(self, v: Array, u: Array) -> Array | float:
        """Return the part of the log weight that is due to the whitening."""
        return 0.0 if self.whitening is None else self.whitening.log_density_ratio(v, u)

    def evaluate(self, v: Array, root: Array, log_weight: Array | None = None) -> Population:
        """Evaluate the limit state on particles. The caller makes sure that there is room."""
        ledger = self.context.ledger
        log_weight = self.log_weight(v) if log_weight is None else log_weight
        if self.group is None:
            u, problem = self.unwhiten(v), self.problem
            found = (
                problem.evaluate_margin(u, ledger.cache)
                if self.margin_only
                else problem.evaluate(u, self.scaling, ledger.cache)
            )
            ledger.charge(len(v), found.calls)
            if len(v) > 1:
                ledger.remember(u, found.margin, problem.costly)
            return Population(v, found.score, found.margin, log_weight, found.kept, root)
        assert self.problem.branches is not None and self.scaling is not None
        members = self.problem.branches.group == self.group
        score = (self.gaps(v)[:, members] / self.scaling.units[members]).min(axis=1)
        return Population(v, score, score.copy(), log_weight, np.zeros((len(v), 0)), root)

    def fails(self, v: Array) -> Array:
        """Tell which particles fail. An undefined margin counts as safe."""
        failed, calls = self.problem.fails(self.unwhiten(v), self.context.ledger.cache)
        self.context.ledger.charge(len(v), calls)
        return failed

    def gaps(self, v: Array) -> Array:
        """Return the gap of every branch; an undefined one counts as far from failure."""
        assert self.problem.branches is not None
        if not len(v):
            return np.zeros((0, len(self.problem.branches.group)))
        gaps, calls = self.problem.gaps(self.unwhiten(v), self.context.ledger.cache)
        self.context.ledger.charge(len(v), calls)
        return np.where(np.isnan(gaps), np.inf, gaps)

    def gradient(self, v: Array, branch: Array | None) -> tuple[Array, Array]:
        """Return the margin or a branch's gap, with its gradient. The gradient counts as two calls more."""
        value, slope = self.problem.gradient(self.unwhiten(v), branch)
        self.context.ledger.charge(len(v), 3 * len(v))
        if (whitening := self.whitening) is not None:
            slope[:, whitening.columns] = (
                slope[:, whitening.columns] @ whitening.factor * np.cosh(whitening.warp * v[:, whitening.columns])
            )
        return value, slope
