"""How active learning shares its calls among learning, exploring and correcting."""

from dataclasses import dataclass

import numpy as np

from pymc_rare.surrogates.correction import Correction
from pymc_rare.tags import saved

#: Batches are multiples of this, so that the result is the same on up to this many cores.
BATCH = 4
#: A batch adds about this share to the calls so far.
GROWTH = 0.1
#: A band whose cov is under this has settled. Each pair of shares is for before that and after.
SETTLED = 0.06
#: The share of the budget that is kept for the correction, if that is FEWEST_CORRECTIONS or more before it has settled.
CORRECTING_SHARES, FEWEST_CORRECTIONS = (0.3, 0.15), 40
#: The share of the calls that explore while learning goes on, which ends after MOST_LEARNING calls of its own. Then
#: exploring goes on to the second share of the budget, and to at least FEWEST_EXPLORING calls.
EXPLORING_SHARES, MOST_LEARNING, FEWEST_EXPLORING = (0.15, 0.35), 450, 40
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

    def before_correction(self, is_settled: bool) -> int:
        """Return the calls that learning and exploring may take together."""
        if CORRECTING_SHARES[0] * self.budget < FEWEST_CORRECTIONS:
            return self.budget
        return self.budget - max(FEWEST_CORRECTIONS, int(CORRECTING_SHARES[is_settled] * self.budget))

    def _filled(self, wanted: float) -> int:
        """Round a batch up to one that keeps all workers busy, unless that would leave too few rounds to learn in."""
        unit = max(BATCH, min(self.workers, self.budget // 4))
        return unit * max(1, int(np.ceil(wanted / unit)))

    def design(self, wanted: int, used: int) -> int:
        left = self.budget - used
        return min(self._filled(wanted), max(int(0.8 * left), min(left, 2)))

    def next_batch(self, used: int, explored: int, cov: float, may_fail: bool, is_tested: bool) -> tuple[str, int]:
        """Return "learn", "explore" or "correct", with the number of calls.

        ``cov`` is the band's. ``is_tested`` says that the last batch explored, as the last before the correction must.
        """
        size, is_settled = self._filled(GROWTH * used - BATCH / 2), cov <= SETTLED
        room, left = self.before_correction(is_settled) - used, self.budget - used
        is_learned = cov <= self.narrow or used - explored >= MOST_LEARNING
        if room > 0 and not is_learned:
            is_due = explored + size * (1.5 - is_settled) <= EXPLORING_SHARES[is_settled] * used and room > 3 * size
            kept = min(size, self.budget // 12)  # For the last test.
            if may_fail and not is_due and room > kept:
                return "learn", min(size, room - kept)
            return "explore", min(size, room)
        quota = max(FEWEST_EXPLORING, EXPLORING_SHARES[is_settled] * self.budget)
        if room > 0 and (explored < quota or not is_tested):
            return "explore", min(self._filled(min(max(size, explored / 2), max(quota - explored, 1))), room)
        return "correct", left if left >= FEWEST_CORRECTIONS and not (cov <= self.narrow and self.target) else 0

    def correcting_batch(self, planned: int) -> int:
        return self._filled(max(planned / 10, FEWEST_CORRECTIONS / 2))

    def is_corrected(self, correction: Correction) -> bool:
        """Tell whether the correction has ended, is good enough, or will do worse than sampling."""
        called, left = correction.called, len(correction.u) - correction.called
        if not left or called < FEWEST_CORRECTIONS:
            return not left
        cov = float(correction.factor()[1].mean() / 2)
        return cov <= max(FINEST, 0.8 * (self.target or 0)) or self.loses_to_sampling(
            cov * np.sqrt(called / (called + left)), left
        )

    def loses_to_sampling(self, cov: float, left: int) -> bool:
        return self.sampling is not None and left >= FEWEST_SAMPLING and cov > self.sampling / np.sqrt(left)
