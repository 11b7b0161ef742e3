"""The one loop behind subset simulation, the particle integration methods and crude Monte Carlo.

A level is a sample from the model given ``score <= threshold``. Those of its particles that pass the next
threshold seed the Markov chains of the next level, and the share that pass estimates one factor of the
failure probability. Only the present level's particles are kept; of earlier ones, some margins and roots.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array, effective_size
from pymc_rare.engine.blocks import block_size
from pymc_rare.engine.task import Mover, Sized
from pymc_rare.estimates.exceedance import Curve
from pymc_rare.estimates.run import Failures, Level, Run
from pymc_rare.estimates.states import Witnesses, most_rows
from pymc_rare.estimates.uncertainty import binomial_interval, lineage_error, log_interval
from pymc_rare.kernels.base import Kernel
from pymc_rare.problem.base import Calibration
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Frame
from pymc_rare.smc.chains import sweeps
from pymc_rare.smc.levels import CURVE_LEVELS, CURVE_PARTICLES, Dropped, OpenLevel, at_most
from pymc_rare.smc.schedules import Adaptive, Fixed
from pymc_rare.smc.tempering import Tempering
from pymc_rare.tags import saved

#: A population with fixed splitting factors is thinned when it outgrows its roots by this factor.
EXPLOSION = 8


def _with(seen: Witnesses | None, more: Witnesses | None, mass: float) -> Witnesses | None:
    if more is None:
        return seen
    return Witnesses.join([*([seen] if seen else []), replace(more, weight=more.weight * mass)])


@saved("splitting")
@dataclass(frozen=True, kw_only=True)
class Splitting(Sized):
    """One run of a splitting method. A stage is a level, or a further batch of one whose values tie."""

    schedule: Adaptive | Fixed
    kernel: Kernel
    calibration: Calibration | None = None
    group: int | None = None  #: Follow only this group of branches.
    tempering: Tempering | None = None  #: What provides the first level when there are data.
    frame: Frame | None = None
    start: Array | int = 0  #: The roots' shares of the first level, or their number if equal.
    seeds: Population | None = None
    threshold: float = np.inf
    unit: float = 1.0  #: The probability that each seed stands for.
    open: OpenLevel | None = None
    levels: tuple[Level, ...] = ()
    kernels: tuple[Kernel, ...] = ()  #: As tuned at the end of each level.
    dropped: tuple[Dropped, ...] = ()
    early: tuple[Array, ...] | None = None  #: If a tuple, it collects the seeds of the first two levels.
    seen: Witnesses | None = None
    seeds_seen: Witnesses | None = None
    bound: float = 1.0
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

    def mover(self) -> Mover | None:
        return None if self.seeds is None else (self.kernel, self.frame)

    def target(self, context: Context) -> Target:
        return Target(context, self.frame, self.calibration, self.group)

    def advance(self, context: Context) -> Self:
        if not context.room:
            return replace(self._closed(context.ledger.calls) if self.open else self, done=True, stop="budget")
        if self.tempering and not self.tempering.done:
            return replace(self, tempering=replace(self.tempering, size=self.size).advance(context))
        if self.open:
            state = self._extended(context, self.open)
        else:
            state = self._first_level(context) if self.seeds is None else self._next_level(context, self.seeds)
        level, schedule = state.open, self.schedule
        assert level is not None
        if isinstance(schedule, Adaptive) and schedule.wants_more(len(level.passed), level.count, level.planned):
            return state
        state = replace(
            state._closed(context.ledger.calls), seeds_seen=state._witnesses(context, [level.passed], -np.inf)
        )
        assert state.seeds is not None
        if not len(state.seeds):
            return state._extinct()
        if isinstance(schedule, Adaptive) and state.threshold > 0 and state.mass < schedule.floor:
            return replace(state, done=True, stop="floor")
        # Given levels must all be run, but otherwise seeds that have all failed leave nothing to estimate.
        early = isinstance(schedule, Adaptive) and not schedule.given and state.seeds.score.max() <= 0
        return replace(state, done=bool(state.threshold <= 0 or early))

    def _extinct(self) -> Self:
        if isinstance(self.schedule, Adaptive):
            return replace(self, done=True, stop="plateau")
        note = "A population died out before the last level. That adds no bias, but wastes calls: raise draws."
        return replace(self, done=True, notes=(*self.notes, note) if self.schedule.factors else self.notes)

    def _fresh(self, context: Context, count: int, first_root: int) -> Population:
        u = context.rng.standard_normal((count, context.problem.dim))
        return self.target(context).evaluate(u, first_root + np.arange(count))

    def _first_level(self, context: Context) -> Self:
        first_call, size = context.ledger.calls, min(self.size, context.room)
        if isinstance(self.schedule, Adaptive):
            size = min(size, self.schedule.level_size(size, 1.0, context.room))
        if self.tempering is None:
            state, particles = replace(self, start=size), self._fresh(context, size, 0)
        else:
            tempered = self.tempering
            assert tempered.v is not None and tempered.root is not None and tempered.frame is not None
            rows = context.rng.permutation(len(tempered.v))[:size]
            start = np.bincount(tempered.root[rows]) / size
            state = replace(self, start=start, frame=self.frame or tempered.frame, notes=tempered.notes, tempering=None)
            # Frozen kernels come with the frame that they were tuned in.
            v = self.frame.inward(tempered.frame.outward(tempered.v[rows])) if self.frame else tempered.v[rows]
            particles = state.target(context).evaluate(v, tempered.root[rows])
        tails = None if self.tempering is None else particles
        return state._opened(context, [particles], tails, self.kernel, first_call)

    def _next_level(self, context: Context, seeds: Population) -> Self:
        target, schedule, rng = self.target(context), self.schedule, context.rng
        first_call, notes, unit = context.ledger.calls, self.notes, 0.0
        if isinstance(schedule, Adaptive):
            kernel = self.kernel.fitted(target, seeds, self.threshold)
            size = schedule.level_size(self.size, self.mass, context.room)
            reused = [seeds] if schedule.reuse_seeds else []
            count = max(size - len(seeds), min(size // 2, len(seeds))) if reused else size
        else:
            kernel, factor, reused = (
                schedule.kernels[len(self.levels) - 1],
                schedule.factors[len(self.levels) - 1],
                [],
            )
            if len(seeds) > (most := EXPLOSION * max(self.size * schedule.first_share, 50)):
                factor *= most / len(seeds)
                notes += ("The population exploded and was thinned, without bias. Use a larger pilot or other levels.",)
            count = int(len(seeds) * factor + rng.random())
            unit = self.unit / factor if count <= context.room else 0.0
        seeds = seeds[rng.permutation(len(seeds))]
        tune = 0 if isinstance(schedule, Adaptive) else None
        states, tails, kernel, accepted = sweeps(target, kernel, seeds, self.threshold, count, tune)
        moves = sum(map(len, states))
        state = replace(self, notes=notes)._opened(context, reused + states or [seeds[:0]], tails, kernel, first_call)
        assert state.open is not None
        return replace(state, open=replace(state.open, moves=moves, accepted=accepted, unit=unit * (moves == count)))

    def _opened(
        self,
        context: Context,
        batches: list[Population],
        tails: Population | None,
        kernel: Kernel,
        first_call: int,
    ) -> Self:
        score = np.concatenate([batch.score for batch in batches])
        goal = self.schedule.threshold(score, len(self.levels))
        passed, dropped, kernel = self._sorted_out(context, batches, goal, kernel)
        return replace(
            self,
            kernel=kernel,
            open=OpenLevel(
                goal,
                passed,
                dropped,
                tails,
                len(score),
                len(score),
                first_call,
                self._witnesses(context, batches, goal),
            ),
        )

    def _witnesses(self, context: Context, batches: list[Population], above: float) -> Witnesses | None:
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
        states = problem.small_states(self.target(context).outward(some.u))
        return Witnesses(states, some.margin, np.full(len(some), 1 / len(some)), some.root)

    def _sorted_out(
        self, context: Context, batches: list[Population], goal: float, kernel: Kernel
    ) -> tuple[Population, Dropped, Kernel]:
        passing = [batch.score <= goal for batch in batches]
        passed = [batch[rows] for batch, rows in zip(batches, passing, strict=True) if rows.any()]
        out = ~np.concatenate(passing)
        margin, root = (np.concatenate([getattr(b, name) for b in batches])[out] for name in ("margin", "root"))
        if isinstance(self.schedule, Adaptive):
            kernel = kernel.observing(self.target(context), batches)
        return (
            Population.join(passed or [batches[0][np.zeros(0, int)]]),
            Dropped(margin, root.astype(np.int32)),
            kernel,
        )

    def _extended(self, context: Context, level: OpenLevel) -> Self:
        """Add particles to a level of which too few pass: as many as should make up the lack."""
        assert isinstance(self.schedule, Adaptive)
        # Aiming a little high saves batches, and the bias of stopping on the very particle that completes the count.
        lack = 1.15 * self.schedule.fewest_seeds(level.planned) - len(level.passed)
        wanted = min(level.count * lack / max(len(level.passed), 1), level.count, block_size(context.problem.dim))
        count = min(max(int(wanted), level.planned // 10, 1), context.room)
        kernel, start = self.kernel, self.start
        if level.tails is None:
            batches, start = [self._fresh(context, count, level.count)], level.count + count
        else:
            done = level.moves // len(level.tails)
            batches, tails, kernel, accepted = sweeps(
                self.target(context), kernel, level.tails, self.threshold, count, done
            )
            count = sum(map(len, batches))
            level = replace(level, tails=tails, moves=level.moves + count, accepted=level.accepted + accepted)
        passed, more, kernel = self._sorted_out(context, batches, level.goal, kernel)
        dropped = Dropped(np.append(level.dropped.margin, more.margin), np.append(level.dropped.root, more.root))
        level = replace(
            level, passed=Population.join([level.passed, passed]), dropped=dropped, count=level.count + count
        )
        return replace(self, kernel=kernel, start=start, open=level)

    def _closed(self, calls: int) -> Self:
        """End the open level, and make its passing particles the seeds."""
        level = self.open
        assert level is not None
        unit = level.unit or self.mass / max(level.count, 1)
        acceptance = level.accepted / level.moves if level.moves else np.nan
        share = len(level.passed) / max(level.count, 1)
        return replace(
            self,
            seeds=level.passed,
            threshold=level.goal,
            unit=unit,
            open=None,
            levels=(
                *self.levels,
                Level(level.goal, share, acceptance, level.count, calls - level.first_call),
            ),
            kernels=(*self.kernels, self.kernel),
            dropped=(
                *at_most(self.dropped, max(CURVE_LEVELS * self.size, CURVE_PARTICLES)),
                replace(level.dropped, unit=unit),
            ),
            bound=self._bound(level),
            seen=_with(self.seen, level.seen, unit * len(level.dropped.root)),
            seeds_seen=None,
            early=self.early if self.early is None else (*self.early, level.passed.u)[:2],
        )

    def _bound(self, level: OpenLevel) -> float:
        """Return an upper limit of the failure probability, for the case that nothing in this level fails."""
        if self.seeds is None:
            lineages = level.count if isinstance(self.start, int) else effective_size(self.start)
            return binomial_interval(0, lineages)[1]
        variance, concentration = lineage_error(self.seeds.root, None, self.start)
        if concentration > 0.9:  # One family may be stuck, and its falling mass then proves nothing.
            return self.bound
        upper = float(log_interval(self.mass, variance, concentration)[1])
        return min(self.bound, upper * binomial_interval(0, 1 / concentration)[1])

    def outcome(self) -> Run | None:
        if self.open:
            return self._closed(self.open.first_call + self.open.count).outcome()
        if self.seeds is None:
            return None
        seeds, start = self.seeds, self.start
        failed = seeds if (seeds.score <= 0).all() else seeds[seeds.score <= 0]
        variance, concentration = lineage_error(failed.root, None, start) if len(failed) else (0.0, 0.0)
        parts = [*self.dropped, Dropped(seeds.margin, seeds.root, self.unit)]
        weight = np.repeat([part.unit for part in parts], [len(part.root) for part in parts])
        margin, root = (np.concatenate([getattr(part, name) for part in parts]) for name in ("margin", "root"))
        if self.frame is not None:
            failed = replace(failed, u=self.frame.outward(failed.u))
        first, fixed = self.levels[0].particles, isinstance(self.schedule, Fixed)
        plain = isinstance(start, int) and (fixed or len(self.levels) == 1 and first <= self.size)
        return Run(
            probability=min(1.0, len(failed) / first if len(self.levels) == 1 else self.unit * len(failed)),
            variance=variance,
            concentration=concentration,
            bound=self.bound,
            size=min(self.size, first),
            roots=start if isinstance(start, int) else len(start),
            independent=plain,
            binomial=plain and len(self.schedule.thresholds if isinstance(self.schedule, Fixed) else self.levels) == 1,
            stop=self.stop or ("budget" if fixed and first < self.size else ""),
            notes=self.notes + self._flat_note(margin),
            levels=self.levels,
            witnesses=self.seeds_seen and _with(self.seen, self.seeds_seen, self.mass),
            curve=Curve.of(margin, weight, root, start),
            failures=Failures(failed, np.full(len(failed), 1 / len(failed))) if len(failed) else None,
        )

    def _flat_note(self, margin: Array) -> tuple[str, ...]:
        """Report an event that offered splitting nothing to follow."""
        alone = isinstance(self.schedule, Adaptive) and len(self.levels) == 1 and self.levels[0].particles > self.size
        safe = margin[margin > 0]
        if not (alone and len(safe) and safe.min() == safe.max()):
            return ()
        return (
            "The event is binary: every safe particle has the same margin, so the estimate costs as much as crude "
            "Monte Carlo. Give a real-valued margin that shrinks towards failure, or, for a black box of binary "
            "components, declare monotone=.",
        )
