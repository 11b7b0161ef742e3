"""The candidates of a fitted surrogate, and the batches of calls that are chosen from them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_rare.arrays import Array, resample
from pymc_rare.engine.budget import Request
from pymc_rare.engine.study import Study
from pymc_rare.problem.emulation import Emulation
from pymc_rare.problem.modes import Regions
from pymc_rare.problem.target import Context
from pymc_rare.smc.tempering import Tempering
from pymc_rare.surrogates import selection
from pymc_rare.surrogates.candidates import BAND, Candidates
from pymc_rare.surrogates.posterior import parts
from pymc_rare.surrogates.training import Training
from pymc_rare.tags import saved

#: The particles in each level of the candidates, and the far points among which exploring chooses.
LEVEL, FAR_POINTS = 1000, 1000
#: A search of the surrogate by the default method. Its failures are taken if it finds SEARCH_GAIN times the
#: probability.
SEARCH, SEARCH_GAIN = Request(draws=LEVEL, chains=1, target_cov=None, max_calls=5000), 2.5
#: Exploring also asks where failures would be if the standard deviations were this much wider, with at most so many
#: calls a batch. It goes there only if they would add this share to the estimate.
WIDENING, MOST_OPTIMISTIC, WORTH_A_LOOK = 4.0, 16, 0.1
#: It calls the deepest predicted failure while this share of them lies beyond every real call.
UNCHECKED_DEPTH = 0.02


@saved("learning_batch")
@dataclass(frozen=True)
class Batch:
    """The particles to call next."""

    u: Array
    index: Array  #: As the surrogate has it; 0 in the first design.
    is_learning: bool = False  #: Whether they lie where the probability is. Otherwise they span the model.


@dataclass(frozen=True)
class Chooser:
    """It makes no real call."""

    context: Context
    emulation: Emulation
    training: Training
    posterior: Tempering | None
    regions: Regions | None

    def candidates(self, size: int = LEVEL) -> Candidates:
        emulated, patterns = self.training.emulated(self.emulation), self.training.patterns(self.emulation)
        return Candidates.drawn(
            self.emulation, emulated, patterns, self.posterior, self.regions, size, self.context.rng
        )

    def completed(self, candidates: Candidates, searcher: Study) -> Candidates:
        """Add the predicted failures that splitting has lost, if a copy of ``searcher`` finds any."""
        emulated, search = self.training.emulated(self.emulation), searcher.afresh(SEARCH, self.context.rng)
        search.run_here(emulated.mean)
        [run] = search.chain_runs()
        if run is None or run.failures is None or run.probability <= SEARCH_GAIN * candidates.probability:
            return candidates
        u, weight = run.failures.particles.u, run.probability * run.failures.weight
        return candidates.with_failures(emulated, self.training.patterns(self.emulation), u, weight)

    def _informative(self, u: Array, mass: Array, count: int) -> Array:
        """Return the rows whose calls would tell most about all, which matter in proportion to ``mass``."""
        rows, share = selection.shortlist(mass, self.context.rng)
        uses, surrogates = self.training.inputs(self.emulation, u[rows]), self.training.surrogates
        correlations = [process.correlation(x) for box, x in uses for process in surrogates[box].processes]
        return rows[selection.most_informative(correlations, share, count)]

    def learning(self, candidates: Candidates, size: int, needs_failure: bool) -> Batch:
        """Choose among the doubtful candidates and, if ``needs_failure``, one that probably fails."""
        mass = candidates.weight * (candidates.doubt() + 1e-6 * (candidates.index < BAND))
        rows = self._informative(candidates.u, mass, size)
        if needs_failure and (likely := candidates.weight * (candidates.index < -1)).any():
            rows = np.unique(np.append(rows[: size - 1], resample(likely, 1, self.context.rng)))
        return Batch(candidates.u[rows], candidates.index[rows], is_learning=True)

    def in_mode(self, region: int, size: int) -> Batch:
        """Spread calls over a minor mode of the posterior. The surrogate has no grounds to be sure of them."""
        problem = self.context.problem
        posterior = parts(problem, self.posterior, self.regions)[region].posterior
        assert posterior is not None
        return Batch(selection.design(size, problem, posterior.whitening, self.context.rng), np.zeros(size))

    def _optimistic(self, wide: Candidates, probability: float, count: int) -> Array:
        """Choose rows that are safely beyond the band, but would hold much probability if that were too narrow."""
        mass = wide.weight * special.ndtr(-wide.index) * (WIDENING * wide.index > BAND + 1)
        return self._informative(wide.u, mass, count) if mass.sum() > WORTH_A_LOOK * probability else np.zeros(0, int)

    def exploring(self, probability: float, size: int, deeper_than: float) -> Batch:
        """Choose particles of which the surrogate is sure: up to half by optimism, and the rest far from every call.

        One is the deepest failure, if many are predicted with margins under ``deeper_than``: the region may end there.
        """
        training, rng = self.training, self.context.rng
        wide = replace(self, training=training.widened(WIDENING)).candidates(LEVEL // 2)
        chosen = self._optimistic(wide, probability, min(size // 2, MOST_OPTIMISTIC))
        if size > 1 and wide.weight @ (wide.margin < min(deeper_than, 0)) > UNCHECKED_DEPTH * wide.probability:
            chosen = np.append(chosen, wide.margin.argmin())
        whitening = self.posterior.whitening if self.posterior else None
        depth = probability or 10 ** -rng.uniform(3, 15)
        u = selection.far_points(max(FAR_POINTS, 4 * size), depth, self.context.problem, whitening, rng)
        index = training.indices(self.emulation, u)
        if (index > 0).sum() >= 2 * size:
            u, index = u[index > 0], index[index > 0]
        uses = [
            (training.surrogates[box].input_map, x, training.known[box].x)
            for box, x in training.inputs(self.emulation, u)
        ]
        points, known = ([standard(own[i]) for standard, *own in uses] for i in (0, 1))
        rows = selection.farthest(points, known, size - len(chosen))
        return Batch(np.concatenate([wide.u[chosen], u[rows]]), np.append(WIDENING * wide.index[chosen], index[rows]))
