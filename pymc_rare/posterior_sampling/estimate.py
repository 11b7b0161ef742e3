"""An estimate over a posterior sample, and the error that the sample itself adds to it.

A method's own error bar takes the sample as given. The failures' shares at each draw tell how much the estimate would
differ with another sample (``mbar.py``). Those shares are noisy, so the products of a lineage with itself are left out.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize, special

from pymc_rare.arrays import Array
from pymc_rare.engine.task import Task
from pymc_rare.estimates.run import Run
from pymc_rare.estimates.uncertainty import binomial_interval, log_interval
from pymc_rare.estimates.weighted import weighted_estimate
from pymc_rare.posterior_sampling.directions import Depths
from pymc_rare.posterior_sampling.sample import PosteriorSample
from pymc_rare.posterior_sampling.tilts import BEYOND
from pymc_rare.problem.over_draws import OverDraws
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Context, Target
from pymc_rare.tags import saved

#: The sample falls short if this share of the estimate comes from beyond its reach.
MOST_BEYOND = 0.3

UNREACHED = (
    "Failure comes from further out in the posterior's tail than its sample reaches, so the estimate may be far too "
    "low. The interval allows for that. If you set max_calls, raise it; if not, reparametrise the model so that its "
    "chains mix better."
)
FEW_DRAWS = (
    "Failure comes from the last few draws in posterior=, or from beyond them, so the estimate may be far too low. The "
    "interval allows for that. Put the likelihood in the model, so that the run can go further into the posterior's "
    "tail, or pass more draws. If they are draws of this very model, leave posterior= out."
)


@saved("sample_estimate")
@dataclass(frozen=True)
class SampleEstimate:
    """A run over the first ``size`` draws of a sample. If nothing failed, the particle nearest to it stands in."""

    run: Run
    chain_runs: tuple[Run, ...]  #: With their failures in the columns of the whole problem.
    chain_rows: tuple[Array, ...]  #: The draws of those failures.
    draw_weight: Array  #: What each draw of the sample weighed in this run.
    rows: Array  #: For all failures together: their draws,
    noise: Array  #: their noise,
    weight: Array  #: their shares of the estimate,
    lineage: Array | None  #: and their lineages, unless the shares are exact.
    evaluated: Population | None = None  #: All the draws, if each was evaluated.

    @classmethod
    def of_run(cls, view: OverDraws, run: Run, chain_runs: list[Run], nearest: Array | None) -> Self:
        def expanded(own: Run) -> Run:
            failures = own.failures and replace(
                own.failures, particles=replace(own.failures.particles, u=view.expanded(own.failures.particles.u))
            )
            # A table of states has a column for each discrete one, so it serves only if none of them is informed.
            states = own.state_sample if len(view.discrete) == len(view.whole.discrete) else None
            return replace(own, failures=failures, state_sample=states)

        u = np.zeros((0, view.dim)) if nearest is None else nearest
        weight, lineage = np.ones(len(u)), np.zeros(len(u), int)
        if run.failures is not None:
            u, weight, lineage = run.failures.particles.u, run.failures.weight, run.failures.particles.root
        rows = tuple(view.rows(own.failures.particles.u if own.failures else u[:0]) for own in chain_runs)
        pooled, chains = expanded(replace(run, failures=None)), tuple(map(expanded, chain_runs))
        return cls(pooled, chains, rows, view.weight, view.rows(u), u[:, :-1], weight, lineage)

    def _shares(self) -> Array:
        return np.bincount(self.rows, self.weight, len(self.draw_weight))

    def smoothed_shares(self, sample: PosteriorSample, severity: Array) -> Array:
        """Return each draw's share of the estimate, if the chance of failing is a rising function of severity.

        The sample may have grown since the run.
        """
        levels, level = np.unique(severity[: len(self.draw_weight)], return_inverse=True)
        mass = np.maximum(np.bincount(level, self.draw_weight), 1e-300)
        chance = optimize.isotonic_regression(np.bincount(level, self._shares()) / mass, weights=mass).x
        share = sample.weight * np.interp(severity, levels, chance)
        return share / share.sum()

    def _present_shares(self, sample: PosteriorSample) -> Array:
        return np.pad(self._shares(), (0, len(sample) - len(self.draw_weight)))

    def sample_cov2(self, sample: PosteriorSample, severity: Array) -> float:
        """Return the cov² that the sample causes."""
        cov2 = sample.cov2(self._present_shares(sample))
        if self.lineage is None:
            return cov2
        cells = np.unique(self.lineage * (sample.root.max() + 1) + sample.root[self.rows], return_inverse=True)[1]
        own = (np.bincount(cells, self.weight) ** 2).sum()
        return max(float(cov2 - own), sample.cov2(self.smoothed_shares(sample, severity)))

    def _unreached(self, sample: PosteriorSample, severity: Array, depths: Depths | None) -> float:
        """Return the posterior mass beyond the sample's reach, in those tails from which failure seems to come."""
        severity = severity[: len(self.draw_weight)]
        last = np.argsort(severity, kind="stable")[-BEYOND:]
        mass = float(self.draw_weight[last].sum())
        if not self.run.probability:  # The windows may all have gone the wrong way, so only the plain draws count.
            return max(mass, binomial_interval(0, sample.independent_draws(severity))[1])
        mass *= self._shares()[last].sum() > MOST_BEYOND
        if depths is not None:
            # A score at which nothing has failed yet matters only if its tail holds enough to change the estimate.
            beyond = special.ndtr(-depths.reach)[(depths.reach < depths.depth) & (depths.depth - depths.shifted > 1)]
            mass += float(beyond[beyond > MOST_BEYOND * self.run.probability].sum())
        return mass

    def completed(self, sample: PosteriorSample, severity: Array, depths: Depths | None) -> list[Run]:
        """Return the pooled run and then each chain's, with the sample's error added."""
        runs, unreached = [self.run, *self.chain_runs], self._unreached(sample, severity, depths)
        if not self.run.probability:
            notes = sample.notes + (FEW_DRAWS,) * sample.is_fixed
            plain = [replace(run, notes=run.notes + notes, binomial=False, exact_interval=None) for run in runs]
            return [replace(x, bound=min(1.0, run.interval[1] + unreached)) for x, run in zip(plain, runs, strict=True)]
        cov2, inverse_ess = self.sample_cov2(sample, severity), sample.inverse_ess(self._present_shares(sample))
        done, shortfall = [], FEW_DRAWS if sample.is_fixed else UNREACHED
        for run, rows in zip(runs, (self.rows, *self.chain_rows), strict=True):
            failures = run.failures
            if failures is not None and (self.lineage is None or run.inverse_ess < inverse_ess):
                # Failures at the same draw are relatives. The labels that are kept are those that show more dependence.
                failures = replace(failures, particles=replace(failures.particles, root=sample.root[rows]))
            notes = run.notes + sample.notes + (shortfall,) * bool(unreached)
            run = _widened(run, cov2, inverse_ess, unreached)
            done.append(replace(run, notes=notes, failures=failures, shared_cov2=cov2 * sample.is_from_given_draws))
        return done


