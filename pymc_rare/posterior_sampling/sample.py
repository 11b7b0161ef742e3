"""A weighted sample of a posterior: draws from the posterior itself, and from windows tilted towards failure."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from pymc_rare.arrays import Array
from pymc_rare.posterior_sampling.conditional_scores import ConditionalScores
from pymc_rare.posterior_sampling.hamiltonian import Hamiltonian
from pymc_rare.posterior_sampling.mbar import Reweighting
from pymc_rare.posterior_sampling.tilts import Quantiles, Tilt
from pymc_rare.tags import saved

#: Neighbouring draws are correlated, so they share a root. There are this many roots.
ROOTS = 64
#: The error is also computed with this many neighbouring roots joined, which shows a slower drift of the chains.
JOINED_ROOTS = 4

THINNED = (
    "The calls sufficed for only {:,} of the {:,} draws in posterior=. If a few of the others fail far more readily, "
    "the estimate is too low. Raise max_calls to four times the number of draws or more."
)


@saved("posterior_sample")
@dataclass(frozen=True)
class PosteriorSample:
    """The informed columns of some draws, a row each."""

    x: Array
    root: Array
    window: Array  #: 0 for the posterior itself, and otherwise one more than the position of its tilt.
    tilts: tuple[Tilt, ...] = ()
    conditional: ConditionalScores | None = None
    scores: Array | None = None  #: The values of those.
    kernels: tuple[Hamiltonian, ...] = ()  #: As last tuned in each window.
    evaluations: int = 0  #: Of the likelihood, since the warm-up.
    notes: tuple[str, ...] = ()
    is_from_given_draws: bool = False  #: Whether it holds the user's draws, as that of another run would too.
    is_fixed: bool = False  #: Whether those are all that there can be.

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def reweighting(self) -> Reweighting:
        log_tilt = [tilt(self.scores) for tilt in self.tilts if self.scores is not None]
        return Reweighting.of(np.column_stack([np.zeros(len(self)), *log_tilt]), self.window)

    @property
    def weight(self) -> Array:
        """What each draw counts towards the posterior. The weights sum to one."""
        return self.reweighting.weight

    def quantiles(self, scores: Array) -> list[Quantiles]:
        """Return the quantiles of some of the conditional scores."""
        assert self.scores is not None
        return [Quantiles(self.scores[:, k], self.weight) for k in scores]

    def thinned(self, size: int) -> "PosteriorSample":
        """Keep at most this many draws of a sample that has no scores yet."""
        if size >= len(self):
            return self
        rows, notes = np.linspace(0, len(self) - 1, size).astype(int), self.notes
        if self.is_fixed:  # No chain can find again what is dropped here.
            notes += (THINNED.format(size, len(self)),)
        return replace(self, x=self.x[rows], root=self.root[rows], window=self.window[rows], notes=notes)

    def with_scores(self, conditional: ConditionalScores, scores: Array) -> "PosteriorSample":
        if self.conditional is None or self.scores is None:
            return replace(self, conditional=conditional, scores=scores)
        return replace(self, conditional=self.conditional.joined(conditional), scores=np.hstack([self.scores, scores]))

    def cov2(self, share: Array) -> float:
        """Return the cov² of a posterior mean, given each draw's share of it."""
        influence, root = self.reweighting.influence(share), np.unique(self.root, return_inverse=True)[1]
        # A sample grows until its error looks small, which favours low estimates. The greater of two offsets that.
        groupings = (root, root // JOINED_ROOTS) if root.max() >= 4 * JOINED_ROOTS else (root,)
        return max(_by_groups(influence, share, group) for group in groupings)

    def independent_draws(self, value: Array) -> float:
        """Return how many independent draws the untilted ones are worth, by the batch means of a value's ranks."""
        is_plain = self.window[: len(value)] == 0
        root = self.root[: len(value)][is_plain]
        ranks = stats.rankdata(value[is_plain]) - (len(root) + 1) / 2
        if not ranks.any():
            return len(np.unique(root))
        sums = np.bincount(root // JOINED_ROOTS, ranks)
        return len(root) / max(float(sums @ sums / (ranks @ ranks)), 1.0)

    def inverse_ess(self, share: Array) -> float:
        """Return one over the effective number of roots behind a posterior mean."""
        return float((np.bincount(self.root, share) ** 2).sum())

    def cov2_by_window(self, share: Array) -> Array:
        """Split ``cov2`` by the windows whose draws cause it."""
        cells = self.window * (self.root.max() + 1) + self.root
        sums = np.bincount(cells, self.reweighting.influence(share), (self.window.max() + 1) * (self.root.max() + 1))
        parts = (sums.reshape(self.window.max() + 1, -1) ** 2).sum(axis=1)
        return parts * self.cov2(share) / max(float(parts.sum()), 1e-300)


def _by_groups(influence: Array, share: Array, group: Array) -> float:
    shares = np.bincount(group, share)
    return float((np.bincount(group, influence) ** 2).sum() / max(1 - float(shares @ shares), 0.25))
