"""What splitting keeps of its levels: all of the one being sampled, and a summary of those before."""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.estimates.states import Witnesses
from pymc_rare.problem.population import Population
from pymc_rare.tags import saved

#: The exceedance curve keeps at most as many particles as this many levels have, and at least this many.
CURVE_LEVELS, CURVE_PARTICLES = 10, 20_000


@saved("dropped_particles")
@dataclass(frozen=True)
class Dropped:
    """Particles that did not pass a threshold, and the probability that each stands for."""

    margin: Array
    root: Array
    unit: float = 0.0

    def halved(self) -> "Dropped":
        """Keep every second one in order of margin, which keeps the quantiles."""
        rows = np.argsort(self.margin)[::2]
        return Dropped(self.margin[rows], self.root[rows], self.unit * len(self.root) / len(rows))


def at_most(levels: tuple[Dropped, ...], most: int) -> tuple[Dropped, ...]:
    """Thin the fullest levels, so that memory does not grow with their number."""
    kept = list(levels)
    while sum(counts := [len(level.root) for level in kept]) > most and max(counts) > 1:
        fullest = len(counts) - 1 - int(np.argmax(counts[::-1]))  # The first levels have the narrowest bands to lose.
        kept[fullest] = kept[fullest].halved()
    return tuple(kept)


@saved("open_level")
@dataclass(frozen=True)
class OpenLevel:
    """A level that is being sampled."""

    goal: float  #: The next threshold.
    passed: Population
    dropped: Dropped
    tails: Population | None  #: Where the Markov chains stand; None where particles are drawn afresh.
    count: int
    planned: int
    first_call: int
    seen: Witnesses | None  #: Some of the dropped particles, with their discrete states.
    moves: int = 0
    accepted: float = 0.0
    unit: float = 0.0  #: What a particle stands for, if that is fixed beforehand.
