"""Turn ``max_calls``, which counts real calls of black boxes, into the evaluations that a study counts."""

from dataclasses import dataclass, replace

from pymc_rare.arguments import Algorithm
from pymc_rare.engine.budget import Request
from pymc_rare.engine.study import Study
from pymc_rare.methods.auto.method import Auto
from pymc_rare.methods.surrogate.method import Surrogate, suits
from pymc_rare.methods.surrogate.study import SurrogateStudy
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.results.build import Spending
from pymc_rare.simulators.meter import CallLog
from pymc_rare.simulators.uses import REPORT_SHARE, Costs, calls_per_particle


@dataclass(frozen=True)
class CallBudget:
    """One run's budget, less what is kept for the reported variables."""

    request: Request  #: The study's.
    max_calls: int | None  #: The user's.
    limit: int | None  #: The real calls that the study may make.
    is_metered: bool  #: Whether the study's evaluations call a user's black box.
    is_surrogate: bool

    @classmethod
    def of(cls, problem: CompiledProblem, request: Request, algorithm: Algorithm) -> "CallBudget":
        costs, emulation, method = Costs.of(problem), problem.emulation, algorithm.method
        is_metered = bool(costs.event or costs.likelihood)

        def shared(each: int, report: int, is_surrogate: bool) -> CallBudget:
            if request.max_calls is None:
                return cls(request, None, None, is_metered, is_surrogate)
            limit = request.max_calls - replace(costs, report=report).reserved(
                request.max_calls, request.draws, request.chains
            )
            return cls(replace(request, max_calls=limit // each), request.max_calls, limit, is_metered, is_surrogate)

        budget = shared(costs.evaluation, costs.report, isinstance(method, Surrogate))
        if emulation and not emulation.obstacle and isinstance(method, Auto | Surrogate) and not algorithm.steps:
            learned = shared(len(emulation.uses), emulation.report_calls, True)
            budget = learned if budget.is_surrogate or suits(problem, learned.request) else budget
        if budget.request.max_calls is not None and budget.request.max_calls < request.chains:
            raise ValueError(
                f"One evaluation of this model takes {costs.event + costs.likelihood} calls of its black boxes, so "
                f"max_calls={request.max_calls} allows too few. Raise it."
            )
        return budget

    def spending(self, study: Study, problem: CompiledProblem, log: CallLog, ran_out: bool) -> Spending:
        """Return the account of a study that has ended, with the draws that the calls left can report."""
        assessment = study.assessment if isinstance(study, SurrogateStudy) else None
        reporter, free_calls = study.reporter(problem), 0 if self.is_metered else study.calls
        assert isinstance(reporter, CompiledProblem)
        each = (
            calls_per_particle(list(reporter.graphs.variables.values()), reporter.graphs.kept)
            if problem.emulation
            else 0
        )
        affordable = None
        if each and assessment:  # Few calls were asked for, so not all that are left are spent on this.
            affordable = max(int(REPORT_SHARE * (self.max_calls or log.calls)) // each, len(study.chains))
        if each and self.max_calls:
            affordable = min((self.max_calls - log.calls - free_calls) // each, affordable or self.max_calls)
        if each and study.interrupted and not ran_out and any(x.may_start_processes for x in problem.functions):
            affordable = 0  # The user wants no more calls, and some may still be running.
        return Spending(log, free_calls, self.max_calls, affordable, ran_out, assessment)
