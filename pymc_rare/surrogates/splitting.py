"""A weighted sample of the whole model that is dense towards failure, by subset simulation on a surrogate.

Every level is kept, with the weight of its particles that do not pass the next. No real call is made.
"""

from dataclasses import replace
from itertools import product
from typing import TypeVar

import numpy as np

from pymc_rare.arrays import Array, resample
from pymc_rare.engine.task import Task
from pymc_rare.kernels.acs import ACSKernel
from pymc_rare.kernels.base import Kernel
from pymc_rare.problem.base import Problem
from pymc_rare.problem.ledger import Ledger
from pymc_rare.problem.modes import Regions
from pymc_rare.problem.population import Population
from pymc_rare.problem.strata import strata
from pymc_rare.problem.target import Context, Target
from pymc_rare.smc.branch_scaling import BranchScalingFit, unit_scaling
from pymc_rare.smc.chains import extend_chains
from pymc_rare.smc.tempering import Tempering
from pymc_rare.surrogates.posterior import parts

#: The share of a level that passes to the next, and the most levels.
P0, MOST_LEVELS = 0.2, 60
#: Chains mix slowly in a posterior, so there they make this many moves for each state that is kept.
THINNING = 5
#: Discrete variables with a state rarer than this are taken state by state, if they have few joint states.
RARE_STATE, MOST_STATES = 0.05, 8
#: A state's levels end once they are this far below the probability that other states have given.
NEGLIGIBLE = 1e-3

T = TypeVar("T", bound=Task)


def free_context(problem: Problem, rng: np.random.Generator) -> Context:
    """Return a context without a budget."""
    return Context(problem, Ledger(limit=2**62), rng)


def finished(task: T, context: Context) -> T:
    while not task.done:
        task = task.advance(context)
    return task


def _levels(context: Context, posterior: Tempering | None, size: int, floor: float) -> tuple[Array, Array, float]:
    """Return particles, their weights, and the weight of those that fail."""
    problem, rng = context.problem, context.rng
    v = rng.standard_normal((size, problem.dim))
    if posterior is not None and posterior.v is not None:
        v[:, problem.informed] = posterior.v[resample(np.ones(len(posterior.v)), size, rng)][:, problem.informed]
        posterior = replace(posterior, v=v, root=np.arange(size))
    if (scaling := unit_scaling(problem)) is not None:
        scaling = finished(BranchScalingFit(scaling=scaling, tempering=posterior), context).scaling
    target = Target(context, posterior.whitening if posterior else None, scaling)
    level, mass, kept, weights = target.evaluate(v, np.arange(size)), 1.0, [], []
    kernel: Kernel = ACSKernel()
    for _ in range(MOST_LEVELS):
        threshold = np.sort(level.score)[int(P0 * size)]
        if (level.score <= threshold).mean() > 2 * P0:  # Many tie, so only those below them go on.
            threshold = level.score[level.score < threshold].max(initial=-np.inf)
        if (level.score <= 0).mean() > 2 * P0 or threshold == -np.inf or mass < floor:
            break
        passes = level.score <= (threshold := max(threshold, 0.0))
        kept.append(level.u[~passes])
        weights.append(np.full(len(kept[-1]), mass / size))
        seeds, mass = level[rng.permutation(np.flatnonzero(passes))], mass * passes.mean()
        kernel = kernel.fitted(target, seeds, threshold)
        grown = extend_chains(target, kernel, seeds, threshold, size * (THINNING if target.weighted else 1), 0)
        level, kernel = Population.join(grown.states), grown.kernel
        level = level[rng.choice(len(level), size, replace=False)] if len(level) > size else level
    u, weight = np.concatenate([*kept, level.u]), np.concatenate([*weights, np.full(size, mass / size)])
    return target.unwhiten(u), weight, mass * float((level.score <= 0).mean())


def weighted_sample(
    problem: Problem, posterior: Tempering | None, regions: Regions | None, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return particles with weights that sum to one, about ``size`` for each level.

    Each region of the posterior, and each rare state, gets levels of its own.
    """
    marginals = problem.marginals
    is_rare = ((marginals.probabilities > 0) & (marginals.probabilities < RARE_STATE)).any(axis=1)
    states = strata(marginals.only(is_rare & ~np.isin(marginals.columns, problem.informed)), MOST_STATES) or [None]
    pieces = list(product(parts(problem, posterior, regions), states))
    samples, found = [], 0.0
    for part, state in pieces:
        chance = part.chance * (state.probability if state else 1.0)
        context = free_context(part.problem.given(state) if state else part.problem, rng)
        floor = NEGLIGIBLE * found / chance
        u, weight, probability = _levels(context, part.posterior, int(size / np.sqrt(len(pieces))), floor)
        samples.append((state.imposed(u) if state else u, chance * weight))
        found += chance * probability
    return np.concatenate([u for u, _ in samples]), np.concatenate([weight for _, weight in samples])
