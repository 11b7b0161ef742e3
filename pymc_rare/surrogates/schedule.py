"""How active learning shares its calls among learning, exploring and correcting."""

from dataclasses import dataclass

import numpy as np

from pymc_rare.surrogates.correction import Correction
from pymc_rare.tags import saved

#: Batches are multiples of this, so that the result is the same on up to this many cores.
BATCH = 4
#: A batch adds about this share to the calls so far.
GROWTH = 0.1
#: Learning takes up to this share of the budget, and no more than MOST_LEARNING calls. It takes all if fewer than
#: FEWEST_CORRECTIONS would be left.
LEARNING_SHARE, MOST_LEARNING, FEWEST_CORRECTIONS = 0.65, 500, 40
#: Exploring takes the first share of the calls while learning goes on. If that ends early, it takes the second share of
#: the budget, and at least FEWEST_EXPLORING calls.
EXPLORING_SHARES, FEWEST_EXPLORING = (0.1, 0.25), 40
#: No call is spent to bring the surrogate's cov under this.
FINEST = 0.003
#: Sampling is no alternative with fewer calls than this.
FEWEST_SAMPLING = 500


@saved("learning_plan")
@dataclass(frozen=True)
class Plan:
    """All counts are of particles."""

    budget: int
    target: float | None  #: The cov at which to stop.
    workers: int
    #: The cov that sampling would reach at one call, if the run gives way to sampling where that is better.
    sampling: float | None = None

    @property
    def narrow(self) -> float:
        """The cov of a band that needs no more learning."""
        return max(FINEST, (self.target or 0) / 2)

    @property
    def learning(self) -> int:
        """The calls after which learning ends."""
        calls = min(int(LEARNING_SHARE * self.budget), MOST_LEARNING)
        return calls if self.budget - calls >= FEWEST_CORRECTIONS else self.budget

    def _filled(self, wanted: float) -> int:
        """Round a batch up to one that keeps all workers busy, unless that would leave too few rounds to learn in."""
        unit = max(BATCH, min(self.workers, self.budget // 4))
        return unit * max(1, int(np.ceil(wanted / unit)))

    def design(self, wanted: int, used: int) -> int:
        left = self.budget - used
        return min(self._filled(wanted), max(int(0.8 * left), min(left, 2)))

    def next_batch(self, used: int, explored: int, is_learned: bool, may_fail: bool) -> tuple[str, int]:
        """Return "learn", "explore" or "correct", with the number of calls."""
        size, left = self._filled(GROWTH * used - BATCH / 2), self.budget - used
        if not is_learned and used < self.learning:
            is_due = (
                not may_fail or explored + size / 2 <= EXPLORING_SHARES[0] * used and used + 2 * size < self.learning
            )
            return "explore" if is_due else "learn", min(size, self.learning - used)
        quota = max(FEWEST_EXPLORING, EXPLORING_SHARES[1] * self.budget)
        room = left - (FEWEST_CORRECTIONS if self.learning < self.budget else 0)
        if (is_learned or not may_fail) and explored < quota and room > 0:
            return "explore", min(self._filled(min(max(size, explored / 2), quota - explored)), room)
        return "correct", left if left >= FEWEST_CORRECTIONS and not (is_learned and self.target) else 0

    def correcting_batch(self, planned: int) -> int:
        return self._filled(max(planned / 10, FEWEST_CORRECTIONS / 2))

    def is_corrected(self, correction: Correction) -> bool:
        """Tell whether the correction has ended, is good enough, or will do worse than sampling."""
        called, left = correction.called, len(correction.u) - correction.called
        if not left or called < FEWEST_CORRECTIONS:
            return not left
        cov = correction.factor()[1].mean() / 2
        return cov <= max(FINEST, 0.8 * (self.target or 0)) or self.loses_to_sampling(
            cov * np.sqrt(called / (called + left)), left
        )

    def loses_to_sampling(self, cov: float, left: int) -> bool:
        return self.sampling is not None and left >= FEWEST_SAMPLING and cov > self.sampling / np.sqrt(left)