def _widened(run: Run, cov2: float, inverse_ess: float, unreached: float) -> Run:
    """Add an independent error to a run. The degrees of freedom of the sum are Satterthwaite's."""
    if not run.probability:
        return run
    total, interval = max(run.cov2 + cov2, 1e-300), None
    both = run.inverse_ess * (run.cov2 / total) ** 2 + inverse_ess * (cov2 / total) ** 2
    if run.exact_interval or unreached:
        own = run.interval if run.cov2 else (run.probability,) * 2
        sides = np.log(
            np.maximum(np.array([own, log_interval(run.probability, cov2, inverse_ess)]), 1e-300) / run.probability
        )
        lower, upper = run.probability * np.exp(np.hypot(*sides) * [-1, 1])
        interval = float(lower), float(min(upper + unreached, 1.0))
    both = max(both, min(run.inverse_ess, inverse_ess))
    return replace(run, cov2=total, inverse_ess=both, independent=False, binomial=False, exact_interval=interval)


@saved("enumeration")
@dataclass(frozen=True, kw_only=True)
class Enumeration(Task):
    """The estimate of an event that has no noise: the weight of the draws that fail."""

    sample: PosteriorSample
    earlier: SampleEstimate | None  #: Whose draws need no second call.
    found: SampleEstimate | None = None

    def advance(self, context: Context) -> Self:
        sample, known = self.sample, [self.earlier.evaluated] if self.earlier and self.earlier.evaluated else []
        rows = np.arange(sum(map(len, known)), len(sample))
        new = Target(context, margin_only=True).evaluate(sample.x[rows], rows, np.zeros(len(rows)))
        evaluated = Population.join([*known, replace(new, u=new.u[:, :0])])
        particles = replace(evaluated, u=sample.x, root=sample.root)
        run = weighted_estimate(
            context.problem, particles, sample.weight * len(sample), len(sample), int(sample.root.max()) + 1
        )
        run = replace(run, cov2=0.0, bound=0.0, largest_weights=None)
        rows = np.flatnonzero((evaluated.margin <= 0) & (sample.weight > 0))
        weight = sample.weight[rows] / max(sample.weight[rows].sum(), 1e-300)
        pooled = replace(run, failures=None)
        found = SampleEstimate(pooled, (run,), (rows,), sample.weight, rows, evaluated.u[rows], weight, None, evaluated)
        return replace(self, found=found, done=True)
