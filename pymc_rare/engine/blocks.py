"""Bound the memory of a large estimate, by running it as independent blocks."""

from dataclasses import dataclass, replace
from typing import Self

from pymc_rare.engine.task import Mover, Sized, Task
from pymc_rare.estimates.pooling import extend
from pymc_rare.estimates.run import Run
from pymc_rare.problem.target import Context
from pymc_rare.tags import saved

#: The most numbers that a block of particles holds, when a method is free to choose its size.
BLOCK_NUMBERS = 10_000_000
BLOCK_PARTICLES = 200_000


def block_size(dim: int) -> int:
    return int(min(BLOCK_PARTICLES, max(100, BLOCK_NUMBERS // dim)))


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
