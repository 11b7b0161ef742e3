"""Active learning: call the true model where that tells most about the probability, and then check the result.

Stages alternate between a batch of real calls, and fitting with the choice of the next batch. After the first design,
calls *learn* until the band is narrow or their share is spent, *explore* for ways of failing that the surrogate has not
imagined, and last *correct* the frozen surrogate. docs/surrogate.md has the plan.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array, resample
from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Task
from pymc_rare.problem.emulation import Emulation, Observed
from pymc_rare.problem.modes import Regions
from pymc_rare.problem.target import Context
from pymc_rare.smc.posterior_modes import find_regions
from pymc_rare.smc.tempering import Tempering
from pymc_rare.surrogates import selection
from pymc_rare.surrogates.batches import Batch, Chooser
from pymc_rare.surrogates.candidates import BAND, Candidates, is_surprise
from pymc_rare.surrogates.correction import Correction
from pymc_rare.surrogates.posterior import uncalled
from pymc_rare.surrogates.schedule import BATCH, MOST_LEARNING, SETTLED, Plan
from pymc_rare.surrogates.splitting import finished, free_context
from pymc_rare.surrogates.training import MOST_STORED, Training
from pymc_rare.tags import saved

#: The particles in each level for the final band and the correction, and those that set the scales of the inputs.
FINAL_LEVEL, REFERENCE = 6000, 300
#: While a box has hardly answered, the first design grows to at most this many calls.
MOST_DESIGN = 200
#: From a large store, the calls nearest to the failure region are chosen anew in this many rounds.
STORE_ROUNDS = 2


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

    @classmethod
    def of(cls, candidates: Candidates, calls: int, before: float = np.nan) -> "Round":
        return cls(calls, candidates.probability, *candidates.band, before, candidates.undefined)

    @property
    def cov(self) -> float:
        """The band, as a coefficient of variation."""
        return float(np.log(self.upper / self.lower) / (2 * BAND)) if self.lower else np.inf


def _emulation(context: Context) -> Emulation:
    assert context.problem.emulation is not None
    return context.problem.emulation


@saved("active_learning")
@dataclass(frozen=True, kw_only=True)
class ActiveLearning(Task):
    """Its counts are of particles, each of which calls every use of a black box once."""

    plan: Plan
    #: A study that has not started, if the model has no data. Copies search the surrogate from halfway on...
    searcher: Study | None = None
    is_complete: bool = False  #: ...until one finds no failures that splitting had lost.
    training: Training | None = None
    posterior: Tempering | None = None  #: Of the main region, if there are several.
    regions: Regions | None = None
    called: Array | None = None  #: The informed columns of the real calls.
    batch: Batch | None = None
    is_tested: bool = False  #: Whether the last batch explored.
    correction: Correction | None = None
    rounds: tuple[Round, ...] = ()
    final: Round | None = None  #: Of the frozen surrogate, on more candidates.
    spreads: tuple[Array, Array] | None = None  #: Its band at other thresholds: those, and the cov at each.
    used: int = 0
    explored: int = 0
    failures: int = 0  #: Real ones.
    least_margin: float = np.inf  #: Of the real calls.
    undefined: int = 0  #: Batches in which a call chosen for learning gave no margin.
    surprises: tuple[tuple[int, float], ...] = ()  #: When each came, and the cov of the band before it.
    #: The particles of the design and of the surprises, and whether each failed. The frozen surrogate must agree.
    witnesses: tuple[tuple[Array, Array], ...] = ()
    unexplained: int = 0  #: Those that it is still sure of, and has wrong.
    obstacle: str = ""  #: Why no surrogate can be fitted, if the calls showed that.

    def status(self) -> tuple[str, float]:
        if not self.rounds:
            return "design", np.nan
        is_exploring = self.batch is not None and not self.batch.is_learning
        stage = "correcting" if self.correction else "exploring" if is_exploring else "learning"
        return stage, self.rounds[-1].probability

    def advance(self, context: Context) -> Self:
        if self.training is None:
            return self._started(context)
        if self.correction is not None:
            return self._corrected(context, self.training, self.correction)
        return self._called(context, self.training, self.batch) if self.batch else self._planned(context, self.training)

    def resumed(self, plan: Plan) -> Self:
        """Go on under a larger plan. The calls of the correction are now learned from."""
        return replace(self, plan=plan, correction=None, final=None, done=bool(self.obstacle))

    def _design(self, context: Context, size: int) -> Array:
        return selection.design(
            size, context.problem, self.posterior.whitening if self.posterior else None, context.rng
        )

    def _chooser(self, context: Context) -> Chooser:
        assert self.training is not None
        return Chooser(context, _emulation(context), self.training, self.posterior, self.regions)

    def _started(self, context: Context) -> Self:
        problem, emulation, state = context.problem, _emulation(context), self
        if len(problem.informed) and not emulation.in_likelihood:
            state = self._with_posterior(context)
        training = Training.empty(emulation).with_stored(emulation, state._design(context, REFERENCE))
        boxes, state = zip(emulation.boxes, training.stored, strict=True), replace(state, training=training)
        lacking = max(min(box.inputs, problem.dim) + 4 - int(calls.answered.sum()) for box, calls in boxes)
        return state._designed(context, lacking) if lacking > 0 else state

    def _with_posterior(self, context: Context) -> Self:
        """Temper, and search for separate modes as the final run on the surrogate will."""
        problem, posterior, regions = context.problem, finished(Tempering(size=0), context), None
        if problem.posterior_draws is None and not problem.has_opaque_weight:
            assert context.ledger.posterior is not None
            regions = find_regions(problem, context.ledger.posterior, deepcopy(context.rng))
        if regions is not None:
            posterior = finished(Tempering(size=0), free_context(problem.within(regions, 0), context.rng))
        return replace(self, posterior=posterior, regions=regions)

    def _designed(self, context: Context, wanted: int) -> Self:
        size, skipped = self.plan.design(wanted, self.used), int(self.used > 0)  # The centre is called once.
        return replace(self, batch=Batch(self._design(context, size + skipped)[skipped:], np.zeros(size)))

    def _observed(self, context: Context, u: Array, index: Array, lenient: bool) -> tuple[Self, Observed]:
        """Call the true model, and count the calls, the failures and the surprises."""
        emulation, ledger, used = _emulation(context), context.ledger, self.used + len(u)
        observed = emulation.observe(u, lenient)
        ledger.charge(len(u), -(-observed.cost // len(emulation.uses)))
        fails, is_defined = observed.margin <= 0, ~np.isnan(observed.margin)
        if is_defined.sum() > 1:
            ledger.remember(u[is_defined], observed.margin[is_defined], observed.kept[is_defined], True)
        is_wrong = is_defined & is_surprise(index, fails)
        is_witness = is_wrong | is_defined & (not self.rounds)
        called = u[:, context.problem.informed]
        return replace(
            self,
            used=used,
            called=called if self.called is None else np.concatenate([self.called, called]),
            failures=self.failures + int(fails.sum()),
            least_margin=float(observed.margin[is_defined].min(initial=self.least_margin)),
            surprises=self.surprises + tuple((used, self.rounds[-1].cov) for _ in range(is_wrong.sum())),
            witnesses=self.witnesses + ((u[is_witness], fails[is_witness]),) * bool(is_witness.any()),
        ), observed

    def _called(self, context: Context, training: Training, batch: Batch) -> Self:
        """Call a batch. Far out a model may be undefined, but where the probability is that is the user's error."""
        is_strict = batch.is_learning and (self.failures > 0 or self.undefined >= 2)
        state, observed = self._observed(context, batch.u, batch.index, lenient=not is_strict)
        is_undefined, is_exploring = np.isnan(observed.margin), bool(self.rounds) and not batch.is_learning
        if is_undefined.mean() > 0.5 and not batch.is_learning and state.used < self.plan.budget:
            # Tell a simulator that is down from one that refuses these inputs, by one that it should answer.
            u = batch.u if context.ledger.probe is None else context.ledger.probe[0]
            # It is moved a little, so that no store answers for the simulator.
            state = state._observed(context, u[:1] + 1e-9 * context.rng.random(), np.zeros(1), lenient=False)[0]
        if observed.verdicts:
            return replace(state, done=True, obstacle=f"the black box {observed.verdicts[0]} gives only yes or no")
        training = training.tested(observed) if batch.is_learning else training
        return replace(
            state,
            training=training.added(observed, _emulation(context), selective=is_exploring),
            batch=None,
            is_tested=is_exploring,
            explored=self.explored + len(batch.u) * is_exploring,
            undefined=self.undefined + bool(batch.is_learning and is_undefined.any()),
        )

    def _refitted(self, context: Context, earlier: Training) -> tuple[Self, Candidates]:
        emulation, before = _emulation(context), np.nan
        state = replace(self, training=(training := earlier.fitted(emulation, self._design(context, REFERENCE))))
        if emulation.in_likelihood:
            surrogate = free_context(training.emulated(emulation).mean, context.rng)
            state = replace(state, posterior=finished(Tempering(size=0), surrogate))
        candidates = state._chooser(context).candidates()
        if self.searcher and not self.is_complete and 2 * self.used >= min(self.plan.budget, MOST_LEARNING):
            completed = state._chooser(context).completed(candidates, self.searcher)
            state, candidates = replace(state, is_complete=completed is candidates), completed
        if earlier.surrogates and not emulation.in_likelihood:
            margin = earlier.emulated(emulation).mean.evaluate_margin(candidates.u, {}).margin
            before = float(candidates.weight @ (margin <= 0))
        return replace(state, rounds=(*self.rounds, Round.of(candidates, context.ledger.calls, before))), candidates

    def _planned(self, context: Context, training: Training) -> Self:
        """Refit if there are new calls, and choose what comes next."""
        emulation = _emulation(context)
        if silent := [box.name for box, x in zip(emulation.boxes, training.known, strict=True) if x.answered.sum() < 2]:
            if self.used < min(self.plan.budget / 2, MOST_DESIGN):
                return self._designed(context, max(self.used, 4))
            return replace(self, done=True, obstacle=f"the black box {silent[0]} was seldom called, or seldom answered")
        state, candidates = (self, None) if training.is_fitted else self._refitted(context, training)
        chooser, last = state._chooser(context), state.rounds[-1]
        if candidates and len(state.rounds) <= STORE_ROUNDS and max(map(len, training.stored)) == MOST_STORED:
            rows = resample(candidates.weight * candidates.doubt(2.0) + 1e-300, REFERENCE, context.rng)
            near = np.concatenate([candidates.u[rows], self._design(context, REFERENCE // 4)])
            return replace(state, training=chooser.training.with_stored(emulation, near))
        if (modes := uncalled(self.regions, self.called, last.probability)) and self.used < self.plan.budget:
            return replace(state, batch=chooser.in_mode(modes[0], min(BATCH, self.plan.budget - self.used)))
        cov = last.cov if self.failures else np.inf
        aim, size = self.plan.next_batch(self.used, self.explored, cov, last.upper > 0, self.is_tested)
        if aim == "learn":
            return replace(state, batch=chooser.learning(candidates or chooser.candidates(), size, not self.failures))
        if aim == "explore":
            deeper_than = self.least_margin if cov <= SETTLED else -np.inf
            return replace(state, batch=chooser.exploring(last.probability, size, deeper_than))
        return state._frozen(context, size)

    def _frozen(self, context: Context, corrections: int) -> Self:
        """End the learning, measure the band closely, and plan so many calls of correction."""
        chooser = self._chooser(context)
        candidates = chooser.candidates(max(FINAL_LEVEL, 3 * corrections))
        if self.searcher and (corrections or not self.is_complete):
            candidates = chooser.completed(candidates, self.searcher)
        state = replace(self, final=Round.of(candidates, context.ledger.calls), spreads=candidates.spreads())
        if self.witnesses:
            u, fails = map(np.concatenate, zip(*self.witnesses, strict=True))
            wrong = is_surprise(chooser.training.indices(chooser.emulation, u), fails)
            state = replace(state, unexplained=int(wrong.sum()))
        if not (corrections and candidates.probability):
            return replace(state, done=True)
        correction = Correction.planned(candidates, corrections, context.rng)
        log_weight = chooser.training.emulated(chooser.emulation).mean.log_weight(correction.u, {})
        return replace(state, correction=replace(correction, log_weight=log_weight))

    def _corrected(self, context: Context, training: Training, correction: Correction) -> Self:
        emulation = _emulation(context)
        rows = slice(correction.called, correction.called + self.plan.correcting_batch(len(correction.u)))
        state, observed = self._observed(context, correction.u[rows], correction.index[rows], lenient=False)
        log_weight = observed.log_weight if emulation.in_likelihood else correction.log_weight[rows]
        correction = correction.observed(observed.margin <= 0, log_weight)
        # The surrogate stays as it is, but a run that goes on with more calls will learn from these.
        training = replace(training.added(observed, emulation, selective=False), failing=training.failing)
        return replace(state, correction=correction, training=training, done=self.plan.is_corrected(correction))
