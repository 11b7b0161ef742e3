"""The part of ``auto``'s pilot that looks for every way of failing, once a splitting run has found one.

Hot draws come first, then design points. If those explain all that was seen, a proposal is fitted at once.
Otherwise splitting steps past the known modes, and the unexplained hot failures are cooled.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_rare.arrays import Array, effective_size, resample
from pymc_rare.design_points.hlrf import DesignSearch, log_rare_states
from pymc_rare.engine.blocks import block_size
from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Task
from pymc_rare.estimates.run import Run
from pymc_rare.importance_sampling.fitting import FULL_RANK
from pymc_rare.importance_sampling.mixture import Components
from pymc_rare.importance_sampling.mixture_adaptation import Adapting
from pymc_rare.methods.auto.failure_chains import Cooling, moves_to_cool
from pymc_rare.methods.auto.projected_splitting import Sidestep
from pymc_rare.methods.auto.scaled_sigma import Heating
from pymc_rare.methods.subset import Subset
from pymc_rare.problem.base import Problem
from pymc_rare.problem.marginals import Cells
from pymc_rare.problem.whitening import Frame
from pymc_rare.smc.schedules import Adaptive
from pymc_rare.smc.splitting import Splitting

#: Without ``max_calls``, the work is planned for this many calls per draw.
CALLS_PER_DRAW = 5
#: Shares of the planned calls: a level of splitting, the design point search, and a trial batch.
LEVEL_SHARE, SEARCH_SHARE, TRIAL_SHARE = 0.025, 0.2, 0.06
#: And the hot draws, the chains that cool them, and splitting past the known modes.
HOT_SHARE, COOL_SHARE, SIDESTEP_SHARE = 0.03, 0.1, 0.15
#: That splitting gives up below this share of the pilot's probability.
NEGLIGIBLE = 0.01
#: In this many dimensions, the broad part of a proposal reaches every mode by chance.
FEW_COLUMNS = 2


def _free(problem: Problem) -> Array:
    """Return the columns that can be heated: those that have no data."""
    return np.setdiff1d(np.arange(problem.dim), problem.informed)


def shifted_gaussians(search: DesignSearch, cells: Cells) -> Components | None:
    """Return unit Gaussians just beyond the design points, each weighted by the probability there."""
    if search.points is None or search.normals is None or search.log_mass is None or not len(search.points):
        return None
    keep = search.log_mass > search.log_mass.max() - 12
    centres = search.points[keep][:, search.columns] + 0.15 * search.normals[keep]
    weights = np.exp(0.8 * (search.log_mass[keep] - search.log_mass.max()))
    basis = np.linalg.qr(centres.T)[0]
    shifts = Components(weights / weights.sum(), search.columns, basis, centres @ basis)
    if not (rare := log_rare_states(cells, search.points[keep]) < 0).any():
        return shifts
    involved = rare.sum(axis=0) > 0
    cells, rare = cells.only(involved), rare[:, involved, None]
    forced = np.eye(cells.probabilities.shape[1])[cells.states(search.points[keep])]
    return replace(shifts, cells=cells, tables=cells.probabilities + 0.9 * rare * (forced - cells.probabilities))


@dataclass(kw_only=True)
class Exploring(Study):
    scout: Run | None = None  #: The splitting pilot's estimate.
    frame: Frame | None = None
    adapting: Adapting | None = None  #: Ready to start, while modes are sought.
    search: DesignSearch | None = None  #: Ready to start, while hot failures are sought.
    hot: Array | None = None  #: Those of them that are still to be dealt with.
    heated: bool = False  #: Whether that search was thorough: of every column, with draws enough.
    early: Array | None = None  #: The pilot's first seeds, kept while they are needed to look for missed modes.

    @property
    def planned(self) -> int:
        return self.request.max_calls or CALLS_PER_DRAW * self.request.draws * self.request.chains

    def share(self, share: float, least: int, most: int) -> int:
        return int(np.clip(share * self.planned, least, most))

    def level_size(self, problem: Problem) -> int:
        return self.share(LEVEL_SHARE, 100, min(2000, max(200, block_size(problem.dim))))

    def limited(self, task: Task, share: float) -> Task:
        """Give the pilot a task with a share of the planned calls, but never most of what is left."""
        self.assign(self.pilot, task, self.request.draws, 1.0)
        self.pilot.ledger.limit = self.pilot.ledger.spent + int(min(share * self.planned, 0.6 * self.left))
        return task

    def explore(self, problem: Problem, scout: Splitting) -> Task:
        """Start from a splitting run that reached failure."""
        assert scout.seeds is not None and scout.early is not None and self.scout is not None
        self.early = np.concatenate(scout.early) if problem.dim > FEW_COLUMNS else None
        failed = scout.seeds[scout.seeds.margin <= 0]
        worth = min(len(failed) / 3, 2 * effective_size(np.bincount(failed.root)) + 4)
        batch = self.share(TRIAL_SHARE, 100, 3000)
        self.adapting = Adapting(
            batch=batch, rounds=3, spare_rounds=2, frame=self.frame, pilot=failed.u, pilot_worth=worth
        )
        cells = problem.cells.columns if self.frame is None else np.setdiff1d(problem.cells.columns, self.frame.columns)
        columns = np.setdiff1d(np.arange(problem.dim), cells)
        if not len(columns):
            return self._adapt()
        # Failures first; then draws from the prior, which know nothing of the modes that the pilot lost.
        count = min(2000, block_size(problem.dim) // 10, max(40, self.planned // 50))
        starts = self.pilot.rng.standard_normal((count, problem.dim))
        starts[:4] = failed.u[resample(np.ones(len(failed)), 4, self.pilot.rng)]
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
        if problem.dim <= FEW_COLUMNS or not len(free := _free(problem)):
            return self.limited(search, SEARCH_SHARE)
        self.search, size = search, self.share(HOT_SHARE, 20, min(2000, block_size(problem.dim)))
        return self.limited(Heating(size=size, columns=free, probability=self.scout.probability, frame=self.frame), 1)

    def explored(self, problem: Problem, finished: Heating | DesignSearch | Sidestep | Cooling) -> Task:
        """Learn from a finished search, and return the next one or else the fit."""
        assert self.adapting is not None
        if isinstance(finished, DesignSearch):
            return self._after_search(problem, finished)
        if isinstance(finished, Sidestep):
            if len(found := finished.failures):
                worth = min(len(found), self.adapting.pilot_worth)
                self.adapting = self.adapting.joined(found, found.mean(axis=0)[None], worth, self.pilot.rng)
            return self._cool(problem)
        self.notes += (finished.note,) if finished.note else ()
        if isinstance(finished, Heating):
            assert self.search is not None
            search, self.search, self.hot = self.search, None, finished.failures
            self.heated = self.hot is not None and finished.draws >= 200 and len(finished.columns) == problem.dim
            return self.limited(replace(search, suspects=self.hot), SEARCH_SHARE)
        cooled = np.stack(finished.kept or [finished.v])  # Even a failure that is still hot points to its mode.
        self.adapting = self.adapting.joined(
            np.concatenate(cooled), cooled.mean(axis=0), len(finished.v), self.pilot.rng
        )
        return self._adapt()

    def _after_search(self, problem: Problem, search: DesignSearch) -> Task:
        assert self.adapting is not None
        cells = problem.cells.only(~np.isin(problem.cells.columns, search.columns))
        hot = search.starts[:0] if self.hot is None else self.hot
        suspects, settled = search.unexplained(cells, hot), search.settled >= 0.9
        explained = self.heated and settled and len(hot) >= 20 and len(suspects) <= 0.03 * len(hot)
        if search.settled >= 0.5 and search.fresh > 0.15 and len(search.columns) > FULL_RANK and not explained:
            # These are too many to list, but if they are spread evenly a wider normal law may serve.
            self.adapting = replace(self.adapting, gamble=True)
            return self._adapt()
        found = [x for x in (search.gradients, search.normals) if x is not None]
        gradients = np.concatenate(found) if found else None
        self.adapting = replace(self.adapting, gradients=gradients, shifts=shifted_gaussians(search, cells))
        if explained or settled and search.fresh <= 0.15 and len(suspects) < 3:
            self.early = None if len(search.columns) == problem.dim else self.early
            return self._adapt()
        self.adapting, self.hot = replace(self.adapting, cornered=True), suspects
        planes = 0 if search.normals is None else len(search.normals)
        if search.settled < 0.75 and 0 < planes < len(search.columns) / 2 and self.frame is None:
            return self._sidestep(problem, search)  # Many starts led to something that has no design point.
        return self._cool(problem)

    def _sidestep(self, problem: Problem, search: DesignSearch) -> Task:
        assert self.scout is not None and search.normals is not None
        normals, least = np.zeros((problem.dim, len(search.normals))), NEGLIGIBLE * self.scout.probability
        normals[search.columns] = search.normals.T
        sidestep = Sidestep(
            size=self.level_size(problem),
            schedule=Adaptive(Subset.p0, Subset.tol, expected=least, floor=least),
            kernel=self.kernel,
            calibration=self.calibration,
            held=np.linalg.qr(normals)[0],
        )
        return self.limited(sidestep, SIDESTEP_SHARE)

    def _cool(self, problem: Problem) -> Task:
        if self.hot is None or not len(self.hot):
            return self._adapt()
        free = _free(problem)
        chains = self.share(COOL_SHARE / moves_to_cool(free), 1, 200)
        return self.limited(Cooling(columns=free, v=self.hot[:chains], frame=self.frame), COOL_SHARE)

    def _adapt(self) -> Task:
        task, self.adapting, self.hot = self.adapting, None, None
        assert task is not None
        return self.assign(self.pilot, task, self.request.draws, 0.5)
