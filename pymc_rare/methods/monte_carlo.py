"""Crude Monte Carlo: splitting with a single level."""

from dataclasses import dataclass
from typing import Any

from pymc_rare.engine.method import Method
from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Sized
from pymc_rare.problem.base import Problem
from pymc_rare.smc.schedules import Fixed
from pymc_rare.smc.splitting import Splitting
from pymc_rare.tags import saved


@saved("mc_study")
@dataclass(kw_only=True)
class MonteCarloStudy(Study):
    uses_all, moves, persists = True, False, True

    def first_size(self, problem: Problem) -> int:
        return min(self.request.draws, self.left // len(self.chains))

    def largest_block(self, problem: Problem) -> int:
        return self.batch(problem)

    def main_task(self, problem: Problem, size: int) -> Sized:
        return Splitting(size=size, schedule=Fixed(), kernel=self.kernel, tempering=self.tempering(problem))


@dataclass(frozen=True)
class MonteCarlo(Method):
    """Crude Monte Carlo: ``draws`` calls a chain, or as many as ``target_cov`` needs or ``max_calls`` allows."""

    _name, _takes_step = "mc", False

    def _study(self, **shared: Any) -> Study:
        return MonteCarloStudy(**shared)
