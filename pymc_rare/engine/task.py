"""Work as a sequence of stages over explicit state.

A task is a frozen dataclass of numbers, arrays and other such dataclasses. A stage returns the next state and
leaves the old one whole, so progress, budgets, interrupts and checkpoints need no help from any method.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_rare.estimates.pooling import extend
from pymc_rare.estimates.run import Run
from pymc_rare.kernels.base import Kernel
from pymc_rare.problem.target import Context
from pymc_rare.problem.whitening import Whitening

#: A tuned kernel, with the whitening that it works in.
TunedKernel = tuple[Kernel, Whitening | None]


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    """A piece of work. The driver calls ``advance`` until ``done`` is true."""

    done: bool = False

    @abstractmethod
    def advance(self, context: Context) -> Self:
        """Run one stage."""

    def outcome(self) -> Run | None:
        """Return the estimate as it stands, for a task that makes one."""
        return None

    def added_to(self, run: Run | None, keep: int, rng: np.random.Generator) -> Run | None:
        """Return a chain's estimate with this task's pooled into it, and at most ``keep`` failed particles."""
        more = self.outcome()
        return run if more is None else extend(run, more, keep, rng)

    @property
    def has_estimate(self) -> bool:
        """Whether ``outcome`` rests on finished work only."""
        return self.done

    def tuned_kernel(self) -> TunedKernel | None:
        """Return a kernel that is tuned to move this task's failures, if it has one."""
        return None

    def status(self) -> tuple[str, float]:
        """Say what is going on, and the probability that has been reached."""
        return "", 1.0


@dataclass(frozen=True, kw_only=True)
class Estimator(Task):
    """A task that estimates the probability with a given number of particles."""

    size: int
