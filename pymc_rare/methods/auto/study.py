"""The default method: learn a proposal, and use it only if it passes every check.

A short splitting run finds failures. Hot draws and a search from many starts find the other ways of failing, and
trial batches refine a mixture fitted to all of them. A model with only discrete variables climbs a ``Ladder``
instead. The chains then run importance sampling with the proposal fixed, or splitting if it could not be trusted.
Nothing that informed the choice enters the estimate.
"""

from dataclasses import dataclass, replace
from typing import Any

from pymc_rare.design_points.hlrf import DesignSearch
from pymc_rare.engine.method import Method
from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Sized, Task
from pymc_rare.estimates.exceedance import Curve
from pymc_rare.estimates.run import Run
from pymc_rare.importance_sampling.adaptive import Fit
from pymc_rare.importance_sampling.discrete_adaptation import Ladder
from pymc_rare.importance_sampling.estimator import Weighing
from pymc_rare.importance_sampling.mixture import Mixture
from pymc_rare.importance_sampling.screening import Screen
from pymc_rare.methods.auto.cut_sets import CutSearch
from pymc_rare.methods.auto.failure_chains import Cooling
from pymc_rare.methods.auto.mode_search import TRIAL_SHARE, Exploring
from pymc_rare.methods.auto.projected_splitting import Sidestep
from pymc_rare.methods.auto.scaled_sigma import Heating
from pymc_rare.methods.auto.validation import Judge
from pymc_rare.methods.subset import Subset
from pymc_rare.problem.base import Problem
from pymc_rare.smc.schedules import Adaptive
from pymc_rare.smc.splitting import Splitting
from pymc_rare.tags import saved

#: Shares of the planned calls: the search for cut sets, and a whole ladder.
CUT_SHARE, LADDER_SHARE = 0.35, 0.45
#: A chain with fewer particles than this may not reach failure.
FEWEST_PARTICLES = 40


