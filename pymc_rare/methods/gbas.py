"""The Gamma Bernoulli approximation scheme (Huber, 2017): a relative error of at most ε with probability 1 - δ.

Draw until k have failed, and give each draw an exponential waiting time. The total time R is then gamma with
shape k and rate p, whatever p is, so (k - 1) / R has a relative error of known law. Drawing in batches
changes nothing, since draws after the k-th failure are ignored. Chains divide k among them, and their times are added.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array
from pymc_rare.checks import check_fraction
from pymc_rare.engine.method import Method, Setup
from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Task
from pymc_rare.estimates.pooling import extend
from pymc_rare.estimates.run import MORE_CALLS, Run
from pymc_rare.estimates.uncertainty import LEVEL
from pymc_rare.estimates.weighted import weighted_estimate
from pymc_rare.problem.base import Problem, require_no_data
from pymc_rare.problem.target import Context, Target
from pymc_rare.tags import saved


def failures_needed(epsilon: float, delta: float) -> int:
    """Return the smallest k for which the relative error exceeds epsilon with probability at most delta."""

    def holds(k: int) -> bool:
        return special.gammainc(k, (k - 1) / (1 + epsilon)) + special.gammaincc(k, (k - 1) / (1 - epsilon)) <= delta

    low, high = 1, 2
    while not holds(high):
        low, high = high, 2 * high
    while high - low > 1:
        low, high = (low, middle) if holds(middle := (low + high) // 2) else (middle, high)
    return high


def gamma_estimate(failures: int, time: Array | float) -> tuple[Array, Array, Array]:
    """Return the estimate and the ends of its exact interval, from the waiting time for so many failures."""
    lower, upper = special.gammaincinv(failures, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
    return np.minimum((failures - 1) / time, 1), np.minimum(lower / time, 1), np.minimum(upper / time, 1)


@saved("inverse_sampling")
@dataclass(frozen=True, kw_only=True)
class InverseSampling(Task):
    """Draw until ``wanted`` draws have failed. A stage is one batch."""

    wanted: int
    keep: int
    batch: int
    found: int = 0
    trials: int = 0
    time: float = 0.0  #: Set once the wanted failures have come.
    run: Run | None = None

    def status(self) -> tuple[str, float]:
        return f"{self.found} of {self.wanted}", self.run.probability if self.run else np.nan

    def advance(self, context: Context) -> Self:
        lack, first_call = self.wanted - self.found, context.ledger.calls
        if not lack or not context.room:
            return replace(self, done=True)
        # Stay short of the likely end, since calls beyond it are wasted.
        size = max(lack, min(int(0.7 * lack * self.trials / (self.found + 1)), 2 * self.trials))
        size = min(size, context.room, self.batch)
        particles = Target(context).evaluate(context.rng.standard_normal((size, context.problem.dim)), np.arange(size))
        hits = np.flatnonzero(particles.margin <= 0)
        run = extend(
            self.run,
            weighted_estimate(context.problem, particles, None, context.ledger.calls - first_call),
            self.keep,
            context.rng,
        )
        if len(hits) < lack:
            return replace(self, found=self.found + len(hits), trials=self.trials + size, run=run)
        time = float(context.rng.gamma(self.trials + hits[lack - 1] + 1))
        return replace(self, found=self.wanted, time=time, run=run, done=True)

    def outcome(self) -> Run | None:
        return self.run


@saved("gbas_study")
@dataclass(kw_only=True)
class GBASStudy(Study):
    """One round, in which the chains share out the ``failures`` that the guarantee needs."""

    failures: int
    waiting_times: tuple[tuple[int, float], ...] = ()  #: Each chain's failures and time, once all have come.

    independent_chains = True
    improves_with_calls = False

    def start_round(self, problem: Problem, size: int) -> bool:
        require_no_data(problem, "GBAS")
        for i, chain in enumerate(self.chains):
            task = InverseSampling(
                wanted=(self.failures + i) // len(self.chains),
                keep=self.request.draws,
                batch=self.batch(problem),
            )
            self.assign(chain, task, self.left, 1 / len(self.chains))
        return True

    def plan(self, problem: Problem) -> bool:
        tasks = [chain.task for chain in self.chains if isinstance(chain.task, InverseSampling)]
        if tasks and all(task.found == task.wanted for task in tasks):
            self.waiting_times = tuple((task.wanted, task.time) for task in tasks)
        return super().plan(problem)

    def next_size(self, problem: Problem) -> int:
        return 0

    def estimate(self) -> Run | None:
        run = super().estimate()
        if run is None or self.waiting_times:
            return run and _guaranteed(run, self.failures, sum(time for _, time in self.waiting_times))
        note = (
            f"The (epsilon, delta) guarantee was not reached: it takes {self.failures:,} failures, and "
            f"{round(run.probability * run.size):,} came. The estimate and its interval are those of crude Monte "
            f"Carlo. {MORE_CALLS}"
        )
        return replace(run, stop="budget", notes=(*run.notes, note))

    def chain_runs(self) -> list[Run | None]:
        runs = super().chain_runs()
        return [
            run and _guaranteed(run, *waited) for run, waited in zip(runs, self.waiting_times, strict=False)
        ] or runs


def _guaranteed(run: Run, failures: int, time: float) -> Run:
    """Replace a crude estimate by (k - 1) / R, whose cov² is 1 / (k - 2)."""
    if failures < 2:
        return run
    probability, lower, upper = map(float, gamma_estimate(failures, time))
    return replace(run, probability=probability, cov2=1 / max(failures - 2, 1), exact_interval=(lower, upper))


@dataclass(frozen=True)
class GBAS(Method):
    """Crude Monte Carlo that stops when its relative error is at most ``epsilon`` with probability ``1 - delta``.

    It takes about k / p calls, with k = 1,537 for the defaults, so it suits probabilities above about 1e-5.

    Examples
    --------
    >>> with pm.Model():
    ...     load = pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(load > 14, method=pmr.GBAS(epsilon=0.1, delta=0.05), random_seed=1)
    >>> print(f"{pmr.estimate(idata).probability:.0e}")
    2e-02
    """

    epsilon: float = 0.05
    delta: float = 0.05

    _name, _takes_step, _takes_fixed_draws = "gbas", False, False

    def __post_init__(self) -> None:
        check_fraction("epsilon", self.epsilon)
        check_fraction("delta", self.delta)

    def _study(self, setup: Setup) -> Study:
        return setup.study(GBASStudy, failures=failures_needed(float(self.epsilon), float(self.delta)))
