"""What splitting keeps of its levels: the one being sampled, and enough of the rest for the exceedance curve."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.estimates.run import Level
from pymc_rare.estimates.states import WeightedStates
from pymc_rare.problem.population import Population
from pymc_rare.tags import saved

#: The exceedance curve keeps at most as many particles as this many levels have, and at least this many.
CURVE_LEVELS, CURVE_PARTICLES = 10, 20_000


@saved("dropped_particles")
@dataclass(frozen=True)
class DroppedParticles:
    """Particles that did not pass a threshold, and the probability that each stands for."""

    margin: Array
    root: Array
    unit: float = 0.0

    def halved(self) -> "DroppedParticles":
        """Keep every second one in order of margin, which keeps the quantiles."""
        rows = np.argsort(self.margin)[::2]
        return DroppedParticles(self.margin[rows], self.root[rows], self.unit * len(self.root) / len(rows))


def thinned(levels: tuple[DroppedParticles, ...], most: int) -> tuple[DroppedParticles, ...]:
    """Halve the fullest levels until they hold at most this many in all, so that memory stays bounded."""
    kept, counts = list(levels), np.array([len(level.root) for level in levels])
    while counts.sum() > most and counts.max() > 1:
        fullest = len(counts) - 1 - int(counts[::-1].argmax())  # Among equally full levels, thin the latest.
        kept[fullest] = kept[fullest].halved()
        counts[fullest] = len(kept[fullest].root)
    return tuple(kept)


def split_at(batches: list[Population], threshold: float) -> tuple[Population, DroppedParticles]:
    """Separate the particles that pass a threshold from those that do not."""
    passing = [batch.score <= threshold for batch in batches]
    passed = [batch[rows] for batch, rows in zip(batches, passing, strict=True) if rows.any()]
    out = ~np.concatenate(passing)
    margin, root = (np.concatenate([getattr(batch, name) for batch in batches])[out] for name in ("margin", "root"))
    return Population.join(passed or [batches[0][np.zeros(0, int)]]), DroppedParticles(margin, root.astype(np.int32))


@saved("open_level")
@dataclass(frozen=True)
class OpenLevel:
    """A level that is being sampled. Its threshold is settled, but more particles may join it."""

    next_threshold: float
    passed: Population
    dropped: DroppedParticles
    chain_ends: Population | None  #: Where the Markov chains stand; None where particles are drawn afresh.
    count: int  #: Its particles so far...
    planned: int  #: ...and when it was opened.
    first_call: int  #: The chain's count of calls when the level was opened.
    dropped_states: WeightedStates | None  #: Some of the dropped particles, with their discrete states.
    moves: int = 0
    accepted: float = 0.0
    unit: float = 0.0  #: The probability that each particle stands for, if fixed beforehand; otherwise 0.

    def with_more(self, batches: list[Population]) -> Self:
        """Return the level with these particles added."""
        passed, more = split_at(batches, self.next_threshold)
        dropped = DroppedParticles(np.append(self.dropped.margin, more.margin), np.append(self.dropped.root, more.root))
        count = self.count + sum(map(len, batches))
        return replace(self, passed=Population.join([self.passed, passed]), dropped=dropped, count=count)

    def summary(self, calls: int) -> Level:
        """Return the level's row in the result, given the chain's calls so far."""
        acceptance = self.accepted / self.moves if self.moves else np.nan
        share = len(self.passed) / max(self.count, 1)
        return Level(self.next_threshold, share, acceptance, self.count, calls - self.first_call)
