"""Active learning: call the true model where that tells most about the probability, and then check the result.

Stages alternate between a batch of real calls, and fitting with the choice of the next batch. After the first design,
calls *learn* until the band is narrow or their share is spent, *explore* for ways of failing that the surrogate has not
imagined, and last *correct* the frozen surrogate. docs/surrogate.md has the plan.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array, resample
from pymc_rare.engine.budget import Request
from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Task
from pymc_rare.problem.emulation import Emulation, Observed
from pymc_rare.problem.target import Context
from pymc_rare.problem.whitening import Whitening
from pymc_rare.smc.tempering import Tempering
from pymc_rare.surrogates import selection
from pymc_rare.surrogates.candidates import BAND, Candidates, indices, is_surprise
from pymc_rare.surrogates.correction import Correction
from pymc_rare.surrogates.schedule import MOST_LEARNING, Plan
from pymc_rare.surrogates.splitting import finished, free_context
from pymc_rare.surrogates.training import MOST_STORED, Training
from pymc_rare.tags import saved

#: The particles in each level of the candidates: while learning, and for the final band and the correction.
LEVEL, FINAL_LEVEL = 1000, 6000
#: While a box has hardly answered, the first design grows to at most this many calls.
MOST_DESIGN = 200
#: Halfway and before a correction, the default method searches the surrogate too, with so many draws, since splitting can lose a
#: way of failing. Its failures are taken if it finds this many times the probability.
SEARCH_DRAWS, SEARCH_GAIN = 5000, 2.5
#: The particles that set the scales of the inputs, and the far points among which exploring chooses.
REFERENCE, FAR_POINTS = 300, 1000
#: Exploring also asks where failures would be if the standard deviations were this much wider, with at most so many
#: calls a batch. It goes there only if they would add this share to the estimate.
WIDENING, MOST_OPTIMISTIC, WORTH_A_LOOK = 4.0, 16, 0.1


@saved("learning_round")
@dataclass(frozen=True)
class Round:
    """What the surrogate said after some calls, on that round's candidates."""

    calls: int
    probability: float
    lower: float
    upper: float
    before: float  #: The probability that the last round's surrogate gives on the same candidates.
    undefined: float

    @property
    def cov(self) -> float:
        """The band, as a coefficient of variation."""
        return float(np.log(self.upper / self.lower) / (2 * BAND)) if self.lower else np.inf


@saved("learning_batch")
@dataclass(frozen=True)
class Batch:
    """The particles to call next."""

    u: Array
    index: Array  #: As the surrogate has it; 0 in the first design.
    learning: int = 0  #: How many of the first were chosen to learn from. The rest explore.


