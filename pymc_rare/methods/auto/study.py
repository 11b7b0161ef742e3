"""The default method: learn a proposal, and use it only if it passes every check.

A short splitting run finds failures, ``mode_search`` looks for the other ways of failing, and adaptive importance
sampling refines a mixture fitted to all of them. For a model with only discrete variables, a search for cut sets takes
the place of the first two. The chains then run importance sampling with the proposal fixed, or splitting if it was
rejected. Nothing that informed the choice enters the estimate.
"""

from dataclasses import dataclass, replace

from pymc_rare.design_points.hlrf import DesignPointSearch
from pymc_rare.engine.method import Method, Setup
from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Estimator, Task
from pymc_rare.estimates.exceedance import ExceedanceCurve
from pymc_rare.estimates.run import Run
from pymc_rare.importance_sampling.adaptive import AdaptiveImportanceSampling
from pymc_rare.importance_sampling.discrete_adaptation import DiscreteAdaptation
from pymc_rare.importance_sampling.estimator import ImportanceSampling
from pymc_rare.importance_sampling.mixture import Mixture
from pymc_rare.importance_sampling.screening import Screen
from pymc_rare.methods.auto.cut_sets import CutSetSearch
from pymc_rare.methods.auto.failure_chains import FailureChains
from pymc_rare.methods.auto.mode_search import TRIAL_SHARE, ModeSearchStudy
from pymc_rare.methods.auto.projected_splitting import ProjectedSplitting
from pymc_rare.methods.auto.scaled_sigma import ScaledSigmaSampling
from pymc_rare.methods.auto.validation import ProposalValidation
from pymc_rare.problem.base import Problem
from pymc_rare.smc.schedules import DEFAULT_P0, DEFAULT_TOL, AdaptiveSchedule
from pymc_rare.smc.splitting import Splitting
from pymc_rare.tags import saved

#: Shares of the planned calls: the search for cut sets, and the adaptation that follows it.
CUT_SHARE, DISCRETE_FIT_SHARE = 0.35, 0.45
#: A chain with fewer particles than this may not reach failure.
FEWEST_PARTICLES = 40


