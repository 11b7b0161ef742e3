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
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.tags import saved

#: As shares of the expected probability: what the skipped draws may weigh in all, and the undefined ones.
SKIPPED_SHARE, UNDEFINED_SHARE = 2e-4, 0.01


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


def weighted_draws(target: Target, u: Array, log_ratio: Array, expected: float) -> tuple[Population, Array, float]:
    """Evaluate draws of a proposal. Return them with their log importance weights, and the cov² of E[w].

    A proposal reaches further out than the model may bear, so a draw counts by its weight, beside the ``expected``
    probability. The lightest draws are not evaluated, and count as safe. Undefined ones count as safe too, unless
    they could matter: then they raise the error that any other draw would. With 0 expected, all draws matter.
    """
    size, log_likelihood = len(u), target.log_weight(u)
    if not expected:
        particles = target.evaluate(u, np.arange(size), log_likelihood)
    log_mean, cov2 = log_normalising_constant(target, max(size, 1000))
    log_weight = log_likelihood - log_ratio - log_mean
    if not expected:
        return particles, log_weight, cov2
    share, order = np.exp(np.minimum(log_weight - np.log(size * expected), 50)), np.argsort(log_weight)
    rows = np.sort(order[np.cumsum(share[order]) > SKIPPED_SHARE])
    found = target.evaluate_where_defined(u[rows], log_likelihood[rows])
    undefined = np.isnan(found.margin)
    if share[rows[undefined]].sum() > UNDEFINED_SHARE:
        heaviest = rows[undefined][np.argsort(-share[rows[undefined]])]
        target.evaluate(u[heaviest], heaviest)
        raise RuntimeError(
            "The limit state raised an error or gave NaN on a batch, but not when part of it was tried again. Make it "
            "give the same answer each time, or let the black box catch that error and retry."
        )
    margin, kept = np.full(size, np.inf), np.zeros((size, found.kept.shape[1]))
    margin[rows[~undefined]], kept[rows] = found.margin[~undefined], found.kept
    return Population(u, margin.copy(), margin, log_likelihood, kept, np.arange(size)), log_weight, cov2


@saved("importance_sampling")
@dataclass(frozen=True, kw_only=True)
class ImportanceSampling(Estimator):
    """One block of importance sampling. Without data it is unbiased; with data, a ratio of unbiased estimates."""

    proposal: Mixture
    whitening: Whitening | None = None
    screen: Screen | None = None
    expected: float = 0.0  #: The probability, roughly, if it is known.
    weight_limit: float = np.inf  #: Draws of a greater weight are left out, since their stratum is estimated apart.
    run: Run | None = None

    def status(self) -> tuple[str, float]:
        return "sampling", self.run.probability if self.run else np.nan

    def advance(self, context: Context) -> Self:
        target, first_call = Target(context, self.whitening, margin_only=True), context.ledger.calls
        if not (size := min(self.size, target.room)):
            return replace(self, done=True)
        u, log_ratio = draw_proposal(target, self.proposal, self.screen, size)
        particles, log_weight, cov2 = weighted_draws(target, u, log_ratio, self.expected)
        weight = np.exp(np.minimum(log_weight, 700))
        weight[(weight > self.weight_limit) & (particles.margin <= 0)] = 0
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
