"""The one importance-sampling estimator (Kahn and Marshall, 1953).

With N draws u from a fixed proposal q,

    p = (1 / N) Σ 1(g(u) <= 0) w(u) φ(u) / q(u) / E[w],

where φ is the standard normal density and w the data's weight. E[w] comes from a separate sample that needs no calls,
and its cov² adds to that of the sum.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array, log_sum
from pymc_rare.engine.task import Estimator
from pymc_rare.estimates.run import Run
from pymc_rare.estimates.weighted import weighted_estimate
from pymc_rare.importance_sampling.mixture import Mixture
from pymc_rare.importance_sampling.screening import Screen
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.tags import saved


def log_normalising_constant(target: Target, size: int) -> tuple[float, float]:
    """Return log E[w] in the target's coordinates, and that mean's cov². This makes no calls."""
    if not target.weighted:
        return 0.0, 0.0
    v = np.zeros((size, target.problem.dim))
    v[:, target.problem.informed] = target.rng.standard_normal((size, len(target.problem.informed)))
    log_weight = target.log_weight(v)
    total = log_sum(log_weight[None])[0]
    if not np.isfinite(total):
        return np.inf, 1.0
    return float(total - np.log(size)), float(np.exp(2 * (log_weight - total)).sum() - 1 / size)


def draw_proposal(target: Target, proposal: Mixture, screen: Screen | None, size: int) -> tuple[Array, Array]:
    """Return draws, with their log density over the standard normal's."""
    if screen is None:
        u = proposal.draw(size, target.problem.dim, target.rng)
        return u, proposal.log_ratio(u)
    marginals = target.marginals
    states, log_ratio = screen.draw(proposal, marginals, size, target.rng)
    u = np.empty(states.shape)
    u[:, marginals.columns] = marginals.latents(states, target.rng)
    return u, log_ratio


@saved("importance_sampling")
@dataclass(frozen=True, kw_only=True)
class ImportanceSampling(Estimator):
    """One block of importance sampling. Without data it is unbiased; with data, a ratio of unbiased estimates."""

    proposal: Mixture
    whitening: Whitening | None = None
    screen: Screen | None = None
    run: Run | None = None

    def status(self) -> tuple[str, float]:
        return "sampling", self.run.probability if self.run else np.nan

    def advance(self, context: Context) -> Self:
        target, first_call = Target(context, self.whitening, margin_only=True), context.ledger.calls
        if not (size := min(self.size, target.room)):
            return replace(self, done=True)
        u, log_ratio = draw_proposal(target, self.proposal, self.screen, size)
        particles = target.evaluate(u, np.arange(size))
        log_mean, cov2 = log_normalising_constant(target, max(size, 1000))
        weight = np.exp(np.minimum(particles.log_weight - log_ratio - log_mean, 700))
        run = weighted_estimate(
            context.problem,
            replace(particles, u=target.unwhiten(particles.u)),
            weight,
            context.ledger.calls - first_call,
        )
        if target.weighted:
            run = replace(run, cov2=run.cov2 + cov2, independent=False)
        return replace(self, run=run, done=True)

    def outcome(self) -> Run | None:
        return self.run
