"""Pool independent estimates.

With weights wᵢ in proportion to the runs' planned sizes, p = Σ wᵢ pᵢ. Run i then holds the share sᵢ = wᵢ pᵢ / p,
and cov² = Σ sᵢ² covᵢ². Weights that depended on what a run found, such as inverse variances, would bias p low.

If every run is a plain mean over independent roots, cov² is instead computed from all the roots together.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_rare.estimates.exceedance import ExceedanceCurve
from pymc_rare.estimates.run import LARGEST_WEIGHTS, MORE_CALLS, Failures, Run
from pymc_rare.estimates.states import WeightedStates
from pymc_rare.estimates.uncertainty import cov2_of_mean
from pymc_rare.problem.population import Population

REPEATS_DISAGREE = (
    "The saved run gave {:.2g} and the new one {:.2g}, which is further apart than their intervals allow. One may have "
    f"missed a way of failing, so the interval was widened to cover both. {MORE_CALLS}"
)


def pool(runs: Sequence[Run]) -> Run:
    """Combine independent runs. Their failed particles are left out."""
    if len(runs) == 1:
        return runs[0]
    size = sum(run.size for run in runs)
    weights = np.array([run.size / size for run in runs])
    shares = weights * [run.probability for run in runs]
    probability = min(float(shares.sum()), 1.0)
    shares /= probability or 1.0
    inverse_ess = float(shares**2 @ [run.inverse_ess for run in runs])
    independent = all(run.independent for run in runs)
    cov2 = float(shares**2 @ [run.cov2 for run in runs])
    curves = [(run.curve, run.size) for run in runs if run.curve is not None]
    sizes = np.array([size for _, size in curves], dtype=float)
    largest_weights = [run.largest_weights for run in runs if run.largest_weights is not None]
    firsts = np.cumsum([0, *(run.roots for run in runs)])
    seen = [
        replace(run.state_sample, weight=run.state_sample.weight * weight, root=run.state_sample.root + first)
        for run, weight, first in zip(runs, weights, firsts, strict=False)
        if run.state_sample is not None
    ]
    return Run(
        state_sample=WeightedStates.join(seen) if seen else None,
        largest_weights=np.sort(np.concatenate(largest_weights))[-LARGEST_WEIGHTS:] if largest_weights else None,
        probability=probability,
        cov2=cov2_of_mean(inverse_ess, int(size)) if independent else cov2,
        inverse_ess=inverse_ess,
        bound=max(run.bound for run in runs),
        depth=max(run.depth for run in runs),
        size=size,
        roots=sum(run.roots for run in runs),
        independent=independent,
        binomial=all(run.binomial for run in runs),
        stop=next((run.stop for run in runs if run.stop), ""),
        notes=tuple(dict.fromkeys(note for run in runs for note in run.notes)),
        levels=max(runs, key=lambda run: run.size).levels,
        curve=ExceedanceCurve.pool([curve for curve, _ in curves], sizes / sizes.sum()) if curves else None,
    )


def joined(run: Run, more: Run) -> Run:
    """Pool two runs, with all their failed particles."""
    parts = [(r.failures, r.size * r.probability, first) for r, first in ((run, 0), (more, run.roots)) if r.failures]
    if not parts:
        return pool([run, more])
    particles = Population.join([replace(f.particles, root=f.particles.root + first) for f, _, first in parts])
    total = sum(mass for _, mass, _ in parts)
    failures = Failures(particles, np.concatenate([f.weight * (mass / total) for f, mass, _ in parts]))
    return replace(pool([run, more]), failures=failures)


def joined_repeats(run: Run, more: Run) -> Run:
    """Pool two runs of one call. The errors that they share add up, where independent ones add in quadrature.

    So the smaller run may only add error, and the larger then stands alone, unless the two disagree.
    """
    whole, runs = joined(run, more), (run, more)
    lower, upper = np.transpose([x.interval for x in runs])
    if lower.max() > upper.min():
        note = REPEATS_DISAGREE.format(run.probability, more.probability)
        spread = (run.probability - more.probability) / (2 * whole.probability)
        interval = float(lower.min()), float(upper.max())
        return replace(whole, cov2=max(whole.cov2, spread**2), exact_interval=interval, notes=(*whole.notes, note))
    if not (most := max(run.shared_cov2, more.shared_cov2)):
        return whole
    weights = np.array([x.size for x in runs]) / whole.size
    shares = weights * [x.probability for x in runs] / whole.probability
    # A checkpoint of an earlier release does not say how much its run shares.
    shared = shares * np.sqrt([x.shared_cov2 or min(most, x.cov2) for x in runs])
    whole = replace(
        whole,
        cov2=whole.cov2 + 2 * float(shared.prod()),
        shared_cov2=float(shared.sum()) ** 2,
        inverse_ess=max(whole.inverse_ess, min(run.inverse_ess, more.inverse_ess)),
    )
    if (larger := max(runs, key=lambda x: x.size)).cov2 < whole.cov2:
        return larger
    if run.exact_interval or more.exact_interval:  # It may allow for what lies beyond the reach of both.
        whole = replace(whole, exact_interval=(float(weights @ lower), float(weights @ upper)))
    return whole


def extend(run: Run | None, more: Run, keep: int, rng: np.random.Generator) -> Run:
    """Pool a further run into a chain's, and keep at most ``keep`` of their failed particles."""
    if run is not None:
        # A short run that the budget cut off does not undo a finished one.
        stop = run.stop or ("" if more.stop == "budget" and more.size <= run.size else more.stop)
        more = replace(joined(run, more), stop=stop)
    return replace(more, failures=more.failures and more.failures.thinned(keep, rng))
