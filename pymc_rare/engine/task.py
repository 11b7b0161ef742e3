"""Work as a sequence of stages over explicit state.

A task is a frozen dataclass of numbers, arrays and other such dataclasses. A stage returns the next state and
leaves the old one whole, so progress, budgets, interrupts and checkpoints need no help from any method.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from pymc_rare.estimates.run import Run
from pymc_rare.kernels.base import Kernel
from pymc_rare.problem.target import Context
from pymc_rare.problem.whitening import Frame

#: A tuned kernel, with the frame that it works in.
Mover = tuple[Kernel, Frame | None]


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    done: bool = False

    @abstractmethod
    def advance(self, context: Context) -> Self:
        """Run one stage."""

    def outcome(self) -> Run | None:
        """Return the estimate as it stands, for a task that makes one."""
        return None

    @property
    def has_estimate(self) -> bool:
        """Whether ``outcome`` rests on finished work only."""
        return self.done

    def mover(self) -> Mover | None:
        """Return the means to move this task's failures, if it has any."""
        return None

    def status(self) -> tuple[str, float]:
        """Say what is going on, and the probability that has been reached."""
        return "", 1.0


@dataclass(frozen=True, kw_only=True)
class Sized(Task):
    """A task that estimates the probability with a given number of particles."""

    size: int
