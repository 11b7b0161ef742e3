"""The default method: learn a proposal, and use it only if it passes every check.

A short splitting run finds failures. Hot draws and a search from many starts find the other ways of failing, and
trial batches refine a mixture fitted to all of them. A model with only discrete variables climbs a ``Ladder``
instead. The chains then run importance sampling with the proposal fixed, or splitting if it could not be trusted.
Nothing that informed the choice enters the estimate.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pymc_rare.arrays import Array, effective_size, resample
from pymc_rare.methods.curve import Curve
from pymc_rare.methods.design import DesignSearch
from pymc_rare.methods.heating import Cooling, Heating, moves_to_cool
from pymc_rare.methods.importance.adapting import Adapting, Fit
from pymc_rare.methods.importance.cuts import CutSearch
from pymc_rare.methods.importance.fitting import FULL_RANK
from pymc_rare.methods.importance.ladder import Ladder
from pymc_rare.methods.importance.mixture import Mixture
from pymc_rare.methods.importance.screen import Screen
from pymc_rare.methods.importance.trust import Judge
from pymc_rare.methods.importance.weighing import Weighing
from pymc_rare.methods.run import Run
from pymc_rare.methods.schedules import Adaptive
from pymc_rare.methods.settings import Method
from pymc_rare.methods.splitting import Splitting
from pymc_rare.methods.study import Study
from pymc_rare.methods.subset import Subset
from pymc_rare.methods.task import Sized, Task, block_size
from pymc_rare.problem import Problem
from pymc_rare.target import Frame

#: Without ``max_calls``, the work is planned for this many calls per draw.
CALLS_PER_DRAW = 5
#: Shares of the planned calls: a level of the pilot, the design point search, a trial batch, the
#: search for cut sets, and a whole ladder.
LEVEL_SHARE, SEARCH_SHARE, TRIAL_SHARE, CUT_SHARE, LADDER_SHARE = 0.025, 0.2, 0.06, 0.35, 0.45
#: And the draws that look for other modes, and the chains that cool them.
HOT_SHARE, COOL_SHARE = 0.03, 0.1
#: In this many dimensions, the broad part of a proposal reaches every mode by chance.
FEW_COLUMNS = 2


@dataclass(kw_only=True)
class AutoStudy(Study):
    scout: Run | None = None  #: The splitting pilot's estimate.
    cost: float = 0.0  #: What that took per particle.
    frame: Frame | None = None
    adapting: Adapting | None = None  #: Ready to start, while design points are sought.
    search: DesignSearch | None = None  #: Ready to start, while hot failures are sought.
    hot: Array | None = None  #: Those failures, while design points are sought.
    heated: bool = False  #: Whether that search was thorough: of every column, with draws enough.
    cuts: CutSearch | None = None
    early: Array | None = None  #: The pilot's first seeds, kept while they are needed to look for missed modes.
    doubt: str = ""  #: Why no proposal can be trusted.
    proposal: Mixture | None = None
    screen: Screen | None = None
    variance: float = 0.0  #: The proposal's, per draw.
    allowance: float = 0.0  #: The relative error due to cut sets that were not found.
    least: float = 0.0  #: What the trials of a rejected proposal show the probability to be at least.

    uses_all = True

    @property
    def planned(self) -> int:
        return self.request.max_calls or CALLS_PER_DRAW * self.request.draws * self.request.chains

    @property
    def is_splitting(self) -> bool:
        return self.cuts is None or self.proposal is None

    def _share(self, share: float, least: int, most: int) -> int:
        return int(np.clip(share * self.planned, least, most))

    def _limited(self, task: Task, share: float) -> Task:
        """Give the pilot a task with a share of the planned calls, but never most of what is left."""
        self.assign(self.pilot, task, self.request.draws, 1.0)
        self.pilot.ledger.limit = self.pilot.ledger.spent + int(min(share * self.planned, 0.6 * self.left))
        return task

    def pilot_task(self, problem: Problem, finished: Task | None) -> Task | None:
        if (
            finished is None
            and len(problem.cells) == problem.dim
            and not len(problem.informed)
            and self.planned >= 2000
        ):
            return self._limited(CutSearch(), CUT_SHARE)
        if isinstance(finished, CutSearch) and finished.too_wide:
            self.doubt = "a fit to so many discrete variables, all of which add a little, would be mostly noise"
        elif isinstance(finished, CutSearch) and not finished.needless:
            self.cuts, listed = finished, finished.unfound < 0.05
            batch, forcing = self._share(TRIAL_SHARE, 300, 3000), finished.forcing(problem.cells)
            kindred = finished.kindred(problem.cells)
            ladder = Ladder(
                batch=batch,
                rounds=2,
                cuts=forcing,
                kindred=kindred,
                listed=listed,
                cut_probability=finished.probability,
            )
            return self._limited(ladder, LADDER_SHARE)
        if isinstance(finished, Splitting):
            return self._after_scout(problem, finished)
        if isinstance(finished, Heating | Cooling) and finished.note:
            self.notes += (finished.note,)
        if isinstance(finished, Heating):
            assert self.search is not None
            search, self.search, self.hot = self.search, None, finished.failures
            return self._limited(replace(search, suspects=self.hot), SEARCH_SHARE)
        if isinstance(finished, Cooling):
            return self._after_cooling(finished)
        if isinstance(finished, DesignSearch):
            return self._after_search(problem, finished)
        if isinstance(finished, Fit):
            self._judge(problem, finished)
            if self.proposal is not None or self.scout is not None:
                return None
        size = min(self._share(LEVEL_SHARE, 100, 2000), max(200, block_size(problem.dim)))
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
        if self.doubt:
            return None
        assert scout.seeds is not None and scout.early is not None
        self.early = np.concatenate(scout.early) if problem.dim > FEW_COLUMNS else None
        failures = scout.seeds.u[scout.seeds.margin <= 0]
        worth = min(len(failures) / 3, 2 * effective_size(np.bincount(run.failures.particles.root)) + 4)
        batch = self._share(TRIAL_SHARE, 100, 3000)
        self.adapting = Adapting(
            batch=batch, rounds=3, spare_rounds=2, frame=self.frame, pilot=failures, pilot_worth=worth
        )
        cells = problem.cells.columns if self.frame is None else np.setdiff1d(problem.cells.columns, self.frame.columns)
        columns = np.setdiff1d(np.arange(problem.dim), cells)
        if not len(columns):
            return self._adapt()
        # Failures first; then draws from the prior, which know nothing of the modes that the pilot lost.
        count = min(2000, block_size(problem.dim) // 10, max(40, self.planned // 50))
        starts = self.pilot.rng.standard_normal((count, problem.dim))
        starts[:4] = failures[resample(np.ones(len(failures)), 4, self.pilot.rng)]
        search = DesignSearch(
            columns=columns,
            starts=starts,
            frame=self.frame,
            tolerance=0.15,
            iterations=12,
            units=self.calibration.units if self.calibration else 1.0,
            typical=float(np.median(np.abs(scout.dropped[0].margin))),
            step=0.01,
            distinct=0.7,
        )
        if problem.dim <= FEW_COLUMNS or not len(free := self._free(problem)):
            return self._limited(search, SEARCH_SHARE)
        self.search, index = search, -special.ndtri(run.probability)
        heating = Heating(size=self._hot_draws(problem), columns=free, index=index, frame=self.frame)
        return self._limited(heating, 1.0)

    def _hot_draws(self, problem: Problem) -> int:
        return self._share(HOT_SHARE, 20, min(2000, block_size(problem.dim)))

    def _free(self, problem: Problem) -> Array:
        """Return the columns that can be heated: those that have no data and no table of states."""
        return np.setdiff1d(np.arange(problem.dim), np.union1d(problem.cells.columns, problem.informed))

    def _after_search(self, problem: Problem, search: DesignSearch) -> Task | None:
        assert self.adapting is not None
        self.heated = (
            self.hot is not None and self._hot_draws(problem) >= 200 and len(self._free(problem)) == problem.dim
        )
        hot, self.hot = search.starts[:0] if self.hot is None else self.hot, None
        suspects = search.unexplained(hot)
        # Where most hot draws fail, each does so in many ways at once, and to explain it proves little.
        explained = self.heated and 20 <= len(hot) <= self._hot_draws(problem) / 2 and len(suspects) <= 0.03 * len(hot)
        if search.settled >= 0.5 and search.fresh > 0.15 and len(search.columns) > FULL_RANK and not explained:
            # These are too many to list, but if they are spread evenly a wider normal law may serve.
            self.adapting = replace(self.adapting, gamble=True)
            return self._adapt()
        found = [x for x in (search.gradients, search.normals) if x is not None]
        self.adapting = replace(
            self.adapting, gradients=np.concatenate(found) if found else None, shifts=search.shifts()
        )
        if explained or search.settled >= 0.9 and search.fresh <= 0.15 and len(suspects) < 3:
            self.early = None if len(search.columns) == problem.dim else self.early
            return self._adapt()
        self.adapting = replace(self.adapting, cornered=True)
        if len(suspects):
            free = self._free(problem)
            chains = self._share(COOL_SHARE / moves_to_cool(free), 4, 200)
            return self._limited(Cooling(columns=free, v=suspects[:chains], frame=self.frame), COOL_SHARE)
        return self._adapt()

    def _after_cooling(self, cooling: Cooling) -> Task:
        assert self.adapting is not None
        task, samples = self.adapting, cooling.samples
        cooled, worth = np.concatenate(samples), task.pilot_worth + len(cooling.v)
        # Each source gets rows in proportion to its worth.
        rows = resample(np.ones(len(task.pilot)), int(len(cooled) * task.pilot_worth / len(cooling.v)), self.pilot.rng)
        pilot = np.concatenate([task.pilot[rows], cooled])
        self.adapting = replace(task, pilot=pilot, pilot_worth=worth, centres=samples.mean(axis=0))
        return self._adapt()

    def _adapt(self) -> Task:
        task, self.adapting = self.adapting, None
        assert task is not None
        return self.assign(self.pilot, task, self.request.draws, 0.5)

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
        self.reason = f"Subset simulation, since no proposal could be trusted: {self.doubt}."
        affordable = int(share / max(self.cost, 1.0))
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