@saved("auto_study")
@dataclass(kw_only=True)
class AutoStudy(ModeSearchStudy):
    """The pilot ends with a ``proposal``, or with the ``rejection`` of one."""

    pilot_calls_per_particle: float = 0.0  #: What the splitting pilot took per particle.
    cuts: CutSetSearch | None = None
    rejection: str = ""  #: Why no proposal can be trusted.
    proposal: Mixture | None = None
    screen: Screen | None = None
    cov2_per_draw: float = 0.0  #: The proposal's, per draw.
    cut_set_error: float = 0.0  #: The relative error due to cut sets that were not found.
    lower_bound: float = 0.0  #: What the trials of a rejected proposal show the probability to be at least.

    spends_all_calls = True

    @property
    def is_splitting(self) -> bool:
        return self.cuts is None or self.proposal is None

    def pilot_task(self, problem: Problem, finished: Task | None) -> Task | None:
        if (
            finished is None
            and len(problem.marginals) == problem.dim
            and not len(problem.informed)
            and self.planned >= 2000
        ):
            return self.limited(CutSetSearch(), CUT_SHARE)
        if isinstance(finished, CutSetSearch) and finished.skipped == "too_many_variables":
            self.rejection = "a fit to so many discrete variables, all of which add a little, would be mostly noise"
        elif isinstance(finished, CutSetSearch) and not finished.skipped:
            self.cuts, listed = finished, finished.unfound < 0.05
            adaptation = DiscreteAdaptation(
                batch=self.share(TRIAL_SHARE, 300, 3000),
                rounds=2,
                cuts=finished.forcing_components(problem.marginals),
                similar_cut_sets=finished.similar_cut_sets(problem.marginals),
                listed=listed,
                cut_probability=finished.probability,
            )
            return self.limited(adaptation, DISCRETE_FIT_SHARE)
        if isinstance(finished, ScaledSigmaSampling | DesignPointSearch | ProjectedSplitting | FailureChains):
            return self.after_search(problem, finished)
        if isinstance(finished, Splitting):
            return self._after_pilot_run(problem, finished)
        if isinstance(finished, AdaptiveImportanceSampling):
            self._validate(problem, finished)
            if self.proposal is not None or self.pilot_run is not None:
                return None
        size = self.level_size(problem)
        task = replace(
            self.splitting(problem, size, AdaptiveSchedule(DEFAULT_P0, DEFAULT_TOL, shrinks_with_budget=True)),
            early_seeds=(),
        )
        return self.assign(self.pilot, task, self.request.draws * self.request.chains, 1.0)

    def _after_pilot_run(self, problem: Problem, pilot_run: Splitting) -> Task | None:
        run = pilot_run.outcome()
        self.pilot_calls_per_particle = sum(level.calls for level in pilot_run.levels) / pilot_run.size
        if (
            run is None
            or run.failures is None
            or run.stop
            or self.left < max(1.5 * self.pilot_calls_per_particle * pilot_run.size, 200)
        ):
            self.reason = "Only the splitting pilot ran: it reached no failure, or left too few calls for more."
            self.chains[0].task = pilot_run
            return None
        self.pilot_run, self.whitening, self.notes = run, pilot_run.whitening, (*self.notes, *run.notes)
        if run.probability > 0.05:
            self.rejection = "failure is common enough to need none"
        return None if self.rejection else self.start_search(problem, pilot_run)

    def _validate(self, problem: Problem, fit: AdaptiveImportanceSampling) -> None:
        verdict = ProposalValidation(
            problem=problem,
            rng=self.pilot.rng,
            planned=self.planned,
            left=self.left,
            target_cov=self.request.target_cov,
            pilot_run=self.pilot_run,
            pilot_calls=self.pilot_calls_per_particle * self.pilot_run.size if self.pilot_run else 0.0,
            cuts=self.cuts,
            early_seeds=self.early_seeds,
            searched_widely=self.searched_widely,
        ).verdict(fit)
        self.rejection, self.reason = verdict.rejection, verdict.reason
        self.cut_set_error, self.lower_bound, self.early_seeds = verdict.cut_set_error, verdict.lower_bound, None
        if not verdict.rejection:
            screening_term = 1.0 if fit.screen else 0.0  # Screened draws are not independent.
            self.proposal, self.screen = fit.proposal, fit.screen
            self.cov2_per_draw = verdict.cov2_per_draw + screening_term

    def first_size(self, problem: Problem) -> int:
        request, share = self.request, self.left / len(self.chains)
        if self.proposal is not None:
            wanted = max(request.draws, (self.planned - self.calls) / len(self.chains))
            if request.target_cov is not None:
                wanted = max(500, 1.1 * self.cov2_per_draw / request.target_cov**2 / len(self.chains))
            return int(min(wanted, share))
        if self.pilot_run is None:
            return 0
        affordable = int(share / max(self.pilot_calls_per_particle, 1.0))
        if affordable < FEWEST_PARTICLES:
            self.reason = (
                "The splitting pilot, since too few calls were left and no proposal could be trusted: "
                f"{self.rejection}."
            )
            self.chains[0].run = self.pilot_run
            return 0
        self.reason = f"Subset simulation, since no proposal could be trusted: {self.rejection}."
        return max(2, affordable if request.max_calls and not request.target_cov else min(request.draws, affordable))

    def largest_block(self, problem: Problem) -> int:
        return self.batch(problem) if self.proposal else super().largest_block(problem)

    def main_task(self, problem: Problem, size: int) -> Estimator:
        if self.proposal is not None:
            return ImportanceSampling(size=size, proposal=self.proposal, screen=self.screen, whitening=self.whitening)
        assert self.pilot_run is not None
        expected = (self.estimate() or self.pilot_run).probability
        return self.splitting(problem, size, AdaptiveSchedule(DEFAULT_P0, DEFAULT_TOL, expected=expected))

    @property
    def has_estimate(self) -> bool:
        return self.pilot_run is not None or super().has_estimate

    def interrupt(self) -> None:
        fit = self.pilot.task
        super().interrupt()
        if not any(chain.run for chain in self.chains):
            self.chains[0].run, self.proposal = self.pilot_run, None
            if (
                self.pilot_run is None
                and isinstance(fit, AdaptiveImportanceSampling)
                and fit.trials
                and fit.trials[-1].probability
            ):
                share = 1 / fit.trials[-1].effective
                self.chains[0].run = Run(fit.trials[-1].probability, share, share, 1.0, fit.batch)

    def estimate(self) -> Run | None:
        run = super().estimate()
        if run is not None and 0 < run.interval[1] < self.lower_bound:
            note = (
                f"Trial draws put the probability at {self.lower_bound:.2g} or more, which is beyond the interval, so "
                "splitting may have lost a way of failing. Allow more calls."
            )
            return replace(run, notes=(*run.notes, note))
        if run is None or self.proposal is None:
            return run
        # The cov² of independent draws is 1 / ESS - 1 / n. Screened draws are not independent, so 1 / n is added back.
        screening_term = 1 / run.size if self.screen else 0.0
        run = replace(run, cov2=run.cov2 + self.cut_set_error**2 + screening_term)
        if self.pilot_run is None:
            return run
        notes = run.notes
        if run.interval[1] < self.pilot_run.interval[0] / 2 and self.pilot_run.inverse_ess < 0.25:
            notes += (
                f"Importance sampling gives far less than the splitting pilot's {self.pilot_run.probability:.2g}, so "
                "it may miss a way of failing. Compare with method='subset'.",
            )
        return replace(
            run,
            notes=notes,
            bound=self.pilot_run.interval[1],
            curve=ExceedanceCurve.spliced(run.curve, self.pilot_run.curve),
        )


@dataclass(frozen=True)
class Auto(Method):
    """Importance sampling where a proposal can be learned and trusted, and splitting elsewhere.

    The attribute ``reason`` of the result's ``reliability`` group says which, and why.
    """

    _name = "auto"

    def _study(self, setup: Setup) -> Study:
        return setup.study(AutoStudy)