@saved("active_learning")
@dataclass(frozen=True, kw_only=True)
class ActiveLearning(Task):
    """Its counts are of particles, each of which calls every use of a black box once."""

    plan: Plan
    searcher: Study | None = None  #: A study that has not started, if the model has no data.
    is_complete: bool = False  #: Whether its last copy found no failures that splitting had lost.
    is_tested: bool = False  #: Whether the last batch explored.
    training: Training | None = None
    posterior: Tempering | None = None
    batch: Batch | None = None
    correction: Correction | None = None
    rounds: tuple[Round, ...] = ()
    final: Round | None = None  #: Of the frozen surrogate, on more candidates.
    spreads: tuple[Array, Array] | None = None  #: Its band at other thresholds: those, and the cov at each.
    used: int = 0
    explored: int = 0
    failures: int = 0  #: Real ones.
    undefined: int = 0  #: Batches in which a call chosen for learning gave no margin.
    surprises: tuple[tuple[int, float], ...] = ()  #: When each came, and the cov of the band before it.
    obstacle: str = ""  #: Why no surrogate can be fitted, if the calls showed that.

    def status(self) -> tuple[str, float]:
        stage = "correcting" if self.correction else "learning" if self.rounds else "design"
        stage = "exploring" if self.rounds and self.batch and not self.batch.learning else stage
        return stage, self.rounds[-1].probability if self.rounds else np.nan

    def advance(self, context: Context) -> Self:
        assert (emulation := context.problem.emulation) is not None
        if self.training is None:
            return self._started(context, emulation)
        if self.correction is not None:
            return self._corrected(context, emulation, self.correction)
        return self._called(context, emulation, self.batch) if self.batch else self._planned(context, emulation)

    @property
    def _whitening(self) -> Whitening | None:
        return self.posterior and self.posterior.whitening

    def _started(self, context: Context, emulation: Emulation) -> Self:
        problem, rng, state = context.problem, context.rng, self
        if len(problem.informed) and not emulation.in_likelihood:
            state = replace(self, posterior=finished(Tempering(size=0), context))
        training = Training.empty(emulation).with_stored(
            emulation, selection.design(REFERENCE, problem, state._whitening, rng)
        )
        lacking = max(
            min(box.inputs, problem.dim) + 4 - int(calls.answered.sum())
            for box, calls in zip(emulation.boxes, training.stored, strict=True)
        )
        return (
            replace(state, training=training)._designed(context, lacking)
            if lacking > 0
            else replace(state, training=training)
        )

    def _designed(self, context: Context, wanted: int) -> Self:
        size, skipped = self.plan.design(wanted, self.used), int(self.used > 0)  # The centre is called once.
        u = selection.design(size + skipped, context.problem, self._whitening, context.rng)[skipped:]
        return replace(self, batch=Batch(u, np.zeros(size)))

    def _observed(self, context: Context, emulation: Emulation, u: Array, lenient: bool) -> Observed:
        observed, ledger = emulation.observe(u, lenient), context.ledger
        ledger.charge(len(u), -(-observed.cost // len(emulation.uses)))
        if len(u) > 1 and not np.isnan(observed.margin).any():
            ledger.remember(u, observed.margin, True)
        return observed

    def _called(self, context: Context, emulation: Emulation, batch: Batch) -> Self:
        """Call a batch. Far out a model may be undefined, but where the probability is that is the user's error."""
        assert self.training is not None
        is_strict = batch.learning == len(batch.u) and (self.failures > 0 or self.undefined >= 2)
        observed, used = self._observed(context, emulation, batch.u, not is_strict), self.used + len(batch.u)
        is_undefined, fails = np.isnan(observed.margin), observed.margin <= 0
        if is_undefined.mean() > 0.5 and not batch.learning and used < self.plan.budget:  # The simulator may be down.
            probe = batch.u[:1] if context.ledger.probe is None else context.ledger.probe[0][:1]
            self._observed(context, emulation, probe, False)
            used += 1
        if observed.verdicts:
            return replace(
                self, used=used, done=True, obstacle=f"the black box {observed.verdicts[0]} gives only yes or no"
            )
        training = self.training.tested(observed) if batch.learning else self.training
        wrong = int((~is_undefined & is_surprise(batch.index, fails)).sum())
        return replace(
            self,
            training=training.added(observed, emulation, selective=bool(self.rounds) and not batch.learning),
            batch=None,
            is_tested=bool(self.rounds) and not batch.learning,
            used=used,
            explored=self.explored + len(batch.u) * (bool(self.rounds) and not batch.learning),
            failures=self.failures + int(fails.sum()),
            undefined=self.undefined + bool(batch.learning and is_undefined.any()),
            surprises=self._with_surprises(used, wrong),
        )

    def _with_surprises(self, when: int, count: int) -> tuple[tuple[int, float], ...]:
        return self.surprises + ((when, self.rounds[-1].cov),) * count if count else self.surprises

    def _candidates(self, context: Context, emulation: Emulation, size: int) -> Candidates:
        assert (training := self.training) is not None
        emulated, patterns = training.emulated(emulation), training.patterns(emulation)
        return Candidates.drawn(emulation, emulated, patterns, self.posterior, size, context.rng)

    def _searched(self, context: Context, emulation: Emulation, candidates: Candidates) -> tuple[Self, Candidates]:
        """Add the predicted failures that the candidates lack, if the default method finds any."""
        if self.searcher is None or (training := self.training) is None:
            return self, candidates
        emulated = training.emulated(emulation)
        search = self.searcher.afresh(Request(LEVEL, 1, None, SEARCH_DRAWS), context.rng)
        search.run_here(emulated.mean)
        [run] = search.chain_runs()
        if run is None or run.failures is None or run.probability <= SEARCH_GAIN * candidates.probability:
            return replace(self, is_complete=True), candidates
        u, weight = run.failures.particles.u, run.probability * run.failures.weight
        return replace(self, is_complete=False), candidates.with_failures(
            emulated, training.patterns(emulation), u, weight
        )

    def _round(self, context: Context, candidates: Candidates, before: float) -> Round:
        return Round(context.ledger.calls, candidates.probability, *candidates.band, before, candidates.undefined)

    def _refitted(self, context: Context, emulation: Emulation) -> tuple[Self, Candidates]:
        assert (earlier := self.training) is not None
        reference = selection.design(REFERENCE, context.problem, self._whitening, context.rng)
        state = replace(self, training=(training := earlier.fitted(emulation, reference)))
        if emulation.in_likelihood:
            tempering = finished(Tempering(size=0), free_context(training.emulated(emulation).mean, context.rng))
            state = replace(state, posterior=tempering)
        candidates, before = state._candidates(context, emulation, LEVEL), np.nan
        if not self.is_complete and 2 * self.used >= min(self.plan.budget, MOST_LEARNING):
            state, candidates = state._searched(context, emulation, candidates)
        if earlier.surrogates and not emulation.in_likelihood:
            before = float(
                candidates.weight @ (earlier.emulated(emulation).mean.evaluate_margin(candidates.u, {}).margin <= 0)
            )
        return replace(state, rounds=(*self.rounds, state._round(context, candidates, before))), candidates

    def _planned(self, context: Context, emulation: Emulation) -> Self:
        """Refit if there are new calls, and choose what comes next."""
        assert self.training is not None
        if silent := [
            box.name for box, x in zip(emulation.boxes, self.training.known, strict=True) if x.answered.sum() < 2
        ]:
            if self.used < min(self.plan.budget / 2, MOST_DESIGN):
                return self._designed(context, max(self.used, 4))
            return replace(self, done=True, obstacle=f"the black box {silent[0]} was seldom called, or seldom answered")
        state, candidates = (self, None) if self.training.is_fitted else self._refitted(context, emulation)
        assert state.training is not None
        if candidates is not None and len(state.rounds) < 3 and max(map(len, state.training.stored)) == MOST_STORED:
            rows = resample(candidates.weight * candidates.doubt(2.0) + 1e-300, REFERENCE, context.rng)
            near = np.concatenate(
                [candidates.u[rows], selection.design(REFERENCE // 4, context.problem, self._whitening, context.rng)]
            )
            return replace(state, training=state.training.with_stored(emulation, near))
        last = state.rounds[-1]
        cov = last.cov if self.failures else np.inf
        aim, size = self.plan.next_batch(self.used, self.explored, cov, last.upper > 0, self.is_tested)
        if aim == "learn":
            batch = state._learning_batch(
                context, emulation, candidates or state._candidates(context, emulation, LEVEL), size
            )
            return replace(state, batch=batch)
        if aim == "explore":
            return replace(state, batch=state._exploring_batch(context, emulation, size))
        return state.frozen(context, size)

    def _informative(self, context: Context, emulation: Emulation, u: Array, mass: Array, count: int) -> Array:
        """Return the rows whose calls would tell most about all, which matter in proportion to ``mass``."""
        assert (training := self.training) is not None
        rows, share = selection.shortlist(mass, context.rng)
        uses = training.inputs(emulation, u[rows])
        correlations = [process.correlation(x) for box, x in uses for process in training.surrogates[box].processes]
        return rows[selection.most_informative(correlations, share, count)]

    def _learning_batch(self, context: Context, emulation: Emulation, candidates: Candidates, size: int) -> Batch:
        mass = candidates.weight * (candidates.doubt() + 1e-6 * (candidates.index < BAND))
        rows = self._informative(context, emulation, candidates.u, mass, size)
        if not self.failures and (sure := candidates.weight * (candidates.index < -1)).any():
            rows = np.unique(np.append(rows[: size - 1], resample(sure, 1, context.rng)))
        return Batch(candidates.u[rows], candidates.index[rows], len(rows))

    def _optimistic(self, context: Context, emulation: Emulation, count: int) -> Batch:
        """Choose particles that are safe by a fair margin, but would hold much probability if that were overstated."""
        assert self.training is not None
        wide = replace(self, training=self.training.widened(WIDENING))._candidates(context, emulation, LEVEL // 2)
        mass = wide.weight * special.ndtr(-wide.index) * (WIDENING * wide.index > BAND + 1)
        is_worthwhile = mass.sum() > WORTH_A_LOOK * self.rounds[-1].probability
        rows = self._informative(context, emulation, wide.u, mass, count) if is_worthwhile else np.zeros(0, int)
        return Batch(wide.u[rows], WIDENING * wide.index[rows])

    def _exploring_batch(self, context: Context, emulation: Emulation, size: int) -> Batch:
        assert (training := self.training) is not None
        first = self._optimistic(context, emulation, min(size // 2, MOST_OPTIMISTIC))
        probability = self.rounds[-1].probability or 10 ** -context.rng.uniform(3, 15)
        u = selection.far_points(max(FAR_POINTS, 4 * size), probability, context.problem, self._whitening, context.rng)
        index = indices(training.emulated(emulation).noisy, u, training.patterns(emulation))[1]
        if (index > 0).sum() >= 2 * size:
            u, index = u[index > 0], index[index > 0]
        uses = [
            (training.surrogates[box].input_map, x, training.known[box].x) for box, x in training.inputs(emulation, u)
        ]
        points, known = ([standard(own[i]) for standard, *own in uses] for i in (0, 1))
        rows = selection.farthest(points, known, size - len(first.u))
        return Batch(np.concatenate([first.u, u[rows]]), np.append(first.index, index[rows]))

    def frozen(self, context: Context, corrections: int) -> Self:
        """End the learning, measure the band closely, and plan so many calls of correction."""
        assert (emulation := context.problem.emulation) is not None and self.training is not None
        candidates = self._candidates(context, emulation, max(FINAL_LEVEL, 3 * corrections))
        candidates = self._searched(context, emulation, candidates)[1] if corrections else candidates
        state = replace(self, final=self._round(context, candidates, np.nan), spreads=_spreads(candidates))
        if not (corrections and candidates.probability):
            return replace(state, done=True)
        correction = Correction.planned(candidates, corrections, context.rng)
        log_weight = self.training.emulated(emulation).mean.log_weight(correction.u, {})
        return replace(state, correction=replace(correction, log_weight=log_weight))

    def _corrected(self, context: Context, emulation: Emulation, correction: Correction) -> Self:
        rows = slice(correction.called, correction.called + self.plan.correcting_batch(len(correction.u)))
        observed = self._observed(context, emulation, u := correction.u[rows], lenient=False)
        fails, used = observed.margin <= 0, self.used + len(u)
        wrong = int(is_surprise(correction.index[rows], fails).sum())
        correction = correction.observed(
            fails, observed.log_weight if emulation.in_likelihood else correction.log_weight[rows]
        )
        assert self.training is not None
        return replace(
            self,
            correction=correction,
            training=replace(self.training.added(observed, emulation, False), failing=self.training.failing),
            used=used,
            failures=self.failures + int(fails.sum()),
            surprises=self._with_surprises(used, wrong),
            done=self.plan.is_corrected(correction),
        )

    def resumed(self, plan: Plan) -> Self:
        """Go on under a larger plan. The calls of the correction are now learned from."""
        return replace(self, plan=plan, correction=None, final=None, done=bool(self.obstacle))


def _spreads(candidates: Candidates) -> tuple[Array, Array]:
    """Return thresholds of the margin, and the cov that the surrogate's band gives the probability of each."""
    margin, order = np.clip(candidates.margin, -1e150, 1e150), np.argsort(candidates.margin)
    thresholds = margin[order][np.linspace(0, len(order) - 1, 40).astype(int)]
    shift = BAND * np.abs(margin / candidates.index)
    lower, upper = (((margin + sign * shift) <= thresholds[:, None]) @ candidates.weight for sign in (1, -1))
    return thresholds, np.log(upper / np.maximum(lower, 1e-4 * upper)) / (2 * BAND)
