"""Studies that use SMC: for the estimate itself, or only to scale branches or to sample the posterior."""

from dataclasses import dataclass, replace

from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Estimator
from pymc_rare.problem.base import Problem
from pymc_rare.smc.branch_scaling import BranchScalingFit, unit_scaling
from pymc_rare.smc.resample_move import ResampleMove
from pymc_rare.smc.schedules import AdaptiveSchedule, Schedule
from pymc_rare.smc.splitting import Splitting
from pymc_rare.smc.tempering import Tempering
from pymc_rare.tags import saved

#: The share of ``max_calls`` that scaling the branches of an event may take.
SCALING_SHARE = 0.25
#: Without ``max_calls``, a black box gets this many calls that come no nearer to failure, and no levels below this.
PATIENCE, DEEPEST = 20_000, 1e-100


@dataclass(kw_only=True)
class SMCStudy(Study):
    """A study that scales the event's branches before its pilot, and ends with resample-move if it lacks draws."""

    moves_particles = True

    def scales_branches(self, problem: Problem) -> bool:
        """Tell whether the method follows the score, whose branches must then be put on one scale."""
        return self.moves_particles

    def tempering(self, problem: Problem, size: int = 0) -> Tempering | None:
        """Return the task that brings particles to the posterior, or None if there are no data."""
        return Tempering(size=size, whiten_discrete=not self.kernel.on_states) if len(problem.informed) else None

    def may_give_up(self, problem: Problem) -> bool:
        """Tell whether a search that has met no failure should spare a black box, in case the event is impossible."""
        return problem.costly and self.request.max_calls is None

    def splitting(self, problem: Problem, size: int, schedule: Schedule) -> Splitting:
        """Return a splitting run with the study's kernel and scaling."""
        tempering = self.tempering(problem)
        if isinstance(schedule, AdaptiveSchedule) and not schedule.expected and self.may_give_up(problem):
            schedule = replace(schedule, patience=PATIENCE, floor=max(schedule.floor, DEEPEST))
        return Splitting(size=size, schedule=schedule, kernel=self.kernel, scaling=self.scaling, tempering=tempering)

    def plan(self, problem: Problem) -> bool:
        if self.phase == "start":
            self.phase, self.scaling = "pilot", unit_scaling(problem)
            if self.scaling is not None and self.scales_branches(problem):
                task = BranchScalingFit(scaling=self.scaling, tempering=self.tempering(problem))
                self.assign(self.pilot, task, self.request.draws, SCALING_SHARE)
                return True
        if isinstance(self.pilot.task, BranchScalingFit):
            self.scaling, self.pilot.task = self.pilot.task.scaling, None
        return super().plan(problem)

    def start_draws(self) -> bool:
        draws = self.request.draws
        for chain in self.chains:
            failures = chain.run and chain.run.failures
            if self.moves_particles and chain.tuned_kernel and failures and len(failures.weight) < draws:
                kernel, whitening = chain.tuned_kernel
                task = ResampleMove(
                    failures=failures, size=draws, kernel=kernel, whitening=whitening, scaling=self.scaling
                )
                self.assign(chain, task, draws, 1 / len(self.chains))
        return any(chain.busy for chain in self.chains)


@saved("adaptive_splitting_study")
@dataclass(kw_only=True)
class AdaptiveSplittingStudy(SMCStudy):
    """Every chain runs splitting with adaptive levels. Later rounds fit their levels to the budget."""

    schedule: AdaptiveSchedule

    def main_task(self, problem: Problem, size: int) -> Estimator:
        known = self.estimate()
        schedule = replace(self.schedule, expected=known.probability) if known else self.schedule
        return self.splitting(problem, size, schedule)
