"""Decide whether a learned proposal may be used, or splitting must."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.blocks import block_size
from pymc_rare.estimates.run import Run
from pymc_rare.importance_sampling.adaptive import Fit
from pymc_rare.importance_sampling.discrete_adaptation import Ladder
from pymc_rare.importance_sampling.mixture import Mixture
from pymc_rare.importance_sampling.mixture_adaptation import Adapting
from pymc_rare.methods.auto.cut_sets import CutSearch
from pymc_rare.problem.base import Problem

#: A proposal needs this many effective failures in its trials.
FEWEST_EFFECTIVE = 12
#: The share of the pilot's early leaders that may lean towards no component. Corners give some that do not
#: though no mode is missing, so more may if hot draws have looked for modes too.
ASTRAY, ASTRAY_IF_HEATED = 0.03, 0.25
#: After a ladder, splitting would have to start afresh with what is left, so it must look this much better.
LADDER_SLACK = 4


@dataclass(frozen=True)
class Verdict:
    doubt: str = ""  #: Why the proposal cannot be trusted, if it cannot.
    reason: str = ""  #: Otherwise, why it can.
    variance: float = 0.0  #: Relative, per call.
    allowance: float = 0.0  #: The relative error due to cut sets that were not found.
    least: float = 0.0  #: What the trials show the probability to be at least, whatever they missed.


@dataclass(frozen=True, kw_only=True)
class Judge:
    """What the pilot knows apart from the fit."""

    problem: Problem
    rng: np.random.Generator
    planned: int
    left: int
    target_cov: float | None
    scout: Run | None
    scout_calls: float
    cuts: CutSearch | None
    early: Array | None
    heated: bool

    def verdict(self, fit: Fit) -> Verdict:
        trials = [trial for trial in fit.trials[-2:] if trial.probability]
        if isinstance(fit, Adapting) and fit.gamble and fit.proposal is None:
            return Verdict("the search for ways to fail was still finding new ones when its calls ran out")
        if fit.proposal is None or not trials:
            return Verdict("its trial draws did not reach failure")
        probability = float(np.mean([trial.probability for trial in trials]))
        variance, effective = trials[-1].variance, sum(trial.effective for trial in trials)
        slack, splitting = LADDER_SLACK if isinstance(fit, Ladder) else 1, self._splitting(min(probability, 0.5))
        unexplained, tolerance = self._unexplained(fit, probability)
        doubt = ""
        if effective < FEWEST_EFFECTIVE / slack:
            doubt = f"its trial weights collapsed to {effective:.0f} effective draws"
        elif variance > slack * splitting / 2 and probability < 0.05:
            doubt = "its trial weights varied so much that splitting does as well"
        elif self.scout and probability * (1 + 3 / np.sqrt(effective)) < self.scout.interval[0] / 1.5:
            doubt = f"its trials gave {probability:.2g}, where the pilot gave {self.scout.probability:.2g}"
        elif unexplained > tolerance:
            doubt = f"it may miss ways of failing that hold {min(unexplained, 1):.0%} of the probability"
        if doubt:
            return Verdict(doubt, least=min(t.probability * max(0, 1 - 1.5 / np.sqrt(t.effective)) for t in trials))
        screened = ", screened by a surrogate of the margin" if fit.screen else ""
        reason = (
            f"Importance sampling from a mixture of {fit.proposal.size} components{screened}, whose trials had a "
            f"relative variance of {variance:.3g} per call, against about {splitting:.0f} for splitting."
        )
        return Verdict(reason=reason, variance=variance, allowance=unexplained if isinstance(fit, Ladder) else 0.0)

    def _splitting(self, probability: float) -> float:
        """Return the calls times cov² of splitting: about three times the ideal, or the pilot's if that is worse."""
        usual = min(1 / probability, 3 * (np.log(probability) / np.log(0.2032)) ** 2 * (1 - 0.2032) / 0.2032 + 10)
        return max(usual, self.scout.variance * self.scout_calls if self.scout else 0)

    def _unexplained(self, fit: Fit, probability: float) -> tuple[float, float]:
        """Return the share of the probability in modes that the proposal lacks, and how much it may be."""
        if isinstance(fit, Ladder):
            return self._allowance(fit) / probability, self._largest_allowance(fit, probability)
        assert isinstance(fit, Adapting)
        return self._astray(fit), ASTRAY_IF_HEATED if self.heated and not fit.gamble else ASTRAY

    def _allowance(self, fit: Ladder) -> float:
        assert fit.proposal is not None and self.cuts is not None
        own = len(fit.proposal.parts) - (fit.cuts is not None) - (fit.kindred is not None)
        general = Mixture(fit.proposal.parts[:own], fit.proposal.shares[:own])
        return self.cuts.allowance(self.problem.cells, general, fit.screen, min(self.left, self.planned / 2) + 1)

    def _largest_allowance(self, fit: Ladder, probability: float) -> float:
        """It goes into the error bar, so it only has to be less than splitting's error."""
        too_flat_for_splitting = fit.idle > 0 and not self.problem.smoothed
        if too_flat_for_splitting:
            return np.inf
        splitting = np.sqrt(LADDER_SLACK * self._splitting(probability) / max(min(self.left, self.planned), 1))
        return min(splitting, 0.7 * (self.target_cov or np.inf))  # More draws do not shrink the allowance.

    def _astray(self, fit: Adapting) -> float:
        """Particles that led early should already lean towards some component, more than half of the prior does."""
        assert fit.proposal is not None
        # A leader whose latent normal nears a rare state is still in the usual one, and so shows no leaning.
        if self.early is None or fit.even or self.heated and self.problem.smoothed and len(self.problem.cells):
            return 0.0
        leaning, dim = replace(fit.proposal.parts[0], factors=None).log_ratio, self.problem.dim
        middle = np.median(leaning(self.rng.standard_normal((min(500, block_size(dim)), dim))))
        return 2 * float(np.mean(leaning(self.early) < middle))
