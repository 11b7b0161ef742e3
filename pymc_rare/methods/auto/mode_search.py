"""The part of ``auto``'s pilot that looks for every way of failing, once a splitting run has found one.

Scaled-sigma sampling comes first, then design points. If those explain all that was seen, a proposal is fitted at
once. Otherwise projected splitting looks past the known modes, and Markov chains follow up the unexplained failures.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_rare.arrays import Array, effective_size, resample
from pymc_rare.design_points.hlrf import DesignPointSearch, log_rare_states
from pymc_rare.engine.blocks import block_size
from pymc_rare.engine.task import Task
from pymc_rare.estimates.run import Run
from pymc_rare.importance_sampling.fitting import FULL_RANK
from pymc_rare.importance_sampling.mixture import Components
from pymc_rare.importance_sampling.mixture_adaptation import MixtureAdaptation
from pymc_rare.methods.auto.failure_chains import FailureChains, chain_length
from pymc_rare.methods.auto.projected_splitting import ProjectedSplitting
from pymc_rare.methods.auto.scaled_sigma import ScaledSigmaSampling
from pymc_rare.problem.base import Problem
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.problem.whitening import Whitening
from pymc_rare.smc.schedules import DEFAULT_P0, DEFAULT_TOL, AdaptiveSchedule
from pymc_rare.smc.splitting import Splitting
from pymc_rare.smc.study import SMCStudy

#: Without ``max_calls``, the work is planned for this many calls per draw.
CALLS_PER_DRAW = 5
#: Shares of the planned calls: a level of splitting, the design point search, and a trial batch.
LEVEL_SHARE, SEARCH_SHARE, TRIAL_SHARE = 0.025, 0.2, 0.06
#: And scaled-sigma sampling, the chains that start from its failures, and projected splitting.
SCALED_SIGMA_SHARE, CHAINS_SHARE, PROJECTED_SHARE = 0.03, 0.1, 0.15
#: That splitting gives up below this share of the pilot's probability.
NEGLIGIBLE = 0.01
#: Design points are still being found if the last batch added more than this share of the probability.
MAX_NEW_MASS = 0.15
#: This many unexplained failures suggest a further mode.
MIN_MODE_SIZE = 3
#: In this many dimensions, the broad part of a proposal reaches every mode by chance.
FEW_COLUMNS = 2


def _free(problem: Problem) -> Array:
    """Return the columns that have no data."""
    return np.setdiff1d(np.arange(problem.dim), problem.informed)


def shifted_gaussians(search: DesignPointSearch, marginals: CategoricalMarginals) -> Components | None:
    """Return unit Gaussians just beyond the design points, each weighted by the probability there."""
    if search.points is None or search.normals is None or search.log_mass is None or not len(search.points):
        return None
    keep = search.log_mass > search.log_mass.max() - 12
    centres = search.points[keep][:, search.columns] + 0.15 * search.normals[keep]
    weights = np.exp(0.8 * (search.log_mass[keep] - search.log_mass.max()))
    basis = np.linalg.qr(centres.T)[0]
    shifts = Components(weights / weights.sum(), search.columns, basis, centres @ basis)
    if not (rare := log_rare_states(marginals, search.points[keep]) < 0).any():
        return shifts
    involved = rare.sum(axis=0) > 0
    marginals, rare = marginals.only(involved), rare[:, involved, None]
    forced = np.eye(marginals.probabilities.shape[1])[marginals.states(search.points[keep])]
    return replace(
        shifts, marginals=marginals, pmfs=marginals.probabilities + 0.9 * rare * (forced - marginals.probabilities)
    )


@dataclass(kw_only=True)
class ModeSearchStudy(SMCStudy):
    """Runs the searches in turn, and gathers what they find in ``pending_fit``."""

    pilot_run: Run | None = None  #: The splitting pilot's estimate.
    whitening: Whitening | None = None
    pending_fit: MixtureAdaptation | None = None  #: Ready to start, while modes are sought.
    pending_search: DesignPointSearch | None = None  #: Ready to start, during scaled-sigma sampling.
    extreme_failures: Array | None = None  #: Its failures that are still to be explained.
    searched_widely: bool = False  #: Whether that search was thorough: of every column, with draws enough.
    early_seeds: Array | None = None  #: The pilot's first seeds, kept while they are needed to look for missed modes.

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

    def start_search(self, problem: Problem, pilot_run: Splitting) -> Task:
        """Start from a splitting run that reached failure."""
        assert pilot_run.seeds is not None and pilot_run.early_seeds is not None and self.pilot_run is not None
        self.early_seeds = np.concatenate(pilot_run.early_seeds) if problem.dim > FEW_COLUMNS else None
        failed = pilot_run.seeds[pilot_run.seeds.margin <= 0]
        ess = min(len(failed) / 3, 2 * effective_size(np.bincount(failed.root)) + 4)
        batch = self.share(TRIAL_SHARE, 100, 3000)
        self.pending_fit = MixtureAdaptation(
            batch=batch, rounds=3, spare_rounds=2, whitening=self.whitening, pilot_failures=failed.u, pilot_ess=ess
        )
        discrete = (
            problem.marginals.columns
            if self.whitening is None
            else np.setdiff1d(problem.marginals.columns, self.whitening.columns)
        )
        columns = np.setdiff1d(np.arange(problem.dim), discrete)
        if not len(columns):
            return self._adapt()
        # Failures first; then draws from the prior, which know nothing of the modes that the pilot lost.
        count = min(2000, block_size(problem.dim) // 10, max(40, self.planned // 50))
        starts = self.pilot.rng.standard_normal((count, problem.dim))
        starts[:4] = failed.u[resample(np.ones(len(failed)), 4, self.pilot.rng)]
        search = DesignPointSearch(
            columns=columns,
            starts=starts,
            whitening=self.whitening,
            tolerance=0.15,
            iterations=12,
            units=self.scaling.units if self.scaling else 1.0,
            typical_margin=float(np.median(np.abs(pilot_run.dropped[0].margin))),
            step=0.01,
            min_distance=0.7,
        )
        if problem.dim <= FEW_COLUMNS or not len(free := _free(problem)):
            return self.limited(search, SEARCH_SHARE)
        self.pending_search, size = search, self.share(SCALED_SIGMA_SHARE, 20, min(2000, block_size(problem.dim)))
        return self.limited(
            ScaledSigmaSampling(
                size=size, columns=free, probability=self.pilot_run.probability, whitening=self.whitening
            ),
            1,
        )

    def after_search(
        self, problem: Problem, finished: ScaledSigmaSampling | DesignPointSearch | ProjectedSplitting | FailureChains
    ) -> Task:
        """Learn from a finished search, and return the next one or else the fit."""
        assert self.pending_fit is not None
        if isinstance(finished, DesignPointSearch):
            return self._after_design_points(problem, finished)
        if isinstance(finished, ProjectedSplitting):
            if len(found := finished.failures):
                ess = min(len(found), self.pending_fit.pilot_ess)
                self.pending_fit = self.pending_fit.joined(found, found.mean(axis=0)[None], ess, self.pilot.rng)
            return self._failure_chains(problem)
        self.notes += (finished.note,) if finished.note else ()
        if isinstance(finished, ScaledSigmaSampling):
            assert self.pending_search is not None
            search, self.pending_search, self.extreme_failures = self.pending_search, None, finished.failures
            self.searched_widely = (
                self.extreme_failures is not None and finished.draws >= 200 and len(finished.columns) == problem.dim
            )
            return self.limited(replace(search, other_failures=self.extreme_failures), SEARCH_SHARE)
        states = np.stack(finished.kept or [finished.v])  # Even a chain that has not converged points to its mode.
        self.pending_fit = self.pending_fit.joined(
            np.concatenate(states), states.mean(axis=0), len(finished.v), self.pilot.rng
        )
        return self._adapt()

    def _after_design_points(self, problem: Problem, search: DesignPointSearch) -> Task:
        assert self.pending_fit is not None
        marginals = problem.marginals.only(~np.isin(problem.marginals.columns, search.columns))
        extreme_failures = search.starts[:0] if self.extreme_failures is None else self.extreme_failures
        other_failures, converged = search.unexplained(marginals, extreme_failures), search.converged_share >= 0.9
        explained = (
            self.searched_widely
            and converged
            and len(extreme_failures) >= 20
            and len(other_failures) <= 0.03 * len(extreme_failures)
        )
        if (
            search.converged_share >= 0.5
            and search.new_mass_share > MAX_NEW_MASS
            and len(search.columns) > FULL_RANK
            and not explained
        ):
            # These are too many to list, but if they are spread evenly a wider normal law may serve.
            self.pending_fit = replace(self.pending_fit, tentative=True)
            return self._adapt()
        found = [x for x in (search.gradients, search.normals) if x is not None]
        gradients = np.concatenate(found) if found else None
        self.pending_fit = replace(self.pending_fit, gradients=gradients, shifts=shifted_gaussians(search, marginals))
        saturated = converged and search.new_mass_share <= MAX_NEW_MASS
        if explained or (saturated and len(other_failures) < MIN_MODE_SIZE):
            self.early_seeds = None if len(search.columns) == problem.dim else self.early_seeds
            return self._adapt()
        self.pending_fit, self.extreme_failures = replace(self.pending_fit, has_corners=True), other_failures
        planes = 0 if search.normals is None else len(search.normals)
        if search.converged_share < 0.75 and 0 < planes < len(search.columns) / 2 and self.whitening is None:
            return self._projected_splitting(problem, search)  # Many starts led to something that has no design point.
        return self._failure_chains(problem)

    def _projected_splitting(self, problem: Problem, search: DesignPointSearch) -> Task:
        assert self.pilot_run is not None and search.normals is not None
        normals, least = np.zeros((problem.dim, len(search.normals))), NEGLIGIBLE * self.pilot_run.probability
        normals[search.columns] = search.normals.T
        splitting = ProjectedSplitting(
            size=self.level_size(problem),
            schedule=AdaptiveSchedule(DEFAULT_P0, DEFAULT_TOL, expected=least, floor=least),
            kernel=self.kernel,
            scaling=self.scaling,
            held=np.linalg.qr(normals)[0],
        )
        return self.limited(splitting, PROJECTED_SHARE)

    def _failure_chains(self, problem: Problem) -> Task:
        if self.extreme_failures is None or not len(self.extreme_failures):
            return self._adapt()
        free = _free(problem)
        chains = self.share(CHAINS_SHARE / chain_length(free), 1, 200)
        return self.limited(
            FailureChains(columns=free, v=self.extreme_failures[:chains], whitening=self.whitening), CHAINS_SHARE
        )

    def _adapt(self) -> Task:
        task, self.pending_fit, self.extreme_failures = self.pending_fit, None, None
        assert task is not None
        return self.assign(self.pilot, task, self.request.draws, 0.5)
