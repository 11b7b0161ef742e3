"""Island particle MCMC over a model's parameters (Vergé, Morio and Del Moral, 2013, algorithms 1 and 2).

An island is one value θ of the parameters, with its own population of the other variables. At each threshold, islands
are resampled in proportion to the share of their particles that pass. Each then proposes parameters θ' by a move that
is reversible for the prior, runs splitting afresh through all the thresholds so far, and accepts with probability

    min(1, p̂(θ') L(θ') / (p̂(θ) L(θ))),

where p̂(θ) estimates the present level's probability given θ, and L is the likelihood of any data. A level's step size
within islands is fixed before it is used, which keeps p̂ unbiased. Unlike in the paper, the thresholds are adaptive
unless the user gives them. Where the move is recentred or whitened, the ratio has a factor that corrects for it. The
particles of all islands are evaluated as one batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array, effective_size, resample
from pymc_rare.engine.task import Estimator
from pymc_rare.estimates.exceedance import ExceedanceCurve
from pymc_rare.estimates.run import Failures, Level, Run
from pymc_rare.estimates.uncertainty import binomial_interval, lineage_error
from pymc_rare.kernels.base import limiting_gaussian_proposal, metropolis
from pymc_rare.problem.base import BranchScaling
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.smc.schedules import AdaptiveSchedule
from pymc_rare.smc.tempering import Tempering
from pymc_rare.tags import saved

#: The share of the particles that pass an adaptive threshold, and the moves that each makes at a level.
SHARE, INNER_MOVES = 0.2, 3


@dataclass(frozen=True)
class IslandSampler:
    """Evaluates islands of ``size`` particles each, which are the consecutive rows of one population."""

    target: Target
    inner: Array  #: The columns that vary within an island.
    size: int

    def populate(self, outer: Array) -> Population:
        """Give each row of parameters an island of fresh particles."""
        u = np.repeat(outer, self.size, axis=0)
        u[:, self.inner] = self.target.rng.standard_normal((len(u), len(self.inner)))
        return self.target.evaluate(u, np.zeros(len(u), np.int8), np.zeros(len(u)))

    def rows(self, islands: Array) -> Array:
        """Return the rows of these islands' particles."""
        return (islands[:, None] * self.size + np.arange(self.size)).ravel()

    def passing(self, particles: Population, threshold: float) -> Array:
        """Count each island's particles that pass a threshold."""
        return (particles.score <= threshold).reshape(-1, self.size).sum(axis=1)

    def refilled(self, particles: Population, threshold: float) -> Population:
        """Replace the particles that miss a threshold by copies of their island's that pass.

        Every island must have a particle that passes.
        """
        counts, passed = self.passing(particles, threshold), np.flatnonzero(particles.score <= threshold)
        turn = (np.arange(self.size) + self.target.rng.integers(counts)[:, None]) % counts[:, None]
        return particles[passed[((np.cumsum(counts) - counts)[:, None] + turn).ravel()]]

    def moved(self, particles: Population, threshold: float, spread: float) -> tuple[Population, float]:
        """Move the particles with their parameters fixed, and return the acceptance rate too."""
        rates, target = [], replace(self.target, unweighted=True)
        for _ in range(INNER_MOVES):
            proposal = particles.u.copy()
            proposal[:, self.inner] = limiting_gaussian_proposal(particles.u[:, self.inner], spread, target.rng)
            particles, accepted = metropolis(target, particles, proposal, threshold)
            rates.append(accepted.mean())
        return particles, float(np.mean(rates))

    def run_splitting(
        self, outer: Array, thresholds: Sequence[float], spreads: Sequence[float]
    ) -> tuple[Array, Array, Population]:
        """Return each new island's unbiased estimate, the islands that pass every threshold, and their particles."""
        particles, alive, estimate = self.populate(outer), np.arange(len(outer)), np.ones(len(outer))
        for k, threshold in enumerate(thresholds):
            counts = self.passing(particles, threshold)
            estimate[alive] *= counts / self.size
            if not counts.all():
                particles, alive = particles[self.rows(np.flatnonzero(counts))], alive[counts > 0]
            if not len(alive):
                break
            particles = self.refilled(particles, threshold)
            if k + 1 < len(thresholds):
                particles, _ = self.moved(particles, threshold, spreads[k])
        return estimate, alive, particles


