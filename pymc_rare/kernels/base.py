"""What all kernels share: their interface, the tuning of a step size, and the Metropolis test.

A kernel keeps the law φ(u) w(u) 1(score(u) <= threshold). If its proposal is reversible for the standard normal φ, a
proposal u' is accepted with probability min(1, w(u') / w(u)), provided that it passes the threshold.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Target
from pymc_rare.problem.whitening import Whitening

#: Columns are whitened by the seeds only if there are this many seeds for each.
SEEDS_PER_COLUMN = 10
#: The acceptance rate to aim at then: around a fitted law, long steps pay even though more are rejected.
WHITENED_ACCEPTANCE = 0.3


@dataclass(frozen=True)
class Kernel(ABC):
    """A move with its tuning. Tuning returns a new kernel, so a kernel that is kept stays as it was."""

    @property
    def on_states(self) -> bool:
        """Whether it moves between discrete states, and so cannot follow a score that varies within one."""
        return False

    def fitted(self, target: Target, seeds: Population, threshold: float) -> Self:
        """Tune to a new level from its seeds."""
        return self

    def observed(self, target: Target, batches: list[Population]) -> Self:
        """Take note of particles that have been evaluated."""
        return self

    def trained(self, target: Target, batches: list[Population], threshold: float) -> Self:
        """Learn from a whole level how to move those of its particles that pass the next threshold."""
        return self

    @abstractmethod
    def step(
        self, target: Target, particles: Population, threshold: float, gain: float
    ) -> tuple[Population, float, Self]:
        """Move every particle once. Return them, the share of proposals accepted, and the kernel as tuned to that.

        ``gain``, from 0 to 1, says how far tuning may go. At 0 the kernel stays as it is.
        """


@dataclass(frozen=True)
class StepSizeKernel(Kernel):
    """A kernel with a step size that is steered towards an acceptance rate."""

    scale: float = 0.6
    columns: Array | None = None  #: Those that it moves; all if None.
    tune: bool = True  #: False if the user fixed the step size.
    seed_whitening: Whitening | None = None  #: The coordinates to propose in, if not the population's own.

    target_acceptance = 0.44
    largest_scale = 1.0

    def fitted(self, target: Target, seeds: Population, threshold: float) -> Self:
        """Given data, whiten by the seeds: the tail of a posterior may be shaped quite unlike its body."""
        if not (self.tune and target.weighted):
            return self
        own = np.arange(target.problem.dim) if self.columns is None else self.columns
        for columns in (own, np.intersect1d(own, target.problem.informed)):
            if 0 < len(columns) <= len(seeds) / SEEDS_PER_COLUMN:
                return replace(self, seed_whitening=self._refitted(columns, seeds))
        return self

    def _refitted(self, columns: Array, seeds: Population) -> Whitening:
        """Return the whitening that fits these seeds, as a correction of the present one."""
        known = self.seed_whitening is not None and np.array_equal(self.seed_whitening.columns, columns)
        before = self.seed_whitening if known else Whitening.identity(columns)
        assert before is not None
        z = before.standardised(seeds.u)
        change = Whitening.fit(columns, z, np.full(len(z), 1 / len(z)), len(z) / 4)
        # A fit to the very particles that it moves is too narrow, and biases the estimate unless it is widened.
        # Keeping a little of the old shape stops a few relatives from collapsing a direction for good.
        covariance = (1 + 0.6 / np.sqrt(len(columns))) * change.factor @ change.factor.T
        factor = np.linalg.cholesky(covariance + 0.1 * np.eye(len(columns)))
        return Whitening(columns, before.mean + before.factor @ change.mean, before.factor @ factor)

    @property
    def wanted_acceptance(self) -> float:
        """The acceptance rate that tuning aims at."""
        return self.target_acceptance if self.seed_whitening is None else WHITENED_ACCEPTANCE

    def _adapted(self, acceptance: float, gain: float) -> Self:
        """Take a Robbins-Monro step: log scale += gain × (acceptance - its target)."""
        change = np.exp(gain * (acceptance - self.wanted_acceptance))
        return replace(self, scale=min(self.largest_scale, self.scale * change))

    @abstractmethod
    def propose(self, u: Array, rng: np.random.Generator) -> Array:
        """Draw new values by a move that is reversible for the standard normal law."""

    def proposed(self, u: Array, rng: np.random.Generator) -> tuple[Array, Array | None, Array | None]:
        """Return proposals for whole particles, with the ``changed`` and ``correction`` of ``metropolis``."""
        z = u if self.seed_whitening is None else self.seed_whitening.whiten(u)
        if self.columns is None:
            proposal = self.propose(z, rng)
        else:
            proposal = z.copy()
            proposal[:, self.columns] = self.propose(z[:, self.columns], rng)
        changed, correction = self.changes(z, proposal), None
        if (whitening := self.seed_whitening) is not None:
            new_z, proposal = proposal, whitening.unwhiten(proposal)
            correction = whitening.log_density_ratio(new_z, proposal) - whitening.log_density_ratio(z, u)
        return proposal, changed, correction

    def step(
        self, target: Target, particles: Population, threshold: float, gain: float
    ) -> tuple[Population, float, Self]:
        proposal, changed, correction = self.proposed(particles.u, target.rng)
        moved, accepted = metropolis(target, particles, proposal, threshold, changed, correction)
        rate = float(accepted.mean())
        return moved, rate, self._adapted(rate, gain) if gain and self.tune else self

    def changes(self, u: Array, proposal: Array) -> Array | None:
        """Tell which proposals differ from their particles; None if all do."""
        return None


def metropolis(
    target: Target,
    current: Population,
    proposal: Array,
    threshold: float,
    changed: Array | None = None,
    correction: Array | None = None,
) -> tuple[Population, Array]:
    """Accept or reject proposals that are reversible for the standard normal law, up to a log correction."""
    called, tried = evaluate_screened(target, current, proposal, changed, correction)
    accepted = np.zeros(len(current), bool)
    accepted[called] = tried.score <= threshold
    return with_accepted(current, called, tried, accepted), accepted


def evaluate_screened(
    target: Target, current: Population, proposal: Array, changed: Array | None, correction: Array | None
) -> tuple[Array, Population]:
    """Evaluate the proposals that pass the Metropolis test of the weight. Return their rows, and them.

    So a proposal that the data reject costs no call. Nor does one that changes nothing, and one that the budget cannot
    pay for is rejected.
    """
    n = len(current)
    rows = np.arange(n) if changed is None else np.flatnonzero(changed)
    log_weight = np.zeros(len(rows))
    if target.weighted or correction is not None:
        log_weight = target.log_weight(proposal[rows]) if target.weighted else log_weight
        ratio = log_weight - current.log_weight[rows] + (0 if correction is None else correction[rows])
        passed = -target.rng.standard_exponential(len(rows)) < ratio
        rows, log_weight = rows[passed], log_weight[passed]
    rows, log_weight = rows[: target.context.room], log_weight[: target.context.room]
    if not len(rows):
        return rows, current[rows]
    return rows, target.evaluate(proposal if len(rows) == n else proposal[rows], current.root[rows], log_weight)


def with_accepted(current: Population, called: Array, tried: Population, accepted: Array) -> Population:
    """Return the particles after a move, given what ``evaluate_screened`` returned. This may overwrite ``tried``."""
    if len(called) == len(current):
        tried[~accepted] = current[~accepted]
        return tried
    moved = current.copy()
    moved[accepted] = tried[accepted[called]]
    return moved


def limiting_gaussian_proposal(u: Array, spread: Array | float, rng: np.random.Generator) -> Array:
    """Draw u' = √(1 - spread²) u + spread ε, for standard normal ε."""
    proposal = rng.standard_normal(u.shape)
    proposal *= spread
    proposal += np.sqrt(1 - np.square(spread)) * u
    return proposal
