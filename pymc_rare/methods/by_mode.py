"""A method within each region of a posterior that has small separate modes.

Tempering loses a mode that holds a thousandth of the posterior, though a rare failure may come almost wholly from it.
So each region gets a whole study, on the model confined to it, and the estimates are added with the regions'
probabilities.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.parts import StudyInParts
from pymc_rare.engine.study import Study
from pymc_rare.estimates.run import MORE_CALLS, NO_ESTIMATE, Run
from pymc_rare.estimates.stratification import total
from pymc_rare.estimates.uncertainty import FEWEST_LINEAGES
from pymc_rare.problem.base import Problem
from pymc_rare.problem.modes import Regions
from pymc_rare.tags import saved

#: A mode gets no study if its whole probability is under this share of the estimate so far.
NEGLIGIBLE = 0.002

FEW_LINEAGES = (
    "The estimate for one separate mode of the posterior rests on too few independent lineages for its error bar to "
    f"be reliable. That mode may matter, so the interval may be too narrow. {MORE_CALLS}"
)


@saved("study_by_mode")
@dataclass(kw_only=True)
class StudyByMode(StudyInParts):
    """Its parts are copies of ``template``, the main region's first and then the minor modes' by their mass."""

    template: Study
    regions: Regions

    carries_modes = True

    def view(self, problem: Problem) -> Problem:
        return problem.within(self.regions, len(self.parts) - 1) if self.parts else problem

    @property
    def enumerated(self) -> Array:
        return self.parts[0].enumerated if self.parts else super().enumerated

    @property
    def posteriors(self) -> list[Array]:
        return self.parts[0].posteriors if self.parts else []

    def plan(self, problem: Problem) -> bool:
        while not (self.parts and self.parts[-1].plan(self.view(problem))):
            self.sum_accounts()
            chances, so_far = self.regions.chances[len(self.parts) :], self.estimate() or NO_ESTIMATE
            if not (left := int((chances > NEGLIGIBLE * so_far.probability).sum())):
                shares = self._shares()
                self.reason = f"{self.parts[int(shares.argmax())].reason} The posterior has separate modes, and "
                self.reason += f"{shares[1:].sum():.0%} of the probability is from those that tempering would lose."
                return False
            calls = self.request.max_calls and max(self.left // left, 1)
            self.parts.append(self.template.afresh(replace(self.request, max_calls=calls), self.pilot.rng))
        return True

    def _shares(self) -> Array:
        """Return the share of the estimate that each part holds."""
        own = self.regions.chances[: len(self.parts)] * [(x.estimate() or NO_ESTIMATE).probability for x in self.parts]
        return own / (own.sum() or 1.0)

    def total(self, found: list[Run | None]) -> Run:
        """Add up a run of each part, with the findings of those that could matter and the error of their weights."""
        runs, chances = [run or NO_ESTIMATE for run in found], self.regions.chances[: len(found)]
        if any(run.probability for run in runs):  # A region's levels are then trusted as far as the others' are.
            runs = [run if run.probability else replace(run, bound=min(run.bound, run.depth)) for run in runs]
        whole = total(runs, chances.tolist())
        notable, notes = self.notable(runs, chances.tolist(), whole)
        is_thin = any(not run.probability or run.inverse_ess * FEWEST_LINEAGES > 1 for run in notable)
        # The masses share the main region's error, so their errors are taken to add.
        error = float(self._shares()[1:] @ np.sqrt([mode.cov2 for mode in self.regions.minor[: len(runs) - 1]]))
        if whole.probability:
            sides = np.hypot(np.log(np.maximum(whole.interval, 1e-300) / whole.probability), 2 * error)
            lower, upper = whole.probability * np.exp(sides * [-1, 1])
            interval = float(lower), min(float(upper), 1.0)
            whole = replace(whole, cov2=whole.cov2 + error**2, shared_cov2=error**2, exact_interval=interval)
        stop = next((run.stop for run in notable if run.stop), "")
        return replace(whole, notes=notes + (FEW_LINEAGES,) * (is_thin and whole.probability > 0), stop=stop)