@saved("island_splitting")
@dataclass(frozen=True, kw_only=True)
class IslandSplitting(Estimator):
    """A stage is one threshold, with the moves of the parameters that follow it."""

    outer: Array  #: The parameters' columns.
    particles: int  #: Per island.
    moves: int  #: Of the parameters, per threshold.
    given: tuple[float, ...]  #: The user's thresholds, if any.
    scaling: BranchScaling | None
    tempering: Tempering | None
    whitening: Whitening | None = None
    population: Population | None = None
    estimates: Array | None = None  #: Of each island's probability of the present level.
    root: Array | None = None
    start: Array | int = 0
    mass: float = 1.0
    levels: tuple[Level, ...] = ()
    errors: tuple[tuple[float, float], ...] = ()
    spreads: tuple[float, ...] = (0.6,)  #: Of the inner moves at each level, fixed before they are used.
    outer_spread: float = 0.7
    stop: str = ""
    bound: float = 1.0  #: Not used. Checkpoints of format 3 have it.
    first_bound: float = 1.0  #: See ``Run.bound``. Only the first islands are independent, so it rests on them.
    failures: Failures | None = None
    smoothed: bool = False

    def status(self) -> tuple[str, float]:
        return f"level {len(self.levels)}", self.mass

    def advance(self, context: Context) -> Self:
        if self.tempering and not self.tempering.done:
            return replace(self, tempering=replace(self.tempering, size=self.size).advance(context))
        # The most that this stage can take, with the last splitting run that may follow it.
        splitting_cost = 1 + INNER_MOVES * len(self.levels)
        if context.room < self.size * self.particles * (1 + INNER_MOVES + (self.moves + 1) * splitting_cost):
            return replace(self, done=True, stop="budget")
        first_call, state = context.ledger.calls, self if self.population else self._populated(context)
        assert state.population is not None and state.estimates is not None and state.root is not None
        sampler, k = state._sampler(context), len(self.levels)
        threshold = AdaptiveSchedule(SHARE, 0.5, given=self.given).threshold(state.population.score, k)
        shares = sampler.passing(state.population, threshold) / self.particles
        if not k:
            hits = np.mean(sampler.passing(state.population, 0.0) > 0)
            islands = state.start if isinstance(state.start, int) else effective_size(state.start)
            state = replace(state, first_bound=binomial_interval(hits * islands, islands)[1])
        if not shares.any() or self.mass < 1e-300:
            return replace(state, done=True, stop="floor" if shares.any() else "plateau")
        assert state.population is not None and state.estimates is not None and state.root is not None
        kept = resample(shares, self.size, context.rng)
        state = replace(
            state,
            errors=(*self.errors, lineage_error(state.root, shares, state.start)),
            mass=self.mass * shares.mean(),
            root=state.root[kept],
            estimates=(state.estimates * shares)[kept],
            population=sampler.refilled(state.population[sampler.rows(kept)], threshold),
        )
        thresholds, rate = [*(level.threshold for level in self.levels), threshold], np.nan
        for _ in range(self.moves):
            state, rate = state._parameters_moved(sampler, thresholds)
        state = state._finished(sampler, thresholds) if threshold <= 0 else state._particles_moved(sampler, threshold)
        level = Level(
            threshold,
            float(shares.mean()),
            rate,
            self.size * self.particles,
            context.ledger.calls - first_call,
        )
        return replace(state, levels=(*self.levels, level))

    def _sampler(self, context: Context) -> IslandSampler:
        inner = np.setdiff1d(np.arange(context.problem.dim), self.outer)
        return IslandSampler(Target(context, self.whitening, self.scaling), inner, self.particles)

    def _populated(self, context: Context) -> Self:
        """Draw the first islands, from the prior or from the tempered particles."""
        state = replace(self, start=self.size, root=np.arange(self.size), smoothed=context.problem.smoothed)
        outer = context.rng.standard_normal((self.size, context.problem.dim))
        if (tempered := self.tempering) is not None:
            assert tempered.v is not None and tempered.root is not None
            rows = context.rng.permutation(len(tempered.v))[: self.size]
            outer, root = tempered.v[rows], tempered.root[rows]
            state = replace(
                state, whitening=tempered.whitening, root=root, start=np.bincount(root) / self.size, tempering=None
            )
        return replace(state, population=state._sampler(context).populate(outer), estimates=np.ones(self.size))

    def _parameters_moved(self, sampler: IslandSampler, thresholds: list[float]) -> tuple[Self, float]:
        """Make one pseudo-marginal Metropolis-Hastings move of every island, and return the acceptance rate too."""
        assert self.population is not None and self.estimates is not None
        target, now = sampler.target, self.population.u[:: self.particles]
        proposal = now.copy()
        # Centre the proposal on the islands' mean, in columns where that is clearly not 0. The last term of the log
        # ratio corrects for the shift.
        centre = now[:, self.outer].mean(axis=0)
        centre *= centre**2 > 16 / self.size
        proposal[:, self.outer] = centre + limiting_gaussian_proposal(
            now[:, self.outer] - centre, self.outer_spread, target.rng
        )
        log_ratio = target.log_weight(now) - target.log_weight(proposal) + (proposal - now)[:, self.outer] @ centre
        # The value that a proposal's p̂ must exceed to be accepted. If it is 1 or more, reject without any calls.
        with np.errstate(over="ignore"):
            needed_estimate = self.estimates * target.rng.random(self.size) * np.exp(log_ratio)
        tried = np.flatnonzero(needed_estimate < 1)
        population, estimates, accepted = self.population.copy(), self.estimates.copy(), tried[:0]
        if len(tried):
            found, alive, particles = sampler.run_splitting(proposal[tried], thresholds, self.spreads)
            better = np.flatnonzero(found[alive] > needed_estimate[tried[alive]])
            accepted = tried[alive[better]]
            population[sampler.rows(accepted)], estimates[accepted] = (
                particles[sampler.rows(better)],
                found[alive[better]],
            )
        rate = len(accepted) / self.size
        spread = min(1.0, self.outer_spread * np.exp(rate - 0.35))
        return replace(self, population=population, estimates=estimates, outer_spread=spread), rate

    def _particles_moved(self, sampler: IslandSampler, threshold: float) -> Self:
        """Move the particles within their islands, and tune the spread for the next level."""
        assert self.population is not None
        population, rate = sampler.moved(self.population, threshold, self.spreads[-1])
        spread = min(1.0, self.spreads[-1] * np.exp(1.5 * (rate - 0.5)))
        return replace(self, population=population, spreads=(*self.spreads, spread))

    def _finished(self, sampler: IslandSampler, thresholds: list[float]) -> Self:
        """Take one draw from each island, with a fresh estimate of P(failure | θ), whose log goes in ``log_weight``.

        The islands' own estimates are biased upwards, since resampling and acceptance favour high ones.
        """
        assert self.population is not None and self.root is not None
        draws = self.population[
            np.arange(self.size) * self.particles + sampler.target.rng.integers(self.particles, size=self.size)
        ]
        estimates, *_ = sampler.run_splitting(draws.u, thresholds, self.spreads)
        with np.errstate(divide="ignore"):
            draws = replace(draws, u=sampler.target.unwhiten(draws.u), root=self.root, log_weight=np.log(estimates))
        return replace(self, failures=Failures(draws, np.full(self.size, 1 / self.size)), population=None, done=True)

    def outcome(self) -> Run | None:
        cov2, inverse_ess = self.errors[-1] if self.failures else (0.0, 0.0)
        curve = None
        if self.levels and not self.smoothed:
            mass = np.cumprod([level.conditional_probability for level in self.levels])
            curve = ExceedanceCurve(
                np.array([level.threshold for level in self.levels]), mass, *np.array(self.errors).T
            )[::-1]
        return Run(
            probability=self.mass if self.failures else 0.0,
            cov2=cov2,
            inverse_ess=inverse_ess,
            bound=self.first_bound,
            size=self.size,
            roots=self.start if isinstance(self.start, int) else len(self.start),
            stop=self.stop,
            levels=self.levels,
            curve=curve,
            failures=self.failures,
        )
