"""Decide whether a learned proposal may be used, or splitting must."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.blocks import block_size
from pymc_rare.estimates.run import Run
from pymc_rare.importance_sampling.adaptive import AdaptiveImportanceSampling
from pymc_rare.importance_sampling.discrete_adaptation import DiscreteAdaptation
from pymc_rare.importance_sampling.mixture import Mixture
from pymc_rare.importance_sampling.mixture_adaptation import MixtureAdaptation
from pymc_rare.methods.auto.cut_sets import CutSetSearch
from pymc_rare.problem.base import Problem
from pymc_rare.smc.schedules import ideal_inefficiency

#: A proposal needs this many effective failures in its trials.
FEWEST_EFFECTIVE = 12
#: The share of the pilot's early seeds that may match no component. Corners give some that do not
#: though no mode is missing, so more may if scaled-sigma sampling has looked for modes too.
UNMATCHED, UNMATCHED_IF_SEARCHED = 0.03, 0.25
#: After a discrete adaptation, splitting must start afresh with what is left, so it must look this much better.
RESTART_SLACK = 4


@dataclass(frozen=True)
class Verdict:
    rejection: str = ""  #: Why the proposal cannot be trusted, if it cannot.
    reason: str = ""  #: Otherwise, why it can.
    cov2_per_draw: float = 0.0  #: Relative, per call.
    cut_set_error: float = 0.0  #: The relative error due to cut sets that were not found.
    lower_bound: float = 0.0  #: What the trials show the probability to be at least, whatever they missed.


@dataclass(frozen=True, kw_only=True)
class ProposalValidation:
    """What the pilot knows apart from the fit."""

    problem: Problem
    rng: np.random.Generator
    planned: int
    left: int
    target_cov: float | None
    pilot_run: Run | None
    pilot_calls: float
    cuts: CutSetSearch | None
    early_seeds: Array | None
    searched_widely: bool

    def verdict(self, fit: AdaptiveImportanceSampling) -> Verdict:
        """Reject a proposal whose trials collapsed, do no better than splitting, or miss what the pilot saw."""
        trials = [trial for trial in fit.trials[-2:] if trial.probability]
        if isinstance(fit, MixtureAdaptation) and fit.tentative and fit.proposal is None:
            return Verdict("the search for ways to fail was still finding new ones when its calls ran out")
        if fit.proposal is None or not trials:
            return Verdict("its trial draws did not reach failure")
        probability = float(np.mean([trial.probability for trial in trials]))
        cov2_per_draw, effective = trials[-1].cov2_per_draw, sum(trial.effective for trial in trials)
        slack, splitting = (
            RESTART_SLACK if isinstance(fit, DiscreteAdaptation) else 1,
            self._splitting(min(probability, 0.5)),
        )
        unexplained, tolerance = self._unexplained(fit, probability)
        rejection = ""
        if effective < FEWEST_EFFECTIVE / slack:
            rejection = f"its trial weights collapsed to {effective:.0f} effective draws"
        elif cov2_per_draw > slack * splitting / 2 and probability < 0.05:
            rejection = "its trial weights varied so much that splitting does as well"
        elif self.pilot_run and probability * (1 + 3 / np.sqrt(effective)) < self.pilot_run.interval[0] / 1.5:
            rejection = f"its trials gave {probability:.2g}, where the pilot gave {self.pilot_run.probability:.2g}"
        elif unexplained > tolerance:
            rejection = f"it may miss ways of failing that hold {min(unexplained, 1):.0%} of the probability"
        if rejection:
            return Verdict(
                rejection, lower_bound=min(t.probability * max(0, 1 - 1.5 / np.sqrt(t.effective)) for t in trials)
            )
        screened = ", screened by a surrogate of the margin" if fit.screen else ""
        reason = (
            f"Importance sampling from a mixture of {fit.proposal.size} components{screened}, whose trials had a "
            f"relative variance of {cov2_per_draw:.3g} per call, against about {splitting:.0f} for splitting."
        )
        return Verdict(
            reason=reason,
            cov2_per_draw=cov2_per_draw,
            cut_set_error=unexplained if isinstance(fit, DiscreteAdaptation) else 0.0,
        )

    def _splitting(self, probability: float) -> float:
        """Return the calls times cov² of splitting: about three times the ideal, or the pilot's if that is worse."""
        usual = min(1 / probability, 3 * ideal_inefficiency(probability) + 10)
        return max(usual, self.pilot_run.cov2 * self.pilot_calls if self.pilot_run else 0)

    def _unexplained(self, fit: AdaptiveImportanceSampling, probability: float) -> tuple[float, float]:
        """Return the share of the probability in modes that the proposal lacks, and how much it may be."""
        if isinstance(fit, DiscreteAdaptation):
            return self._cut_set_error(fit) / probability, self._largest_cut_set_error(fit, probability)
        assert isinstance(fit, MixtureAdaptation)
        return self._unmatched_share(
            fit
        ), UNMATCHED_IF_SEARCHED if self.searched_widely and not fit.tentative else UNMATCHED

    def _cut_set_error(self, fit: DiscreteAdaptation) -> float:
        assert fit.proposal is not None and self.cuts is not None
        own = len(fit.proposal.parts) - (fit.cuts is not None) - (fit.similar_cut_sets is not None)
        general = Mixture(fit.proposal.parts[:own], fit.proposal.shares[:own])
        return self.cuts.cut_set_error(
            self.problem.marginals, general, fit.screen, min(self.left, self.planned / 2) + 1
        )

    def _largest_cut_set_error(self, fit: DiscreteAdaptation, probability: float) -> float:
        """It goes into the error bar, so it only has to be less than splitting's error."""
        too_flat_for_splitting = fit.flat_levels > 0 and not self.problem.smoothed
        if too_flat_for_splitting:
            return np.inf
        splitting = np.sqrt(RESTART_SLACK * self._splitting(probability) / max(min(self.left, self.planned), 1))
        return min(splitting, 0.7 * (self.target_cov or np.inf))  # More draws do not shrink this error.

    def _unmatched_share(self, fit: MixtureAdaptation) -> float:
        """Estimate the share of the pilot's early seeds that were heading for a mode which the proposal lacks.

        Such a seed is as likely as a draw of the prior to have a proposal density under the prior draws' median.
        """
        assert fit.proposal is not None
        # A seed whose latent normal nears a rare state is still in the usual one, and so matches no component.
        if (
            self.early_seeds is None
            or fit.is_isotropic
            or self.searched_widely
            and self.problem.smoothed
            and len(self.problem.marginals)
        ):
            return 0.0
        log_ratio, dim = replace(fit.proposal.parts[0], factors=None).log_ratio, self.problem.dim
        middle = np.median(log_ratio(self.rng.standard_normal((min(500, block_size(dim)), dim))))
        return 2 * float(np.mean(log_ratio(self.early_seeds) < middle))
