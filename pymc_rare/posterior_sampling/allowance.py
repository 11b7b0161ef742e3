"""How many calls, how much memory and how much work a sample of the posterior may take."""

from dataclasses import dataclass

from pymc_rare.engine.task import Task
from pymc_rare.posterior_sampling.allocation import WINDOW_DRAWS
from pymc_rare.posterior_sampling.chains import CHAINS, WindowChains
from pymc_rare.posterior_sampling.sample import PosteriorSample
from pymc_rare.problem.base import Problem

#: The most numbers and draws in a sample.
MOST_NUMBERS, MOST_DRAWS = 50_000_000, 1_000_000
#: Without ``target_cov``, a sample stops growing once the likelihood has computed this many numbers, or five times as
#: many if the estimate is still rough. Each evaluation has an overhead.
DEFAULT_WORK, OVERHEAD = 6e9, 5000


@dataclass(frozen=True)
class Allowance:
    """The limits as they stand at one step of a study."""

    problem: Problem
    budget: int | None  #: The calls for the whole study, unless only its target bounds them.
    calls: int  #: Those that it has made.
    left: int  #: Those that the default limit leaves.
    evaluated: int  #: The draws at which an event without noise has been evaluated.

    @property
    def room(self) -> int:
        """The calls that are left for the sample and for trials. Without noise, a final run needs none."""
        if self.budget is None:
            return self.left
        return max(0, (self.budget // 2 if len(self.problem.noise) else self.budget) - self.calls)

    @property
    def evaluations(self) -> int:
        """How often the event can be evaluated in that room."""
        return self.room // self.problem.most_calls

    def for_task(self, task: Task) -> int:
        """Return the calls of a task. Chains leave enough to evaluate all draws, if the estimate is to do that."""
        if len(self.problem.noise) or not isinstance(task, WindowChains) or task.sample.scores is None:
            return self.room
        return max(0, (self.room - (len(task.sample) - self.evaluated) * self.problem.most_calls) // 2)

    def more_draws(self, sample: PosteriorSample, shared: int) -> int:
        """Return about how many more draws memory and calls allow, where ``shared`` draws came from other events."""
        assert sample.conditional is not None
        if sample.is_fixed:
            return 0
        most = min(MOST_DRAWS, MOST_NUMBERS // len(self.problem.informed))
        calls, room = len(sample.conditional), self.evaluations
        if not len(self.problem.noise):  # Each draw is also evaluated once for the estimate.
            calls, room = calls + 1, room - len(sample) + self.evaluated
        # Chains move in whole sweeps, and may pass their size by one.
        return min(max(most, 4 * WINDOW_DRAWS + shared) - len(sample), int(0.9 * room) // calls - CHAINS)


def default_work_left(problem: Problem, sample: PosteriorSample, is_rough: bool) -> float:
    """Return about how many more draws the default limit on work allows."""
    most = DEFAULT_WORK * (5 if is_rough else 1) / (problem.weight_work + OVERHEAD)
    return (most - sample.evaluations) * len(sample) / max(sample.evaluations, len(sample))
