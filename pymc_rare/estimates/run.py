"""An estimate of the failure probability, with all that a method reports beside it."""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array, resample
from pymc_rare.estimates.exceedance import ExceedanceCurve
from pymc_rare.estimates.states import WeightedStates
from pymc_rare.estimates.uncertainty import binomial_interval, log_interval
from pymc_rare.problem.population import Population
from pymc_rare.tags import saved

#: How many of the largest importance weights a run keeps, to judge their tail.
LARGEST_WEIGHTS = 300
#: The last sentence of a finding that more work would mend. ``diagnose`` puts the argument to change in its place.
MORE_CALLS = "Allow more calls."


@saved("level")
@dataclass(frozen=True)
class Level:
    """One level of a method: a row of the result's group ``levels``."""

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
        """Resample down to at most this many particles."""
        if len(self.weight) <= size:
            return self
        return Failures(self.particles[resample(self.weight, size, rng)], np.full(size, 1 / size))


@saved("run")
@dataclass(frozen=True)
class Run:
    """An estimate of the failure probability."""

    probability: float
    cov2: float  #: The squared coefficient of variation.
    inverse_ess: float  #: One over the effective number of lineages.
    bound: float  #: An upper confidence limit of the probability, used if no failure was reached, or only by luck.
    size: float  #: The effort that was planned, by which runs are weighted.
    roots: int = 0  #: The number of root labels in use, by which pooling offsets the next run's.
    independent: bool = False  #: Whether the estimate is a plain mean over ``size`` independent roots.
    binomial: bool = False  #: Whether, further, each root counts 0 or 1.
    stop: str = ""  #: Why it ended early, if it did.
    notes: tuple[str, ...] = ()
    levels: tuple[Level, ...] = ()
    curve: ExceedanceCurve | None = None
    failures: Failures | None = None
    state_sample: WeightedStates | None = None
    largest_weights: Array | None = None  #: The largest importance weights, rising.
    exact_interval: tuple[float, float] | None = None  #: The interval, if the method has its own.
    #: An upper limit of the probability of a splitting run's last level. It bounds that of failure only if the levels
    #: lost no way of failing, and a run that stalls has often lost them all.
    depth: float = 1.0
    #: The part of ``cov2`` that another run of the same call would repeat, such as the error of the user's draws.
    shared_cov2: float = 0.0

    @property
    def calls(self) -> int:
        """Those of its levels."""
        return sum(level.calls for level in self.levels)

    @property
    def cov(self) -> float:
        """The coefficient of variation."""
        return float(np.sqrt(self.cov2)) if self.probability > 0 else np.inf

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval: the method's own, the binomial one, or Student's on the log scale."""
        if self.exact_interval is not None:
            return self.exact_interval
        if self.binomial:
            return binomial_interval(round(self.probability * self.size), self.size)
        if self.probability == 0:
            return 0.0, self.bound
        lower, upper = log_interval(self.probability, self.cov2, self.inverse_ess)
        # Failures beyond a plateau were met by luck, so their number sets no upper limit.
        return float(lower), max(float(upper), self.bound if self.stop == "plateau" else 0.0)


#: Stands for work that has given no estimate.
NO_ESTIMATE = Run(probability=0.0, cov2=0.0, inverse_ess=0.0, bound=1.0, size=0, stop="budget")
