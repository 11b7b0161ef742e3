"""Studies that use sequential Monte Carlo, at least to scale an event's branches or to reach the posterior."""

from dataclasses import dataclass, replace

from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Sized
from pymc_rare.problem.base import Problem
from pymc_rare.smc.schedules import Adaptive
from pymc_rare.tags import saved


@saved("adaptive_splitting_study")
@dataclass(kw_only=True)
class AdaptiveStudy(Study):
    """Every chain runs splitting with adaptive levels."""

    schedule: Adaptive

    def main_task(self, problem: Problem, size: int) -> Sized:
        known = self.estimate()
        schedule = replace(self.schedule, expected=known.probability) if known else self.schedule
        return self.splitting(problem, size, schedule)
