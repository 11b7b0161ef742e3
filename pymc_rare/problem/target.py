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

    @property
    def continuous(self) -> Array:
        """All other columns."""
        return np.setdiff1d(np.arange(self.problem.dim), self.marginals.columns)

    def whiten(self, u: Array) -> Array:
        """Map particles from the problem's own coordinates."""
        return u if self.whitening is None else self.whitening.whiten(u)

    def unwhiten(self, v: Array) -> Array:
        """Map particles to the problem's own coordinates."""
        return v if self.whitening is None else self.whitening.unwhiten(v)

    def log_weight(self, v: Array, power: float = 1.0) -> Array:
        """Return the log density of v over the standard normal density, with the likelihood raised to ``power``."""
        if not self.weighted:
            return np.zeros(len(v))
        u = self.unwhiten(v)
        return power * self.problem.log_weight(u, self.context.ledger.cache) + self.log_density_ratio(v, u)

    def possible(self, v: Array) -> Array:
        """Return those particles that the data do not rule out, as a proof load rules out a low capacity."""
        return v[np.isfinite(self.log_weight(v))] if len(v) else v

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
                ledger.remember(u, found.margin, found.kept, problem.costly)
            return Population(v, found.score, found.margin, log_weight, found.kept, root)
        assert self.problem.branches is not None and self.scaling is not None
        members = self.problem.branches.group == self.group
        score = (self.gaps(v)[:, members] / self.scaling.units[members]).min(axis=1)
        return Population(v, score, score.copy(), log_weight, np.zeros((len(v), 0)), root)

    def evaluate_where_defined(self, v: Array, log_weight: Array | None = None) -> Population:
        """Evaluate the margin of draws that may lie too far out for the model. It is NaN where that is so."""
        ledger, u = self.context.ledger, self.unwhiten(v)
        found = self.problem.evaluate_where_defined(u, ledger.cache)
        ledger.charge(len(v), found.calls)
        self._check_simulator(found.margin)
        if len(v) > 1 and not np.isnan(found.margin).any():
            ledger.remember(u, found.margin, found.kept, self.problem.costly)
        log_weight = np.zeros(len(v)) if log_weight is None else log_weight
        return Population(v, found.score, found.margin, log_weight, found.kept, np.arange(len(v)))

    def _check_simulator(self, values: Array) -> None:
        """Tell a simulator that refuses some inputs from one that is down, by an input that it has answered before."""
        ledger = self.context.ledger
        if self.problem.costly and np.isnan(values).any() and ledger.probe is not None:
            calls = self.problem.evaluate_margin(ledger.probe[0][:1], {}).calls if ledger.limit > ledger.spent else 0
            ledger.charge(calls, calls)

    def union_gaps(self, v: Array, of_failure: bool = True) -> Array:
        """Return the gap of every branch of the union; NaN where it is undefined."""
        gaps, calls = self.problem.union_gaps(self.unwhiten(v), self.context.ledger.cache, of_failure)
        self.context.ledger.charge(len(v), calls)
        self._check_simulator(gaps)
        return gaps

    def condition_gaps(self, v: Array) -> Array:
        """Return the gap of every condition of the event's cut sets; NaN where it is undefined."""
        ledger, u = self.context.ledger, self.unwhiten(v)
        gaps, calls = self.problem.condition_gaps(u, ledger.cache)
        ledger.charge(len(v), calls)
        self._check_simulator(gaps)
        return gaps

    def gaps(self, v: Array) -> Array:
        """Return the gap of every branch; an undefined one counts as far from failure."""
        assert self.problem.branches is not None
        if not len(v):
            return np.zeros((0, len(self.problem.branches.group)))
        gaps, calls = self.problem.gaps(self.unwhiten(v), self.context.ledger.cache)
        self.context.ledger.charge(len(v), calls)
        self._check_simulator(gaps)
        return np.where(np.isnan(gaps), np.inf, gaps)

    def gradient(self, v: Array, branch: Array | None, of_union: bool = False) -> tuple[Array, Array]:
        """Return the margin or a branch's gap, with its gradient. The gradient counts as two calls more."""
        u, problem = self.unwhiten(v), self.problem
        value, slope = (
            problem.union_gradient(u, branch) if of_union and branch is not None else problem.gradient(u, branch)
        )
        self.context.ledger.charge(len(v), 3 * len(v))
        if (whitening := self.whitening) is not None:
            slope[:, whitening.columns] = (
                slope[:, whitening.columns] @ whitening.factor * np.cosh(whitening.warp * v[:, whitening.columns])
            )
        return value, slope
