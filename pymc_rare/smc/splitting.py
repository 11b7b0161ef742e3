"""The one loop behind subset simulation, the particle integration methods and crude Monte Carlo.

A rare event is the last of nested events F₁ ⊃ F₂ ⊃ ..., where Fₖ is ``score <= thresholdₖ``, so

    P(failure) = P(F₁) ∏ P(Fₖ₊₁ | Fₖ).

A level is a sample from the model given Fₖ. The share of its particles that pass the next threshold estimates one
factor, and those particles seed the Markov chains of the next level (Au and Beck, 2001). A ``Schedule`` makes
every decision on the way. Only the present level's particles are kept; of earlier ones, some margins and roots.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array, effective_size
from pymc_rare.engine.task import Estimator, TunedKernel
from pymc_rare.estimates.exceedance import ExceedanceCurve
from pymc_rare.estimates.run import Failures, Level, Run
from pymc_rare.estimates.states import WeightedStates, most_rows
from pymc_rare.estimates.uncertainty import binomial_interval, bound_without_failures, lineage_error
from pymc_rare.kernels.base import Kernel
from pymc_rare.problem.base import BranchScaling
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.smc.chains import extend_chains
from pymc_rare.smc.levels import CURVE_LEVELS, CURVE_PARTICLES, DroppedParticles, OpenLevel, split_at, thinned
from pymc_rare.smc.schedules import Schedule, Seeds
from pymc_rare.smc.tempering import Tempering
from pymc_rare.tags import saved


@saved("splitting")
@dataclass(frozen=True, kw_only=True)
class Splitting(Estimator):
    """One run of a splitting method. A stage is a level, or an extra batch for a level in which too few pass."""

    # What is run.
    schedule: Schedule
    kernel: Kernel
    scaling: BranchScaling | None = None
    group: int | None = None  #: Follow only this group of branches.
    tempering: Tempering | None = None  #: What provides the first level when there are data.
    whitening: Whitening | None = None

    # The present state.
    start: Array | int = 0  #: The roots' shares of the first level, or their number if equal.
    seeds: Population | None = None  #: The particles that passed the last threshold.
    threshold: float = np.inf
    unit: float = 1.0  #: The probability that each seed stands for.
    open: OpenLevel | None = None

    # What is kept of the levels that are complete.
    levels: tuple[Level, ...] = ()
    kernels: tuple[Kernel, ...] = ()  #: As tuned at the end of each level.
    dropped: tuple[DroppedParticles, ...] = ()
    dropped_states: WeightedStates | None = None
    seed_states: WeightedStates | None = None
    bound: float = 1.0  #: See ``Run.depth``.
    stop: str = ""
    notes: tuple[str, ...] = ()

    @property
    def mass(self) -> float:
        """The probability of the present level."""
        return 1.0 if self.seeds is None else self.unit * len(self.seeds)

    def status(self) -> tuple[str, float]:
        if self.tempering and not self.tempering.done:
            return self.tempering.status()
        return f"level {len(self.levels)}", self.mass

    def tuned_kernel(self) -> TunedKernel | None:
        return None if self.seeds is None else (self.kernel, self.whitening)

    def target(self, context: Context) -> Target:
        """Return the problem in this run's coordinates, with the score that it follows."""
        return Target(context, self.whitening, self.scaling, self.group)

    def advance(self, context: Context) -> Self:
        if not context.room:
            return replace(self._closed(context.ledger.calls) if self.open else self, done=True, stop="budget")
        if self.tempering and not self.tempering.done:
            return replace(self, tempering=replace(self.tempering, size=self.size).advance(context))
        if self.open:
            state = self._extended(context, self.open)
        else:
            state = self._first_level(context) if self.seeds is None else self._next_level(context)
        level = state.open
        assert level is not None
        if self.schedule.shortfall(level, context.problem.dim):
            return state
        seed_states = state._state_sample(context, [level.passed], -np.inf)
        state = replace(state._closed(context.ledger.calls), seed_states=seed_states)
        if (ending := self.schedule.ending(state._present_seeds())) is None:
            return state
        return replace(state, done=True, stop=ending.stop, notes=state.notes + ending.notes)

    def _present_seeds(self) -> Seeds:
        assert self.seeds is not None
        return Seeds(self.seeds, tuple(level.threshold for level in self.levels), self.unit)

    def _from_prior(self, context: Context, count: int, first_root: int) -> Population:
        u = context.rng.standard_normal((count, context.problem.dim))
        return self.target(context).evaluate(u, first_root + np.arange(count))

    def _first_level(self, context: Context) -> Self:
        """Open a level of independent draws from the prior or, given data, of the tempered particles."""
        first_call, size = context.ledger.calls, self.schedule.first_size(self.size, context.room)
        if (tempered := self.tempering) is None:
            particles = self._from_prior(context, size, 0)
            return replace(self, start=size)._opened(context, [particles], None, first_call)
        assert tempered.v is not None and tempered.root is not None and tempered.whitening is not None
        rows = context.rng.permutation(len(tempered.v))[:size]
        v, root = tempered.v[rows], tempered.root[rows]
        if self.whitening is not None:  # Kernels that were tuned beforehand come with their own coordinates.
            v = self.whitening.whiten(tempered.whitening.unwhiten(v))
        state = replace(
            self,
            start=np.bincount(root) / size,
            whitening=self.whitening or tempered.whitening,
            notes=tempered.notes,
            tempering=None,
        )
        particles = state.target(context).evaluate(v, root)
        return state._opened(context, [particles], particles, first_call)

    def _next_level(self, context: Context) -> Self:
        """Open a level of Markov chains that start from the seeds."""
        target, first_call, seeds = self.target(context), context.ledger.calls, self._present_seeds()
        plan = self.schedule.plan_level(target, self.kernel, seeds, self.size)
        starts = seeds.particles[context.rng.permutation(len(seeds.particles))]
        grown = extend_chains(target, plan.kernel, starts, self.threshold, plan.moves, 0 if plan.tunes else None)
        batches = ([seeds.particles] if plan.reuses_seeds else []) + grown.states or [starts[:0]]
        state = replace(self, kernel=grown.kernel, notes=self.notes + plan.notes)
        state = state._opened(context, batches, grown.ends, first_call)
        assert state.open is not None
        unit = plan.unit if grown.moves == plan.moves else 0.0  # If cut short, ``_closed`` computes the unit.
        return replace(state, open=replace(state.open, moves=grown.moves, accepted=grown.accepted, unit=unit))

    def _opened(
        self, context: Context, batches: list[Population], chain_ends: Population | None, first_call: int
    ) -> Self:
        """Pick the next threshold from a level's first particles, and sort them by it."""
        score = np.concatenate([batch.score for batch in batches])
        threshold = self.schedule.threshold(score, len(self.levels))
        passed, dropped = split_at(batches, threshold)
        level = OpenLevel(
            next_threshold=threshold,
            passed=passed,
            dropped=dropped,
            chain_ends=chain_ends,
            count=len(score),
            planned=len(score),
            first_call=first_call,
            dropped_states=self._state_sample(context, batches, threshold),
        )
        return replace(self, open=level, kernel=self.schedule.observed(self.kernel, self.target(context), batches))

    def _extended(self, context: Context, level: OpenLevel) -> Self:
        """Add particles to a level of which too few pass."""
        target, kernel, start = self.target(context), self.kernel, self.start
        count = min(self.schedule.shortfall(level, context.problem.dim), context.room)
        if level.chain_ends is None:
            batches, start = [self._from_prior(context, count, level.count)], level.count + count
        else:
            sweeps_done = level.moves // len(level.chain_ends)
            grown = extend_chains(target, kernel, level.chain_ends, self.threshold, count, sweeps_done)
            batches, kernel = grown.states, grown.kernel
            level = replace(
                level, chain_ends=grown.ends, moves=level.moves + grown.moves, accepted=level.accepted + grown.accepted
            )
        kernel = self.schedule.observed(kernel, target, batches)
        return replace(self, kernel=kernel, start=start, open=level.with_more(batches))

    def _state_sample(self, context: Context, batches: list[Population], above: float) -> WeightedStates | None:
        """Record the discrete states of some particles whose score is above a value. Their weights sum to one."""
        problem = context.problem
        if self.group is not None or not len(problem.discrete):
            return None
        rows = [np.flatnonzero(batch.score > above) for batch in batches]
        stride = 1 + sum(map(len, rows)) // (most_rows(len(problem.discrete)) // 2)
        some = Population.join(
            [batch[own[i % stride :: stride]] for i, (batch, own) in enumerate(zip(batches, rows, strict=True))]
        )
        if not len(some):
            return None
        states = problem.compact_states(self.target(context).unwhiten(some.u))
        return WeightedStates(states, some.margin, np.full(len(some), 1 / len(some)), some.root)

    def _closed(self, calls: int) -> Self:
        """End the open level, and make its passing particles the seeds."""
        level = self.open
        assert level is not None
        unit = level.unit or self.mass / max(level.count, 1)
        earlier = thinned(self.dropped, max(CURVE_LEVELS * self.size, CURVE_PARTICLES))
        return replace(
            self,
            seeds=level.passed,
            threshold=level.next_threshold,
            unit=unit,
            open=None,
            levels=(*self.levels, level.summary(calls)),
            kernels=(*self.kernels, self.kernel),
            dropped=(*earlier, replace(level.dropped, unit=unit)),
            bound=self._depth(),
            dropped_states=_joined(self.dropped_states, level.dropped_states, unit * len(level.dropped.root)),
            seed_states=None,
        )

    def _depth(self) -> float:
        """Return an upper limit of the failure probability within the open level, if none of its particles fails."""
        if self.seeds is None:
            return self.bound
        cov2, inverse_ess = lineage_error(self.seeds.root, None, self.start)
        if inverse_ess > 0.9:  # A single lineage may be stuck, so its falling estimate gives no bound.
            return self.bound
        return min(self.bound, bound_without_failures(self.mass, cov2, inverse_ess))

    def outcome(self) -> Run | None:
        if self.open:
            return self._closed(self.open.first_call + self.open.count).outcome()
        if self.seeds is None:
            return None
        seeds, start, first = self.seeds, self.start, self.levels[0].particles
        failed = seeds if (seeds.score <= 0).all() else seeds[seeds.score <= 0]
        cov2, inverse_ess = lineage_error(failed.root, None, start) if len(failed) else (0.0, 0.0)
        parts = [*self.dropped, DroppedParticles(seeds.margin, seeds.root, self.unit)]
        weight = np.repeat([part.unit for part in parts], [len(part.root) for part in parts])
        margin, root = (np.concatenate([getattr(part, name) for part in parts]) for name in ("margin", "root"))
        if self.whitening is not None:
            failed = replace(failed, u=self.whitening.unwhiten(failed.u))
        # Only the first level has independent draws. Later ones can follow the margin away from every failure.
        bound = binomial_interval(0, first if isinstance(start, int) else effective_size(start))[1]
        run = Run(
            probability=min(1.0, len(failed) / first if len(self.levels) == 1 else self.unit * len(failed)),
            cov2=cov2,
            inverse_ess=inverse_ess,
            bound=bound,
            depth=min(self.bound, bound),
            size=min(self.size, first),
            roots=start if isinstance(start, int) else len(start),
            independent=isinstance(start, int),
            stop=self.stop,
            notes=self.notes,
            levels=self.levels,
            state_sample=self.seed_states and _joined(self.dropped_states, self.seed_states, self.mass),
            curve=ExceedanceCurve.of(margin, weight, root, start),
            failures=Failures(failed, np.full(len(failed), 1 / len(failed))) if len(failed) else None,
        )
        return self.schedule.finalised(run, self.size, margin)


def _joined(sample: WeightedStates | None, more: WeightedStates | None, mass: float) -> WeightedStates | None:
    """Add states whose weights sum to one, and which together stand for this much probability."""
    if more is None:
        return sample
    return WeightedStates.join([*([sample] if sample else []), replace(more, weight=more.weight * mass)])
