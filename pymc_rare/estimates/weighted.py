"""The estimate from one weighted sample, as importance sampling, QMC and GBAS draw it."""

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.estimates.exceedance import ExceedanceCurve
from pymc_rare.estimates.run import LARGEST_WEIGHTS, Failures, Level, Run
from pymc_rare.estimates.states import WeightedStates, most_rows, representatives
from pymc_rare.estimates.uncertainty import binomial_interval, lineage_error
from pymc_rare.problem.base import Problem
from pymc_rare.problem.population import Population


def weighted_estimate(
    problem: Problem, particles: Population, weight: Array | None, calls: int, roots: int | None = None
) -> Run:
    """Return p = mean(weight × 1(failure)) over one sample, which is a crude one if there are no weights.

    Its particles are independent, unless they are said to descend from fewer ``roots``.
    """
    size, plain = len(particles), weight is None
    weight = np.ones(size) if weight is None else weight
    failing = (particles.margin <= 0) & (weight > 0)
    failed, kept = particles[failing], weight[failing]
    cov2, inverse_ess = lineage_error(failed.root, kept, roots or size) if len(failed) else (0.0, 0.0)
    probability = min(1.0, float(kept.sum() / size))
    state_sample = None
    if len(problem.discrete):
        rows, mass = representatives(particles.margin, weight / size, most_rows(len(problem.discrete)) // 2)
        state_sample = WeightedStates(
            problem.compact_states(particles.u[rows]), particles.margin[rows], mass, particles.root[rows]
        )
    return Run(
        state_sample=state_sample,
        probability=probability,
        cov2=cov2,
        inverse_ess=inverse_ess,
        bound=binomial_interval(0, size)[1] if plain else 1.0,
        size=size,
        roots=roots or size,
        independent=roots is None,
        binomial=plain and roots is None,
        levels=(Level(0.0, probability, np.nan, size, calls),),
        curve=ExceedanceCurve.of(particles.margin, weight / size, particles.root, roots or size),
        failures=Failures(failed, kept / kept.sum()) if len(failed) else None,
        largest_weights=None if plain else np.sort(kept)[-LARGEST_WEIGHTS:],
    )