@saved("auto_study")
@dataclass(kw_only=True)
class AutoStudy(Exploring):
    cost: float = 0.0  #: What the splitting pilot took per particle.
    cuts: CutSearch | None = None
    doubt: str = ""  #: Why no proposal can be trusted.
    proposal: Mixture | None = None
    screen: Screen | None = None
    variance: float = 0.0  #: The proposal's, per draw.
    allowance: float = 0.0  #: The relative error due to cut sets that were not found.
    least: float = 0.0  #: What the trials of a rejected proposal show the probability to be at least.

    uses_all = True

    @property
    def is_splitting(self) -> bool:
        return self.cuts is None or self.proposal is None

    def pilot_task(self, problem: Problem, finished: Task | None) -> Task | None:
        if (
            finished is None
            and len(problem.cells) == problem.dim
            and not len(problem.informed)
            and self.planned >= 2000
        ):
            return self.limited(CutSearch(), CUT_SHARE)
        if isinstance(finished, CutSearch) and finished.too_wide:
            self.doubt = "a fit to so many discrete variables, all of which add a little, would be mostly noise"
        elif isinstance(finished, CutSearch) and not finished.needless:
            self.cuts, listed = finished, finished.unfound < 0.05
            batch, forcing = self.share(TRIAL_SHARE, 300, 3000), finished.forcing(problem.cells)
            kindred = finished.kindred(problem.cells)
            ladder = Ladder(
                batch=batch,
                rounds=2,
                cuts=forcing,
                kindred=kindred,
                listed=listed,
                cut_probability=finished.probability,
            )
            return self.limited(ladder, LADDER_SHARE)
        if isinstance(finished, Heating | DesignSearch | Sidestep | Cooling):
            return self.explored(problem, finished)
        if isinstance(finished, Splitting):
            return self._after_scout(problem, finished)
        if isinstance(finished, Fit):
            self._judge(problem, finished)
            if self.proposal is not None or self.scout is not None:
                return None
        size = self.level_size(problem)
        task = replace(self.splitting(problem, size, Adaptive(Subset.p0, Subset.tol, thrifty=True)), early=())
        return self.assign(self.pilot, task, self.request.draws * self.request.chains, 1.0)

    def _after_scout(self, problem: Problem, scout: Splitting) -> Task | None:
        run = scout.outcome()
        self.cost = sum(level.calls for level in scout.levels) / scout.size
        if run is None or run.failures is None or run.stop or self.left < max(1.5 * self.cost * scout.size, 200):
            self.reason = "Only the splitting pilot ran: it reached no failure, or left too few calls for more."
            self.chains[0].task = scout
            return None
        self.scout, self.frame, self.notes = run, scout.frame, (*self.notes, *run.notes)
        if run.probability > 0.05:
            self.doubt = "failure is common enough to need none"
        return None if self.doubt else self.explore(problem, scout)

    def _judge(self, problem: Problem, fit: Fit) -> None:
        verdict = Judge(
            problem=problem,
            rng=self.pilot.rng,
            planned=self.planned,
            left=self.left,
            target_cov=self.request.target_cov,
            scout=self.scout,
            scout_calls=self.cost * self.scout.size if self.scout else 0.0,
            cuts=self.cuts,
            early=self.early,
            heated=self.heated,
        ).verdict(fit)
        self.doubt, self.reason = verdict.doubt, verdict.reason
        self.allowance, self.least, self.early = verdict.allowance, verdict.least, None
        if not verdict.doubt:
            self.proposal, self.screen, self.variance = fit.proposal, fit.screen, verdict.variance + bool(fit.screen)

    def first_size(self, problem: Problem) -> int:
        request, share = self.request, self.left / len(self.chains)
        if self.proposal is not None:
            wanted = max(request.draws, (self.planned - self.calls) / len(self.chains))
            if request.target_cov is not None:
                wanted = max(500, 1.1 * self.variance / request.target_cov**2 / len(self.chains))
            return int(min(wanted, share))
        if self.scout is None:
            return 0
        affordable = int(share / max(self.cost, 1.0))
        if affordable < FEWEST_PARTICLES:
            self.reason = (
                f"The splitting pilot, since too few calls were left and no proposal could be trusted: {self.doubt}."
            )
            self.chains[0].run = self.scout
            return 0
        self.reason = f"Subset simulation, since no proposal could be trusted: {self.doubt}."
        return max(2, affordable if request.max_calls and not request.target_cov else min(request.draws, affordable))

    def largest_block(self, problem: Problem) -> int:
        return self.batch(problem) if self.proposal else super().largest_block(problem)

    def main_task(self, problem: Problem, size: int) -> Sized:
        if self.proposal is not None:
            return Weighing(size=size, proposal=self.proposal, screen=self.screen, frame=self.frame)
        assert self.scout is not None
        expected = (self.estimate() or self.scout).probability
        return self.splitting(problem, size, Adaptive(Subset.p0, Subset.tol, expected=expected))

    @property
    def has_estimate(self) -> bool:
        return self.scout is not None or super().has_estimate

    def interrupt(self) -> None:
        fit = self.pilot.task
        super().interrupt()
        if not any(chain.run for chain in self.chains):
            self.chains[0].run, self.proposal = self.scout, None
            if self.scout is None and isinstance(fit, Fit) and fit.trials and fit.trials[-1].probability:
                share = 1 / fit.trials[-1].effective
                self.chains[0].run = Run(fit.trials[-1].probability, share, share, 1.0, fit.batch)

    def estimate(self) -> Run | None:
        run = super().estimate()
        if run is not None and 0 < run.interval[1] < self.least:
            note = (
                f"Trial draws put the probability at {self.least:.2g} or more, which is beyond the interval, so "
                "splitting may have lost a way of failing. Allow more calls."
            )
            return replace(run, notes=(*run.notes, note))
        if run is None or self.proposal is None:
            return run
        # Picks that are nearly certain are no independent draws, and do not earn the 1 / n that such draws subtract.
        run = replace(run, variance=run.variance + self.allowance**2 + bool(self.screen) / run.size)
        if self.scout is None:
            return run
        notes = run.notes
        if run.interval[1] < self.scout.interval[0] / 2 and self.scout.concentration < 0.25:
            notes += (
                f"Importance sampling gives far less than the splitting pilot's {self.scout.probability:.2g}, so it "
                "may miss a way of failing. Compare with method='subset'.",
            )
        return replace(run, notes=notes, bound=self.scout.interval[1], curve=Curve.spliced(run.curve, self.scout.curve))


@dataclass(frozen=True)
class Auto(Method):
    """Importance sampling where a proposal can be learned and trusted, and splitting elsewhere.

    The attribute ``reason`` of the result's ``reliability`` group says which, and why.
    """

    _name = "auto"

    def _study(self, **shared: Any) -> Study:
        return AutoStudy(**shared)
