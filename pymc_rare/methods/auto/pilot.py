"""The pilot of the default method: it ends with a validated proposal, or with the reason why there is none.

It takes these steps in turn. docs/default-method.md has the plan, with every constant and its reason.

1. "cut sets", "discrete adaptation": if all variables are discrete, list cut sets and fit a proposal around them.
2. "splitting": a short splitting run finds failures. "tilting": if cut sets were too long, fit and test a tilt.
3. "scaled sigma", "branches", "design points", "chains": look for the ways of failing that it missed.
4. "adaptation": fit the proposal, and refine it on trial batches.
5. "validation": a fresh splitting run tests it. If much is out of its reach, that joins the fit, and 4 and 5 run again.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.design_points.branches import BranchDesignPoints
from pymc_rare.design_points.hlrf import DesignPointSearch
from pymc_rare.design_points.intersection import IntersectionSearch
from pymc_rare.engine.blocks import block_size
from pymc_rare.engine.budget import CALLS_PER_DRAW, Request
from pymc_rare.engine.task import Task
from pymc_rare.estimates.run import Run
from pymc_rare.importance_sampling.discrete_adaptation import DiscreteAdaptation
from pymc_rare.importance_sampling.mixture import Mixture
from pymc_rare.importance_sampling.mixture_adaptation import FailureSample, MixtureAdaptation
from pymc_rare.importance_sampling.tilting import Tilting
from pymc_rare.importance_sampling.validation import Validation
from pymc_rare.methods.auto.cut_sets import CutSetSearch
from pymc_rare.methods.auto.decision import COMMON, Decision, judge, judge_discrete, judge_known, judge_tilt
from pymc_rare.methods.auto.failure_chains import FailureChains
from pymc_rare.methods.auto.modes import Modes
from pymc_rare.methods.auto.scaled_sigma import ScaledSigmaSampling
from pymc_rare.problem.base import Problem
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.smc.branch_scaling import BranchScalingFit
from pymc_rare.smc.schedules import DEFAULT_P0, DEFAULT_TOL, AdaptiveSchedule
from pymc_rare.smc.splitting import Splitting
from pymc_rare.smc.study import SMCStudy

#: Shares of the planned calls: a level of splitting, a trial batch, and the most for all trials of one adaptation.
LEVEL_SHARE, TRIAL_SHARE, ADAPTATION_SHARE = 0.018, 0.04, 0.3
#: And scaled-sigma sampling, the most for a search for design points, and the chains within failure.
SCALED_SIGMA_SHARE, DESIGN_SHARE, CHAINS_SHARE = 0.03, 0.2, 0.08
#: And the most for the search for cut sets, a trial batch of the adaptation that follows it, and the most for them all.
CUT_SHARE, DISCRETE_TRIAL_SHARE, DISCRETE_SHARE = 0.35, 0.06, 0.45
#: A batch of tilting, and the most for them all. It needs each state to come up this often in a batch of prior draws.
TILT_TRIAL_SHARE, TILT_SHARE, TILT_SIGHTINGS = 0.045, 0.36, 0.2
#: A union of more branches than this needs no search from many starts.
LARGE_UNION = 16
#: With fewer calls than this left after the first splitting run, that run is the result.
FEWEST_CALLS = 50
#: Cut sets count as listed if those not found hold less than this share of the probability.
LISTED = 0.05
#: The most by which the final sample grows, so that it reaches what validation found.
MOST_GROWTH = 64
#: A branch whose own rough estimate is under this share of the likeliest one's gets no mode.
NEGLIGIBLE_BRANCH = 1e-4
#: A state of a switch may be unable to fail. Splitting there pauses once a level has grown by this factor, or is
#: this far below what other states have given, and goes on only if wide draws fail.
STALLED_GROWTH, STALLED_DEPTH = 8, 1e-15
#: It also pauses if its calls run out this far below them.
NEGLIGIBLE_STATE = 0.01


def planned_calls(request: Request) -> int:
    """Return the calls for which a whole run is planned."""
    return request.max_calls or CALLS_PER_DRAW * request.draws * request.chains


@dataclass(kw_only=True)
class PilotStudy(SMCStudy):
    """Each ``_start`` method names the step that follows, and returns its own task, or None if it has none."""

    step: str = "cut sets"  #: The next one; "" once the pilot has decided.
    pilot_runs: tuple[Run, ...] = ()  #: The estimates of its splitting runs.
    whitening: Whitening | None = None
    cuts: CutSetSearch | None = None
    modes: Modes = Modes()
    adaptation: MixtureAdaptation | None = None
    decision: Decision = Decision()
    #: Proposals that served similar events. In a plane, one that passes validation spares all searching and fitting.
    known_proposals: tuple[Mixture, ...] = ()
    #: The rest is for a study of one state of a switch. Its share of the work, where there is no ``max_calls``...
    work_share: float = 1.0
    others: float = 0.0  #: ...and the probability found in other states, over this state's own chance.
    is_safe: bool = False  #: Whether neither splitting nor wide draws found a failure in this state.

    @property
    def planned(self) -> int:
        """The calls of which the pilot's steps take their shares."""
        return self.request.max_calls or int(self.work_share * planned_calls(self.request))

    @property
    def cut_sets(self) -> Array | None:
        if not (self.cuts and len(self.cuts.cuts)):
            return None
        return self.cuts.cuts if self.cuts.hidden is None else np.concatenate([self.cuts.hidden, self.cuts.cuts])

    def _share(self, share: float, least: int, most: int) -> int:
        return int(np.clip(share * self.planned, least, most))

    def _limited(self, task: Task, share: float) -> Task:
        """Give the pilot a task with a share of the planned calls, but never most of what is left."""
        self.assign(self.pilot, task, self.request.draws, 1.0)
        self.pilot.ledger.limit = self.pilot.ledger.spent + int(min(share * self.planned, 0.6 * self.left))
        return task

    def _target(self, problem: Problem) -> Target:
        return Target(Context(problem, self.pilot.ledger, self.pilot.rng), self.whitening, margin_only=True)

    def _level_size(self, problem: Problem) -> int:
        return self._share(LEVEL_SHARE, 100, min(2000, max(200, block_size(problem.dim))))

    @property
    def _calls_per_particle(self) -> float:
        run = self.pilot_runs[0]
        return max(1.0, sum(level.calls for level in run.levels) / run.size)

    @property
    def _final_calls(self) -> int:
        """About how many calls the final sample will have."""
        return max(self.left if self.request.max_calls else max(self.planned - self.calls, self.planned // 2), 1)

    def plan(self, problem: Problem) -> bool:
        if isinstance(fit := self.pilot.task, BranchScalingFit):
            likely = tuple(u for probability, u in fit.failures if probability > NEGLIGIBLE_BRANCH * fit.likeliest)
            self.modes = replace(self.modes, of_branches=likely)
        return super().plan(problem)

    def pilot_task(self, problem: Problem, finished: Task | None) -> Task | None:
        if finished is not None:
            self._take_in(problem, finished)
        task = None
        while self.step and task is None:
            task = getattr(self, f"_start_{self.step.replace(' ', '_')}")(problem)
        return task

    def _start_cut_sets(self, problem: Problem) -> Task | None:
        self.step = "splitting"
        if len(problem.marginals) < problem.dim or len(problem.informed) or self.planned < 2000:
            return None
        return self._limited(CutSetSearch(), CUT_SHARE)

    def _start_discrete_adaptation(self, problem: Problem) -> Task:
        assert self.cuts is not None
        self.step = "splitting"
        every = self.cuts.with_hidden(problem.marginals)
        adaptation = DiscreteAdaptation(
            batch=self._share(DISCRETE_TRIAL_SHARE, 300, 3000),
            rounds=2,
            cuts=every.forcing_components(problem.marginals),
            similar_cut_sets=self.cuts.similar_cut_sets(problem.marginals),
            listed=self.cuts.unfound < LISTED,
            cut_probability=every.probability,
        )
        return self._limited(adaptation, DISCRETE_SHARE)

    @property
    def _has_stalled(self) -> bool:
        """Whether a splitting run has paused without a failure. The first chain holds it until wide draws decide."""
        return self.chains[0].task is not None

    def may_give_up(self, problem: Problem) -> bool:
        return super().may_give_up(problem) and not self._has_stalled  # If it goes on, wide draws have failed.

    def _start_splitting(self, problem: Problem) -> Task:
        self.step = "tilting"
        # A small level needs a larger share of seeds, or its chains would descend from two or three.
        p0 = float(np.clip(120 / max(self.left, 1), DEFAULT_P0, 0.25))
        schedule = AdaptiveSchedule(p0, DEFAULT_TOL, shrinks_with_budget=True)
        may_pause = self.pilot.stratum is not None and not self._has_stalled
        if may_pause:
            schedule = replace(schedule, effort=STALLED_GROWTH, floor=max(STALLED_DEPTH * self.others, schedule.floor))
        task, self.chains[0].task = self.splitting(problem, self._level_size(problem), schedule), None
        return self.assign(self.pilot, task, self.request.draws * self.request.chains, 0.9 if may_pause else 1.0)

    def _start_tilting(self, problem: Problem) -> Task | None:
        self.step, batch = "scaled sigma", self._share(TILT_TRIAL_SHARE, 300, 1500)
        if not (self.cuts and self.cuts.skipped and self.pilot_runs) or self.left < 10 * batch:
            return None
        chances = problem.marginals.probabilities
        is_seen = batch * chances[chances > 0].min() >= TILT_SIGHTINGS
        return self._limited(Tilting(batch=batch, rounds=3), TILT_SHARE) if is_seen else None

    def _start_scaled_sigma(self, problem: Problem) -> Task | None:
        self.step, columns = "branches", np.setdiff1d(np.arange(problem.dim), problem.informed)
        if self.pilot_runs and problem.dim <= 2 or not len(columns):  # In a plane, the broad part reaches every mode.
            self.step = self.step if self.pilot_runs else ""
            return None
        size = self._share(SCALED_SIGMA_SHARE, 20, min(2000, block_size(problem.dim)))
        probability = self.pilot_runs[0].probability if self.pilot_runs else min(self.others or 1e-9, 1e-4)
        return self._limited(
            ScaledSigmaSampling(size=size, columns=columns, probability=probability, whitening=self.whitening), 1
        )

    def _start_branches(self, problem: Problem) -> Task | None:
        self.step = "design points"
        if not len(columns := self._target(problem).continuous):
            return None
        if problem.union_size() > 1:
            return self._limited(BranchDesignPoints(columns=columns, whitening=self.whitening), DESIGN_SHARE)
        if problem.union_size(of_failure=False) > 1:
            return self._limited(IntersectionSearch(columns=columns, whitening=self.whitening), DESIGN_SHARE)
        return None

    def _start_design_points(self, problem: Problem) -> Task | None:
        self.step, target = "chains", self._target(problem)
        if not len(target.continuous):
            return None
        units = self.scaling.units if self.scaling else 1.0
        search = self.modes.design_point_search(target, self.pilot_runs[0], max(40, self.planned // 50), units)
        if problem.union_size() > LARGE_UNION and search.points is not None:
            self.modes = self.modes.with_design_points(
                replace(search, novelty=0.0), target, self.pilot_runs[0].probability
            )
            return None
        return self._limited(search, DESIGN_SHARE)

    def _start_chains(self, problem: Problem) -> Task | None:
        self.step, columns = "adaptation", np.setdiff1d(np.arange(problem.dim), problem.informed)
        shortest = int(np.clip(3 * len(columns), 16, 48))
        self.modes = self.modes.with_starts(self._share(CHAINS_SHARE / shortest, 1, 200))
        if not self.modes.starts or not len(columns):
            return None
        v = np.concatenate(self.modes.starts)
        length = self._share(CHAINS_SHARE / len(v), shortest, 4 * shortest)
        return self._limited(FailureChains(columns=columns, v=v, length=length, whitening=self.whitening), CHAINS_SHARE)

    def _start_adaptation(self, problem: Problem) -> Task:
        self.step, run = "validation", self.pilot_runs[0]
        fit = self.adaptation or MixtureAdaptation(
            batch=min(self._share(TRIAL_SHARE, 100, 3000), max(20, self.left // 5), 4 * block_size(problem.dim)),
            rounds=0,
            sample=FailureSample.of_splitting(run, self._target(problem)),
            expected=run.probability,
            whitening=self.whitening,
            gradients=self.modes.gradients,
            design_points=self.modes.planes,
        )
        for u in self.modes.of_branches:
            self.modes = self.modes.with_failures(self._target(problem).whiten(u), np.zeros(len(u), int))
        fit = replace(
            fit, given=self.modes.parts, modes=(*fit.modes, *self.modes.separate), rounds=2, names=(), done=False
        )
        self.modes = replace(self.modes, of_branches=(), separate=())
        return self._limited(fit, ADAPTATION_SHARE)

    def _start_validation(self, problem: Problem) -> Task:
        assert self.adaptation is not None
        self.step, size = "", min(self._level_size(problem), int(0.4 * self.left / self._calls_per_particle))
        schedule = AdaptiveSchedule(DEFAULT_P0, DEFAULT_TOL, expected=self.adaptation.expected)
        return self.assign(self.pilot, self.splitting(problem, max(size, 20), schedule), self.request.draws, 0.7)

    def _take_in(self, problem: Problem, task: Task) -> None:
        """Learn from a finished task, which may change the next step."""
        target = self._target(problem)
        if isinstance(task, CutSetSearch):
            # Where cut sets are too many to list, the families of like elements serve a plain graph better.
            # A search that found none has checked nothing, so it cannot stand in for validation.
            if len(task.cuts) and (task.unfound < LISTED or problem.opaque):
                self.cuts, self.step = task, "discrete adaptation"
            elif not task.skipped or task.skipped == "too_many_variables" and problem.opaque:
                self.cuts = task
        elif isinstance(task, Tilting):
            self.decision = judge_tilt(target, task, self.pilot_runs[0], self._final_calls)
            self.step = "" if self.decision.proposal else self.step
        elif isinstance(task, DiscreteAdaptation):
            assert self.cuts is not None
            self.decision = judge_discrete(problem, task, self.cuts, self.planned, self.left, self.request.target_cov)
            self.step = "" if self.decision.proposal else self.step
        elif isinstance(task, ScaledSigmaSampling) and not self.pilot_runs:
            self.is_safe = task.failures is not None and not any(map(len, (task.failures, *task.collective)))
            self.step = "splitting" if not self.is_safe and self.left >= FEWEST_CALLS else ""
        elif isinstance(task, ScaledSigmaSampling):
            extreme = None if task.failures is None else target.possible(task.failures)
            self.modes = replace(self.modes, extreme=extreme, starts=tuple(map(target.possible, task.collective)))
        elif isinstance(task, BranchDesignPoints):
            self.modes = replace(self.modes, branches=task)
        elif isinstance(task, IntersectionSearch):
            self.modes = self.modes.with_intersection(task)
            self.step = "chains" if task.polytope else self.step  # A corner has no design point of its own.
        elif isinstance(task, DesignPointSearch):
            self.modes = self.modes.with_design_points(task, target, self.pilot_runs[0].probability)
        elif isinstance(task, FailureChains):
            self.modes = self.modes.with_chains(task)
        elif isinstance(task, MixtureAdaptation):
            self._take_in_adaptation(target, task)
        elif self.adaptation is None:
            self._take_in_splitting(task)
            if self.step and self.pilot_runs and self.known_proposals and problem.union_size() == 1:
                self.decision = judge_known(target, self.known_proposals, self.pilot_runs[0], self._final_calls)
                self.step = "" if self.decision.proposal else self.step
        else:
            self._validate(target, self.adaptation, task.outcome())

    def _take_in_adaptation(self, target: Target, fit: MixtureAdaptation) -> None:
        is_first, self.adaptation = self.adaptation is None, fit
        if fit.proposal is None or max((trial.effective for trial in fit.trials[-2:]), default=0) < 3:
            self.step, self.decision = "", Decision.rejecting(fit, "the weights of its trials collapsed")
            return
        unreached = self.modes.unreached(target, fit.proposal, fit.expected, self._final_calls)
        self.modes = replace(self.modes, has_unreached=len(unreached) > 0)
        if len(unreached) and is_first and self._final_calls > 2 * (3 * fit.batch + self.pilot_runs[0].calls):
            self.step, self.modes = "adaptation", self.modes.with_failures(unreached, np.arange(len(unreached)))

    def _has_paused(self, task: Splitting, run: Run) -> bool:
        """Tell whether a run gave up where the event may be unable to fail, so that wide draws should decide."""
        assert isinstance(task.schedule, AdaptiveSchedule)
        if task.schedule.effort == np.inf:
            return bool(task.schedule.patience) and run.stop == "plateau"
        # A state is then taken to be safe. A run that is out of calls has not shown that, unless it is far below the
        # other states. Nor has one whose moves are all rejected.
        if run.stop == "budget":
            return run.failures is None and run.depth < NEGLIGIBLE_STATE * self.others
        return run.stop == "floor" or run.stop == "plateau" and not task.levels[-1].acceptance < 0.1

    def _take_in_splitting(self, task: Task) -> None:
        assert isinstance(task, Splitting)
        run = task.outcome()
        if run is None or run.failures is None or run.stop or self.left < FEWEST_CALLS:
            self.step = self.step if run is not None and self._has_paused(task, run) else ""
            self.chains[0].task = task
            return
        self.pilot_runs, self.whitening, self.notes = (run,), task.whitening, (*self.notes, *run.notes)
        if run.probability > COMMON:
            self.step, self.decision = "", Decision(rejection="failure is common enough to need none")

    def _validate(self, target: Target, fit: MixtureAdaptation, run: Run | None) -> None:
        assert fit.proposal is not None
        calls, validation, is_first = self._final_calls, None, not self.decision.validation
        if run is not None and run.failures is not None:
            self.pilot_runs += (run,)
            validation = Validation.of(target, fit.proposal, run, fit.expected, calls)
            # A larger sample reaches further, so plan one if what is out of reach would keep the cov from its target.
            most, allowed = (
                min(MOST_GROWTH * calls, self.calls_for_rounds(target.problem)),
                self.target_cov(target.problem),
            )
            while allowed and validation.fixed_cov2(fit.expected, calls) > allowed**2 / 2 and 2 * calls <= most:
                calls *= 2
                validation = Validation.of(target, fit.proposal, run, fit.expected, calls)
        self.decision = judge(fit, validation, self.decision, self.modes, self.pilot_runs, calls)
        self.decision = replace(self.decision, least_draws=calls if calls > self._final_calls else 0)
        if not (is_first and validation and validation.missing and validation.missing.failures):
            return
        matters = validation.missing_share(fit.expected) ** 2 > self.decision.cov2_per_draw / calls + 0.03**2
        if matters and calls > 1.5 * (2 * fit.batch + self.pilot_runs[-1].calls):
            missed, self.step = validation.missing.failures.particles, "adaptation"
            self.modes = self.modes.with_failures(target.whiten(missed.u), missed.root)
