"""Resample-move (Gilks and Berzuini, 2001): more draws given failure than a run's last level holds.

The weighted failures are resampled, and each starts a Markov chain that stays within failure. The estimate is not
changed by this.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import effective_size, resample
from pymc_rare.engine.task import Task
from pymc_rare.estimates.run import Failures, Run
from pymc_rare.kernels.base import Kernel
from pymc_rare.problem.base import BranchScaling
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.smc.chains import extend_chains
from pymc_rare.tags import saved


def as_draws(failures: Failures, size: int, rng: np.random.Generator) -> Population:
    """Resample to equal weights, in the order from which ArviZ reads what the draws are worth.

    Relatives lie side by side, which shows their dependence. Lineages come in random order, since a method may number
    them by mode or by round, and that would look like a drift.
    """
    rows = resample(failures.weight, size, rng)
    roots, lineage = np.unique(failures.particles.root[rows], return_inverse=True)
    return failures.particles[rows[np.argsort(rng.permutation(len(roots))[lineage], kind="stable")]]


@saved("resample_move")
@dataclass(frozen=True, kw_only=True)
class ResampleMove(Task):
    """One stage, which grows the chains to ``size`` states in all, as far as the budget goes."""

    failures: Failures
    size: int
    kernel: Kernel
    whitening: Whitening | None
    scaling: BranchScaling | None

    def status(self) -> tuple[str, float]:
        return "draws", np.nan

    def added_to(self, run: Run | None, keep: int, rng: np.random.Generator) -> Run | None:
        return run and replace(run, failures=self.failures)

    def advance(self, context: Context) -> Self:
        target, rng = Target(context, self.whitening, self.scaling), context.rng
        count = max(1, round(effective_size(self.failures.weight)))
        seeds = self.failures.particles[rng.permutation(resample(self.failures.weight, count, rng))]
        if self.whitening is not None:
            v = self.whitening.whiten(seeds.u)
            seeds = replace(seeds, u=v, log_weight=target.log_weight(v))
        kernel = self.kernel.fitted(target, seeds, 0.0)
        states = extend_chains(target, kernel, seeds, 0.0, self.size - count, 0).states
        if not states:
            return replace(self, done=True)
        particles = Population.join([seeds, *states])
        particles = replace(particles, u=target.unwhiten(particles.u))
        return replace(self, failures=Failures(particles, np.full(len(particles), 1 / len(particles))), done=True)
