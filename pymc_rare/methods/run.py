"""The outcome of a task, and how independent outcomes are pooled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_rare.arrays import Array, resample
from pymc_rare.methods.curve import Curve
from pymc_rare.methods.uncertainty import binomial_interval, from_concentration, log_interval
from pymc_rare.methods.witnesses import Witnesses
from pymc_rare.population import Population
from pymc_rare.tags import saved

#: How many of the largest importance weights a run keeps, to judge their tail.
LARGEST_WEIGHTS = 300


@saved("level")
@dataclass(frozen=True)
class Level:
    """One level of a method."""

    threshold: float
    conditional_probability: float
    acceptance: float
    particles: int
    calls: int


@saved("failures")
@dataclass(frozen=True)
class Failures:
    """Weighted failed particles, in the problem's own coordinates."""

    particles: Population
    weight: Array  #: Sums to one.

    def thinned(self, size: int, rng: np.random.Generator) -> "Failures":
        if len(self.weight) <= size:
            return self
        return Failures(self.particles[resample(self.weight, size, rng)], np.full(size, 1 / size))


@saved("run")
@dataclass(frozen=True)
class Run:
    """An estimate of the failure probability."""

    probability: float
    variance: float  #: The squared coefficient of variation.
    concentration: float  #: One over the effective number of lineages.
    bound: float  #: What the probability is probably below, if no failure was reached.
    size: float  #: The effort that was planned, by which runs are weighted.
    roots: int = 0  #: How many labels its lineages use.
    independent: bool = False  #: Whether the estimate is a plain mean over ``size`` independent roots.
    binomial: bool = False  #: Whether, further, each root counts 0 or 1.
    stop: str = ""  #: Why it ended early, if it did.
    notes: tuple[str, ...] = ()
    levels: tuple[Level, ...] = ()
    curve: Curve | None = None
    failures: Failures | None = None
    witnesses: Witnesses | None = None
    largest: Array | None = None  #: The largest importance weights, rising.
    exact: tuple[float, float] | None = None  #: The interval, if the method has its own.

    @property
    def cov(self) -> float:
        return float(np.sqrt(self.variance)) if self.probability > 0 else np.inf

    @property
    def interval(self) -> tuple[float, float]:
        if self.exact is not None:
            return self.exact
        if self.binomial:
            return binomial_interval(round(self.probability * self.size), self.size)
        if self.probability == 0:
            return 0.0, self.bound
        lower, upper = log_interval(self.probability, self.variance, self.concentration)
        return float(lower), float(upper)


def pool(runs: Sequence[Run]) -> Run:
    """Combine independent runs, weighted by their planned size and never by what they found."""
    if len(runs) == 1:
        return runs[0]
    size = sum(run.size for run in runs)
    weights = np.array([run.size / size for run in runs])
    shares = weights * [run.probability for run in runs]
    probability = min(float(shares.sum()), 1.0)
    shares /= probability or 1.0
    concentration = float(shares**2 @ [run.concentration for run in runs])
    independent = all(run.independent for run in runs)
    variance = float(shares**2 @ [run.variance for run in runs])
    curves = [(run.curve, run.size) for run in runs if run.curve is not None]
    sizes = np.array([size for _, size in curves], dtype=float)
    largest = [run.largest for run in runs if run.largest is not None]
    firsts = np.cumsum([0, *(run.roots for run in runs)])
    seen = [
        replace(run.witnesses, weight=run.witnesses.weight * weight, root=run.witnesses.root + first)
        for run, weight, first in zip(runs, weights, firsts, strict=False)
        if run.witnesses is not None
    ]
    return Run(
        witnesses=Witnesses.join(seen) if seen else None,
        largest=np.sort(np.concatenate(largest))[-LARGEST_WEIGHTS:] if largest else None,
        probability=probability,
        variance=from_concentration(concentration, int(size)) if independent else variance,
        concentration=concentration,
        bound=max(run.bound for run in runs),
        size=size,
        roots=sum(run.roots for run in runs),
        independent=independent,
        binomial=all(run.binomial for run in runs),
        stop=next((run.stop for run in runs if run.stop), ""),
        notes=tuple(dict.fromkeys(note for run in runs for note in run.notes)),
        levels=max(runs, key=lambda run: run.size).levels,
        curve=Curve.pool([curve for curve, _ in curves], sizes / sizes.sum()) if curves else None,
    )


def extend(run: Run | None, more: Run, keep: int, rng: np.random.Generator) -> Run:
    """Pool a further run into a chain's, and keep at most ``keep`` of their failed particles."""
    if run is None:
        return replace(more, failures=more.failures and more.failures.thinned(keep, rng))
    parts = [(r.failures, r.size * r.probability, first) for r, first in ((run, 0), (more, run.roots)) if r.failures]
    failures = None
    if parts:
        particles = Population.join([replace(f.particles, root=f.particles.root + first) for f, _, first in parts])
        total = sum(mass for _, mass, _ in parts)
        failures = Failures(particles, np.concatenate([f.weight * (mass / total) for f, mass, _ in parts]))
    # A short run that the budget cut off does not undo a finished one.
    stop = run.stop or ("" if more.stop == "budget" and more.size <= run.size else more.stop)
    return replace(pool([run, more]), stop=stop, failures=failures and failures.thinned(keep, rng))
