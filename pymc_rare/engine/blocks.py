"""Bound the memory of a large estimate, by running it as independent blocks."""

from dataclasses import dataclass, replace
from typing import Self

from pymc_rare.engine.task import Estimator, Task, TunedKernel
from pymc_rare.estimates.run import Run
from pymc_rare.problem.target import Context
from pymc_rare.tags import saved

#: The most numbers that a block of particles holds, when a method is free to choose its size.
BLOCK_NUMBERS = 10_000_000
BLOCK_PARTICLES = 200_000


def block_size(dim: int) -> int:
    """Return how many particles of this dimension make a block."""
    return int(min(BLOCK_PARTICLES, max(100, BLOCK_NUMBERS // dim)))


@saved("blocks")
@dataclass(frozen=True, kw_only=True)
class Blocks(Task):
    """Runs a task in independent blocks, so that memory is bounded whatever the total."""

    template: Estimator
    sizes: tuple[int, ...]  #: Of the blocks still to start.
    keep: int  #: The most failed particles to hold on to.
    current: Estimator | None = None
    run: Run | None = None
    last_kernel: TunedKernel | None = None

    @classmethod
    def of(cls, template: Estimator, most: int, keep: int) -> Task:
        """Split a task into blocks of at most ``most`` particles, unless it is that small already."""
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
        run = current.added_to(self.run, self.keep, context.rng)
        if run is not None and sizes and not context.room:
            run = replace(run, stop="budget")
        return replace(
            self,
            sizes=sizes,
            current=None,
            run=run,
            last_kernel=current.tuned_kernel() or self.last_kernel,
            done=not (sizes and context.room),
        )

    @property
    def has_estimate(self) -> bool:
        return self.run is not None

    def tuned_kernel(self) -> TunedKernel | None:
        return self.last_kernel

    def outcome(self) -> Run | None:
        return self.run or (self.current.outcome() if self.current else None)

    def status(self) -> tuple[str, float]:
        return self.current.status() if self.current else ("block", self.run.probability if self.run else 1.0)
