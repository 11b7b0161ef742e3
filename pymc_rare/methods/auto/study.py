"""Importance sampling from a validated proposal, or splitting where that promises less error.

``pilot.py`` fits the proposal and decides. No draw that informed the proposal enters its estimate.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_rare.engine.task import Estimator
from pymc_rare.estimates.exceedance import ExceedanceCurve
from pymc_rare.estimates.pooling import extend, pool
from pymc_rare.estimates.run import MORE_CALLS, Run
from pymc_rare.importance_sampling.discrete_adaptation import DiscreteAdaptation
from pymc_rare.importance_sampling.estimator import ImportanceSampling
from pymc_rare.importance_sampling.validation import unmatched_trials, unseen_tail
from pymc_rare.methods.auto.decision import Decision
from pymc_rare.methods.auto.modes import Modes
from pymc_rare.methods.auto.pilot import PilotStudy
from pymc_rare.problem.base import Problem
from pymc_rare.smc.schedules import DEFAULT_P0, DEFAULT_TOL, AdaptiveSchedule
from pymc_rare.tags import saved

#: With neither ``max_calls`` nor ``target_cov``, a plain graph goes on to its default cov, or until it has computed
#: about this many numbers. Each call counts for at least ``CALL_WORK`` of them.
DEFAULT_WORK, CALL_WORK = 5e8, 200
#: A call of splitting counts this many times, for its score and its move.
SPLITTING_WORK = 3
#: The relative error due to what the final sample did not see, above which there is a finding.
MOST_UNSEEN = 0.2
#: A chain with fewer particles than this may not reach failure.
FEWEST_PARTICLES = 40


@saved("auto_study")
@dataclass(kw_only=True)
class AutoStudy(PilotStudy):
    """The chains' rounds after the pilot's decision, and the error bar of their estimate."""

    spends_all_calls = True

    @property
    def is_splitting(self) -> bool:
        return self.decision.proposal is None

    def _is_open_ended(self, problem: Problem) -> bool:
        return not (self.request.target_cov or self.request.max_calls or problem.costly)

    def target_cov(self, problem: Problem) -> float | None:
        target = problem.default_cov if self._is_open_ended(problem) else self.request.target_cov
        if target is None or not self.others:
            return target
        # If the other states meet the target, the sum does too when this one has the variance (o + p)² - o² at most.
        own = run.probability if (run := self.estimate()) else self.decision.expected
        return min(target * np.sqrt(1 + 2 * self.others / own), max(target, 0.3)) if own else target

    def calls_for_rounds(self, problem: Problem) -> int:
        if not self._is_open_ended(problem):
            return self.left
        work = (problem.work + CALL_WORK) * (SPLITTING_WORK if self.decision.rejection else 1)
        return min(self.left, max(0, int(self.work_share * DEFAULT_WORK / work) - self.calls))

    def first_size(self, problem: Problem) -> int:
        request, decision, share = self.request, self.decision, self.left / len(self.chains)
        self.adaptation, self.modes, self.notes = None, Modes(), self.notes + decision.notes
        if decision.proposal is not None:
            self.reason, wanted = decision.reason, max(request.draws, (self.planned - self.calls) / len(self.chains))
            if request.target_cov is not None:
                wanted = max(500, 1.1 * decision.cov2_per_draw / request.target_cov**2 / len(self.chains))
                wanted = min(wanted, 100 * self.planned)  # A first round shows whether the target is within reach.
            return int(min(max(wanted, decision.least_draws / len(self.chains)), share))
        if not self.pilot_runs:
            self.reason = "Only the splitting pilot ran: it reached no failure, or left too few calls for more."
            return 0
        self.reason = f"Subset simulation, since no proposal could be trusted: {decision.rejection}."
        for i, run in enumerate(self.pilot_runs):  # They are independent estimates like those to come.
            chain = self.chains[i % len(self.chains)]
            chain.run = extend(chain.run, run, request.draws, chain.rng)
        affordable = int(share / self._calls_per_particle)
        if affordable < FEWEST_PARTICLES:
            return 0
        return affordable if request.max_calls and not request.target_cov else min(request.draws, affordable)

    def largest_block(self, problem: Problem) -> int:
        return self.batch(problem) if self.decision.proposal else super().largest_block(problem)

    def main_task(self, problem: Problem, size: int) -> Estimator:
        if (decision := self.decision).proposal is None:
            expected = (self.estimate() or self.pilot_runs[0]).probability
            return self.splitting(problem, size, AdaptiveSchedule(DEFAULT_P0, DEFAULT_TOL, expected=expected))
        return ImportanceSampling(
            size=size,
            proposal=decision.proposal,
            screen=decision.screen,
            whitening=self.whitening,
            expected=decision.expected,
            weight_limit=decision.validation.weight_limit if decision.validation else np.inf,
        )

    @property
    def has_estimate(self) -> bool:
        return bool(self.pilot_runs) or super().has_estimate

    def interrupt(self) -> None:
        fit, in_pilot = self.pilot.task, self.phase == "pilot"
        super().interrupt()
        if in_pilot or not any(chain.run for chain in self.chains):
            self.decision = Decision()
            if self.pilot_runs:
                self.chains[0].run = self.pilot_runs[0]
            elif isinstance(fit, DiscreteAdaptation) and fit.trials and fit.trials[-1].probability:
                share = 1 / fit.trials[-1].effective
                self.chains[0].run = Run(fit.trials[-1].probability, share, share, 1.0, fit.batch)

    def chain_runs(self) -> list[Run | None]:
        runs, validation = super().chain_runs(), self.decision.proposal and self.decision.validation
        return [run and validation.applied(run) for run in runs] if validation else runs

    def fixed_cov2(self, run: Run) -> tuple[float, str]:
        decision = self.decision
        if decision.proposal is None:
            return 0.0, ""
        fixed = decision.validation.fixed_cov2(run.probability, run.size) if decision.validation else 0.0
        return fixed + decision.unfound_error**2, "ways of failing that the search could not list or rule out"

    def estimate(self) -> Run | None:
        run, decision = super().estimate(), self.decision
        if run is not None and 0 < run.interval[1] < decision.lower_bound:
            note = (
                f"Trial draws put the probability at {decision.lower_bound:.2g} or more, which is beyond the interval. "
                f"So splitting may have lost a way of failing, and the estimate is probably too low. {MORE_CALLS}"
            )
            return replace(run, notes=(*run.notes, note))
        if run is None or decision.proposal is None:
            return run
        # The cov² of independent draws is 1 / ESS - 1 / n. Screened draws are not independent, so 1 / n is added back.
        screening_term = 1 / run.size if decision.screen else 0.0
        run = replace(run, cov2=run.cov2 + decision.unfound_error**2 + screening_term)
        if not self.pilot_runs:
            return run
        unseen = unseen_tail(run) ** 2 + unmatched_trials(run, *decision.last_trials) ** 2
        run, pilot = replace(run, cov2=run.cov2 + unseen), pool(self.pilot_runs)
        if validation := decision.validation:
            run, unseen = validation.applied(run), unseen + validation.fixed_cov2(run.probability, run.size)
        if unseen > MOST_UNSEEN**2:
            note = (
                "Much of the probability may lie where the final sample seldom goes. The interval allows for that, "
                f"but only roughly, so the estimate may be too low. {MORE_CALLS}"
            )
            run = replace(run, notes=(*run.notes, note))
        if run.interval[1] < pilot.interval[0] / 2 and pilot.inverse_ess < 0.25:
            note = (
                f"Importance sampling gives far less than the {pilot.probability:.2g} of the search that came before "
                f"it. It may miss a way of failing, and the estimate would then be too low. {MORE_CALLS}"
            )
            run = replace(run, notes=(*run.notes, note))
        return replace(run, bound=pilot.interval[1], curve=ExceedanceCurve.spliced(run.curve, pilot.curve))
