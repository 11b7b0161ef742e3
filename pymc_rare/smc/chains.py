"""Grow Markov chains from the seeds of a level, and tune their kernel on the way."""

import numpy as np

from pymc_rare.kernels.base import Kernel
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Target


def sweeps(
    target: Target, kernel: Kernel, tails: Population, threshold: float, count: int, tune: int | None
) -> tuple[list[Population], Population, Kernel, float]:
    """Extend Markov chains by ``count`` states in all, the first chains first.

    Returns the states of each sweep, the new tails, the kernel, and the number of moves accepted.
    ``tune`` is how many sweeps the kernel has already been tuned on, or None to leave it as it is.
    """
    states: list[Population] = []
    accepted = 0.0
    while width := min(count, len(tails), target.context.room):
        trust = 0.0 if tune is None else min(1.0, np.sqrt(width / 20)) / np.sqrt(tune + len(states) + 1)
        moved, rate, kernel = kernel.step(target, tails[:width], threshold, trust)
        tails = moved if width == len(tails) else Population.join([tails[width:], moved])
        states.append(moved)
        count, accepted = count - width, accepted + rate * width
    return states, tails, kernel, accepted
