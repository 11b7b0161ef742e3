"""Learn a surrogate, estimate on it by the default method, and give way to sampling if it fails its checks."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.budget import Request
from pymc_rare.engine.continued import continued
from pymc_rare.engine.method import Setup
from pymc_rare.engine.study import Study, seeded
from pymc_rare.estimates.run import MORE_CALLS, NO_ESTIMATE, Run
from pymc_rare.kernels.acs import ACSKernel
from pymc_rare.kernels.portfolio import PortfolioKernel
from pymc_rare.methods.auto.method import Auto
from pymc_rare.methods.by_mode import StudyByMode
from pymc_rare.methods.routes import SharedPosterior, routed_study
from pymc_rare.problem.base import Problem
from pymc_rare.surrogates import final_checks
from pymc_rare.surrogates.assessment import Assessment
from pymc_rare.surrogates.batches import SEARCH
from pymc_rare.surrogates.learning import ActiveLearning
from pymc_rare.surrogates.posterior import uncalled
from pymc_rare.surrogates.schedule import FEWEST_SAMPLING, FINEST, Plan
from pymc_rare.tags import saved

#: The calls without a budget or a target, or this many for each input. With a target, they are planned as TARGET_CALLS
#: over its square, which is about what importance sampling takes. That is also the yardstick for giving way to it.
DEFAULT_CALLS, CALLS_PER_INPUT, TARGET_CALLS = 200, 5, 10.0
#: Sampling on the surrogate aims at a third of the surrogate's own cov, with a number of draws between these.
FREE_CALLS = 40_000, 200_000


def planned_calls(request: Request, inputs: int) -> int:
    """Return the evaluations that a surrogate may take."""
    if not request.target_cov:
        return request.max_calls or max(DEFAULT_CALLS, CALLS_PER_INPUT * inputs)
    calls = int(max(DEFAULT_CALLS, CALLS_PER_INPUT * inputs, TARGET_CALLS / request.target_cov**2))
    return min(calls, request.max_calls or calls)


@saved("surrogate_study")
@dataclass(kw_only=True)
class SurrogateStudy(Study):
    """Its pilot learns. Its chains stand for those of the study that makes the estimate."""

    workers: int = 1
    may_give_way: bool = False  #: Whether the default method chose it.
    learning: ActiveLearning | None = None  #: Once it has ended.
    free: Study | None = None  #: The default method on the surrogate.
    sampling: Study | None = None  #: The default method on the true model, if the surrogate gave way to it.
    sure_share: float = 1.0  #: See ``Assessment``.

    def __post_init__(self) -> None:
        if self._inner is not None:
            self.take_traits(self._inner)

    @property
    def _inner(self) -> Study | None:
        return self.sampling or self.free

    @property
    def at_work(self) -> Study:
        return self.sampling.at_work if self.sampling and self.phase != "start" else self

    def view(self, problem: Problem) -> Problem:
        return problem if self.sampling is None or self.at_work is self else self.sampling.view(problem)

    def reporter(self, problem: Problem) -> Problem:
        if self.sampling or not (self.free and self.learning and self.learning.training and problem.emulation):
            return problem
        return self.learning.training.emulated(problem.emulation).mean

    @property
    def calls(self) -> int:
        return self.pilot.ledger.calls + (self.sampling.calls if self.sampling else 0)

    @property
    def visits(self) -> int:
        return self._inner.visits if self._inner else 0

    @property
    def expected_calls(self) -> int | None:
        return self.pilot.task.plan.budget if isinstance(self.pilot.task, ActiveLearning) else None

    @property
    def is_splitting(self) -> bool:
        return self._inner is not None and self._inner.is_splitting

    @property
    def enumerated(self) -> Array:
        return self._inner.enumerated if self._inner else super().enumerated

    @property
    def posteriors(self) -> list[Array]:
        return self._inner.posteriors if self._inner else []

    @property
    def assessment(self) -> Assessment | None:
        """What the real calls say of the surrogate, unless sampling made the estimate."""
        if self.sampling or not (self.learning and self.learning.rounds):
            return None
        return Assessment(self.learning, self.sure_share)

    def _plan(self, problem: Problem) -> Plan:
        emulation = problem.emulation
        assert emulation is not None
        budget = planned_calls(self.request, max(box.inputs for box in emulation.boxes))
        can_sample = self.may_give_way and not emulation.in_likelihood
        return Plan(budget, self.request.target_cov, self.workers, np.sqrt(2 * TARGET_CALLS) if can_sample else None)

    def _default_study(self, problem: Problem, request: Request) -> Study:
        generators = seeded(request.chains + 1, self.pilot.rng)
        kernel = PortfolioKernel() if len(problem.marginals) < problem.dim else ACSKernel()
        setup = Setup(request, generators, kernel, lambda _: np.zeros(0, int), problem)
        return routed_study(Auto(), setup, SharedPosterior()) if len(problem.informed) else Auto()._study(setup)

    def _learning(self, problem: Problem, plan: Plan) -> ActiveLearning:
        if len(problem.informed):
            return ActiveLearning(plan=plan)
        searcher = self._default_study(problem, SEARCH)
        return ActiveLearning(plan=plan, searcher=replace(searcher, kernel=ACSKernel()))

    def without_surrogate(self, problem: Problem) -> Study:
        return self._default_study(problem, self.request)

    def plan(self, problem: Problem) -> bool:
        if self.phase == "start" and self.sampling and self.learning:  # A checkpoint was given more work.
            calls = self.request.max_calls and max(self.request.max_calls - self.learning.used, 1)
            fresh = self._default_study(problem, replace(self.request, max_calls=calls))
            self.reason = self.reason.removesuffix(self.sampling.reason)
            self.phase, self.sampling = "main", continued(self.sampling, fresh, problem)
        if self.phase == "start":  # Or the start of more work, from a checkpoint.
            task, plan = self.pilot.task or self.learning, self._plan(problem)
            self.pilot.task = task.resumed(plan) if isinstance(task, ActiveLearning) else self._learning(problem, plan)
            self.phase, self.learning, self.free, self.sure_share = "pilot", None, None, 1.0
            return True
        if self.phase == "pilot":
            assert isinstance(self.pilot.task, ActiveLearning)
            self.learning = self.pilot.task
            self._conclude(problem, self.learning)
            self.pilot.task, self.phase = None, "main"
        if self.sampling is not None:
            if self.sampling.plan(problem):
                return True
            self._end_sampling(self.sampling)
        return False

    def _conclude(self, problem: Problem, learning: ActiveLearning) -> None:
        """Estimate on the surrogate, or start sampling with the calls that are left."""
        request, assessment = self.request, Assessment(learning)
        left = request.max_calls - learning.used if request.max_calls else None
        if learning.obstacle and not self.may_give_way:
            raise ValueError(f"No surrogate can be learned, since {learning.obstacle}. Use method='auto'.")
        cause = learning.obstacle or assessment.rejection(request.target_cov, left)
        is_affordable = left is None or left >= (len(self.chains) if learning.obstacle else FEWEST_SAMPLING)
        if cause and is_affordable and (learning.obstacle or learning.plan.sampling):
            self.sampling = self._default_study(problem, replace(request, max_calls=left))
            self.reason = (
                f"A surrogate was tried for {learning.used} evaluations, and gave way to sampling since {cause}."
            )
        elif learning.obstacle:
            self.notes = (
                f"No surrogate could be learned, since {learning.obstacle}, and no calls were left to sample instead. "
                f"There is no estimate. {MORE_CALLS}",
            )
        else:
            self._estimate_on_surrogate(problem, assessment)

    def _estimate_on_surrogate(self, problem: Problem, assessment: Assessment) -> None:
        emulation, training = problem.emulation, assessment.learning.training
        assert emulation is not None and training is not None
        surrogate = training.emulated(emulation).mean
        target = min(max(assessment.cov / 3, FINEST), (self.request.target_cov or 1) / 3)
        calls = int(np.clip(TARGET_CALLS / 2 / target**2, *FREE_CALLS))
        free = self._default_study(surrogate, replace(self.request, target_cov=None, max_calls=calls))
        free.run_here(surrogate)
        self.sure_share = final_checks.sure_share(training, emulation, runs := free.chain_runs())
        assessment = replace(assessment, sure_share=self.sure_share)
        self.free, self.reason = free, assessment.reason
        self.notes = assessment.findings + final_checks.unanswered(training, emulation, runs) + free.notes
        probability = (free.estimate() or NO_ESTIMATE).probability
        if isinstance(free, StudyByMode) and uncalled(free.regions, assessment.learning.called, probability):
            self.notes += (final_checks.UNCALLED_MODE,)
        if emulation.in_likelihood:
            self.notes += final_checks.foreign_draws(problem.posterior_draws, surrogate, self.pilot.rng)
        self.take_traits(free)

    def _end_sampling(self, sampling: Study) -> None:
        self.reason = f"{self.reason.removesuffix(sampling.reason).strip()} {sampling.reason}"
        self.notes = sampling.notes
        self.take_traits(sampling)

    def extend(self, request: Request) -> bool:
        self.request, self.phase, self.notes = request, "start", ()
        if isinstance(self.pilot.task, ActiveLearning):
            self.learning, self.pilot.task = self.pilot.task, None
        return True

    def interrupt(self) -> None:
        self.interrupted = True
        if self.sampling is not None:
            self.sampling.interrupt()
            self._end_sampling(self.sampling)
        elif isinstance(task := self.pilot.task, ActiveLearning):
            self.learning, self.pilot.task = task, None
            self.reason = Assessment(task).reason if task.rounds else ""

    def _completed(self, run: Run | None) -> Run | None:
        assessment = self.assessment
        if assessment is None:
            return run
        return assessment.applied(run) if run else assessment.rough_run(NO_ESTIMATE)

    def estimate(self) -> Run | None:
        return self._completed(self._inner.estimate() if self._inner else None)

    def chain_runs(self) -> list[Run | None]:
        return list(map(self._completed, self._inner.chain_runs() if self._inner else super().chain_runs()))
