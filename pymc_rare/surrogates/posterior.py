"""The posterior that active learning works in, with the small separate modes that tempering would lose."""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.problem.base import Problem
from pymc_rare.problem.modes import Regions
from pymc_rare.problem.whitening import Whitening
from pymc_rare.smc.tempering import Tempering

#: A mode needs real calls if it could hold this share of the estimate.
NOTABLE_MODE = 0.01


@dataclass(frozen=True)
class Part:
    """A region of the posterior, or the whole of a model."""

    problem: Problem
    posterior: Tempering | None
    chance: float


def parts(problem: Problem, main: Tempering | None, regions: Regions | None) -> list[Part]:
    """Return the main region, whose particles are given, and then each minor mode."""
    if regions is None:
        return [Part(problem, main, 1.0)]
    posteriors = [main, *(_particles(problem, mode.draws) for mode in regions.minor)]
    return [Part(problem.within(regions, i), own, regions.chances[i]) for i, own in enumerate(posteriors)]


def _particles(problem: Problem, draws: Array) -> Tempering:
    size, u = len(draws), problem.joined(draws, np.zeros(len(problem.noise)))
    whitening = Whitening.fit(problem.informed, draws, np.full(size, 1 / size), size / 2)
    return Tempering(size=size, power=1.0, v=whitening.whiten(u), root=np.arange(size), whitening=whitening, done=True)


def uncalled(regions: Regions | None, called: Array | None, probability: float) -> list[int]:
    """Return the regions of the minor modes that could matter, but hold none of the calls' informed columns."""
    if regions is None:
        return []
    return [
        i
        for i, mode in enumerate(regions.minor, 1)
        if regions.chances[i] > NOTABLE_MODE * probability and (called is None or not mode.reaches(called).any())
    ]
