"""Validate a proposal on failures that its fit never saw.

Importance sampling cannot see the probability that its proposal lacks, but draws of the failure law can. If a failure
has the weight w = φ / q, one draw there would make up w / (N p) of an estimate from N draws. Where that is over
1 / ``REACH``, the final sample would seldom come, whatever the cause. So the failures of a fresh splitting run are
weighed, and

    p = (importance sampling, of the weights within that limit) + (splitting, of the weights beyond it).

Mostly none is beyond, but a few lineages cannot prove that. What they leave open is the chance that one more log weight
would pass the limit, under Student's predictive law, and the interval is widened by that much.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array, effective_size
from pymc_rare.estimates.run import Failures, Run
from pymc_rare.estimates.uncertainty import pareto_shape
from pymc_rare.importance_sampling.estimator import log_normalising_constant
from pymc_rare.importance_sampling.mixture import Mixture
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Target
from pymc_rare.tags import saved

#: A failure is out of reach if a single draw there would hold more than one part in this many of the estimate.
REACH = 10


def log_limit(draws: float) -> float:
    """Return the log of the greatest weight, over the probability, that is within reach of this many draws."""
    return float(np.log(max(draws / REACH, 20)))


def relative_log_weights(target: Target, proposal: Mixture, v: Array, probability: float) -> Array:
    """Return the log importance weights that these failures would have, over the probability."""
    log_weight = target.log_weight(v) - log_normalising_constant(target, 2000)[0] - proposal.log_ratio(v)
    return log_weight - np.log(probability)


@saved("validation")
@dataclass(frozen=True)
class Validation:
    """What the failures of an independent splitting run show of a proposal."""

    weight_limit: float  #: Infinite if no failure was beyond it.
    missing: Run | None  #: The estimate from those that were.
    cov2_per_draw: float  #: Of the weights within the limit.
    lineages: float  #: The effective number among the failures.
    centre: float  #: The median of the log weights within the limit, relative to the probability...
    spread: float  #: ...and their standard deviation above it.

    @classmethod
    def of(cls, target: Target, proposal: Mixture, run: Run, probability: float, draws: int) -> Self:
        """Judge a proposal for a final sample of this many draws, given the probability roughly."""
        assert run.failures is not None
        particles, weight = run.failures.particles, run.failures.weight
        log_weight = relative_log_weights(target, proposal, target.whiten(particles.u), probability)
        beyond, limit, missing = log_weight > log_limit(draws), np.inf, None
        if beyond.any():
            limit, share = probability * float(np.exp(log_limit(draws))), float(weight @ beyond)
            inverse_ess = 1 / effective_size(np.bincount(particles.root[beyond], weight[beyond]))
            failures = Failures(particles[beyond], weight[beyond] / share)
            missing = Run(share * run.probability, inverse_ess, inverse_ess, 1.0, run.size, failures=failures)
        within = np.array([log_limit(draws)]) if beyond.all() else log_weight[~beyond]
        centre = float(np.median(within))  # Very small weights say nothing of large ones: only the upper half counts.
        spread = float(max(np.sqrt(2 * np.mean(np.maximum(within - centre, 0) ** 2)), 0.3))
        # A run that fell far short of the probability was stuck in a corner, which says little about the rest.
        cov2_per_draw = max(float(np.exp(within).mean()) * min(1.0, 2 * run.probability / probability) - 1, 0.0)
        return cls(limit, missing, cov2_per_draw, 1 / run.inverse_ess, centre, spread)

    def unresolved(self, draws: float) -> float:
        """Return the share of the probability that may be out of reach of this many draws, though none was seen."""
        scale = self.spread * np.sqrt(1 + 1 / self.lineages)
        return float(special.stdtr(self.lineages + 1, (self.centre - log_limit(draws)) / scale))

    def missing_share(self, probability: float) -> float:
        """Return the share of the whole that lies beyond the limit, given the probability within it."""
        return self.missing.probability / (probability + self.missing.probability) if self.missing else 0.0

    def fixed_cov2(self, probability: float, draws: float) -> float:
        """Return the part of the cov² that more draws hardly lower. ``unresolved`` counts as two standard errors."""
        missing = self.missing_share(probability) ** 2 * self.missing.cov2 if self.missing else 0.0
        return missing + (self.unresolved(draws) / 2) ** 2

    def applied(self, run: Run) -> Run:
        """Add the probability beyond the limit to an estimate of the rest, and all that is uncertain to its cov²."""
        share, missing = self.missing_share(run.probability), self.missing
        run = replace(run, cov2=(1 - share) ** 2 * run.cov2 + self.fixed_cov2(run.probability, run.size))
        if missing is None or missing.failures is None:
            return run
        failures = missing.failures
        if run.failures is not None:
            more = replace(failures.particles, root=failures.particles.root + run.roots)
            weight = np.append((1 - share) * run.failures.weight, share * failures.weight)
            failures = Failures(Population.join([run.failures.particles, more]), weight)
        return replace(
            run,
            probability=min(1.0, run.probability + missing.probability),
            inverse_ess=(1 - share) ** 2 * run.inverse_ess + share**2 * missing.inverse_ess,
            failures=failures,
            curve=run.curve and replace(run.curve, probability=run.curve.probability + missing.probability),
        )


def unseen_tail(run: Run) -> float:
    """Return the share of an estimate that weights beyond the largest one seen are expected to hold.

    Above the largest of N draws, a Pareto tail of shape k holds that draw's share times k / (1 - k). The sample's own
    variance knows nothing of this, and is smallest when the estimate is too low.
    """
    if run.largest_weights is None or not run.probability:
        return 0.0
    shape = np.clip(np.nan_to_num(pareto_shape(run.largest_weights[-int(3 * np.sqrt(run.size)) :])), 0, 0.75)
    return float(run.largest_weights[-1] / run.size / run.probability * shape / (1 - shape))


def unmatched_trials(run: Run, probability: float, draws: int) -> float:
    """Return the relative error that the last trials show, if they gave far more than the final sample allows.

    They then met a heavy weight that the final sample did not. Pooled with it, they would add some share, and since
    that rests on one draw or two, twice the share is its error.
    """
    if not (run.probability and draws):
        return 0.0
    excess = probability / run.probability - 1 - 3 * np.sqrt(run.cov2 * (1 + run.size / draws))
    return float(min(2 * max(excess, 0) * draws / (draws + run.size), 1.0))
