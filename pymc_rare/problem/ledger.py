"""The count of one chain's limit-state calls, and its cache of black-box results."""

from dataclasses import dataclass, field

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.tags import saved

#: Cache hits are free, but the budget counts at least one call per this many particles. Otherwise a search that only
#: revisits cached states would never end.
HITS_PER_CALL = 5


@saved("ledger")
@dataclass
class Ledger:
    """What a chain has spent."""

    limit: int = 0  #: What ``spent`` may reach in the present task.
    calls: int = 0
    visits: int = 0  #: Particles evaluated, cache hits included.
    cache: dict[bytes, Array] = field(default_factory=dict)  #: Results of black boxes.
    probe: tuple[Array, Array] | None = None  #: Two recent particles and their margins; see ``remember``.
    probe_results: Array | None = None  #: What the black boxes gave for those.
    posterior: Array | None = None  #: Some draws of the informed columns given the data alone.

    @property
    def spent(self) -> int:
        """What counts against the limit: the calls, or a share of the particles if most came from the cache."""
        return max(self.calls, self.visits // HITS_PER_CALL)

    def remember(self, u: Array, margin: Array, kept: Array, costly: bool) -> None:
        """Keep two particles and their margins, so that a resumed checkpoint can detect a changed simulator.

        One has the batch's lowest margin. The other is the first with a higher one or, if a costly simulator gave only
        two distinct margins, the nearest such particle.
        """
        rows, highest = np.array([(margin > margin.min()).argmax(), margin.argmin()]), margin == margin.max()
        if highest.all() and self.probe is not None:
            return
        if costly and (highest | (margin == margin[rows[1]])).all():
            rows[0] = np.where(highest, ((u - u[rows[1]]) ** 2).sum(axis=1), np.inf).argmin()
        self.probe, self.probe_results = (u[rows], margin[rows]), kept[rows]

    def charge(self, visits: int, calls: int) -> None:
        """Record that this many particles were evaluated, in this many calls."""
        self.visits += visits
        self.calls += calls
