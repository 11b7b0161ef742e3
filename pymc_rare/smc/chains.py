"""Grow Markov chains from the seeds of a level, and tune their kernel on the way."""

from dataclasses import dataclass

import numpy as np

from pymc_rare.kernels.base import Kernel
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Target


@dataclass(frozen=True)
class GrownChains:
    """The new states of some Markov chains."""

    states: list[Population]  #: A population for each sweep over the chains.
    ends: Population  #: Where each chain now stands.
    kernel: Kernel  #: As tuned by the last sweep.
    accepted: float  #: The number of moves that were accepted.

    @property
    def moves(self) -> int:
        return sum(map(len, self.states))


def extend_chains(
    target: Target, kernel: Kernel, ends: Population, threshold: float, count: int, tuned_sweeps: int | None
) -> GrownChains:
    """Add ``count`` states in all to the chains that stand at ``ends``, as far as the budget goes.

    Each sweep moves all chains at once. After sweep i the kernel adapts with the gain 1 / √i (Papaioannou et al.,
    2015), or less if under 20 chains moved. ``tuned_sweeps`` is how many have gone before, or None for no tuning.
    """
    states: list[Population] = []
    accepted = 0.0
    while width := min(count, len(ends), target.context.room):
        gain = 0.0 if tuned_sweeps is None else min(1.0, np.sqrt(width / 20)) / np.sqrt(tuned_sweeps + len(states) + 1)
        moved, rate, kernel = kernel.step(target, ends[:width], threshold, gain)
        ends = moved if width == len(ends) else Population.join([ends[width:], moved])
        states.append(moved)
        count, accepted = count - width, accepted + rate * width
    return GrownChains(states, ends, kernel, accepted)
