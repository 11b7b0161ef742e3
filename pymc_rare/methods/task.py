"""Work as a sequence of stages over explicit state.

A task is a frozen dataclass of numbers, arrays and other such dataclasses. A stage returns the next state and
leaves the old one whole, so progress, budgets, interrupts and checkpoints need no help from any method.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

from pymc_rare.kernels.base import Kernel
from pymc_rare.methods.run import Run, extend
from pymc_rare.tags import saved
from pymc_rare.target import Context, Frame

#: The most numbers that a block of particles holds, when a method is free to choose its size.
BLOCK_NUMBERS = 10_000_000
BLOCK_PARTICLES = 200_000

#: A tuned kernel, with the frame that it works in.
Mover = tuple[Kernel, Frame | None]


def block_size(dim: int) -> int:
    return int(min(BLOCK_PARTICLES, max(100, BLOCK_NUMBERS // dim)))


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


@saved("blocks")
@dataclass(frozen=True, kw_only=True)
class Blocks(Task):
    """Runs a task in independent blocks, so that memory is bounded whatever the total."""

    template: Sized
    sizes: tuple[int, ...]  #: Of the blocks still to start.
    keep: int
    current: Sized | None = None
    run: Run | None = None
    last_mover: Mover | None = None

    @classmethod
    def of(cls, template: Sized, most: int, keep: int) -> Task:
        if template.size <= most:
            return template
        count = -(-template.size // most)
        sizes = tuple((template.size + i) // count for i in range(count))
        return cls(template=template, sizes=sizes, keep=keep)

    def advance(self, context: Context) -> Self:
        sizes = self.sizes if self.current else self.sizes[1:]
        current = (self.current or replace(self.template, size=self.sizes[0])).advance(context)
        if not current.done:
            return replace(self, sizes=sizes, current=current)
        more = current.outcome()
        run = self.run if more is None else extend(self.run, more, self.keep, context.rng)
        if run is not None and sizes and not context.room:
            run = replace(run, stop="budget")
        return replace(
            self,
            sizes=sizes,
            current=None,
            run=run,
            last_mover=current.mover() or self.last_mover,
            done=not (sizes and context.room),
        )

    @property
    def has_estimate(self) -> bool:
        return self.run is not None

    def mover(self) -> Mover | None:
        return self.last_mover

    def outcome(self) -> Run | None:
        return self.run or (self.current.outcome() if self.current else None)

    def status(self) -> tuple[str, float]:
        return self.current.status() if self.current else ("block", self.run.probability if self.run else 1.0)
