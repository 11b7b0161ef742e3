"""Adaptive multiple importance sampling (Cornuet et al., 2012), starting from a splitting run's failures.

Each round fits a mixture to all the failures so far, adds wider parts as a defence, and draws a trial batch. A failure
from any round t has the weight φ(u) / Σ Nₜ qₜ(u), as if all batches had come from one mixture. The fresh draws show
how good each part is, and so set the parts' shares in the next round.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array, effective_size, log_sum, resample
from pymc_rare.engine.blocks import block_size
from pymc_rare.importance_sampling.adaptive import (
    FLOORS,
    MOST_COMPONENTS,
    AdaptiveImportanceSampling,
    Trial,
    clipped_weights,
    optimal_shares,
)
from pymc_rare.importance_sampling.discretisation import discretised
from pymc_rare.importance_sampling.estimator import log_normalising_constant
from pymc_rare.importance_sampling.fitting import WeightedSample
from pymc_rare.importance_sampling.mixture import Components, Mixture
from pymc_rare.importance_sampling.pmfs import fit_modes, inflated, shrunk_pmfs
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.tags import saved

#: The share of the fitting weight that the pilot's failures keep, so that no mode of theirs is forgotten.
PILOT_SHARE = 0.1
#: A relative variance above this is worth another round, and a tentative fit needs this share of effective draws.
POOR_COV2, TENTATIVE_ESS_SHARE = 15, 0.01


def _corner_components(sample: WeightedSample, rng: np.random.Generator) -> Components:
    """Fit PMFs to a discretised sample: half the weight for its modes, and half for one product over them all."""
    modes, blurred, single = fit_modes(sample, int(np.clip(sample.weight.sum() / 12, 2, MOST_COMPONENTS)), 0.1, rng)
    pmfs = np.concatenate([blurred, inflated(single, sample.marginals, 0.5)])
    return replace(modes, weights=np.append(modes.weights, 1) / 2, pmfs=pmfs)


@saved("mixture_adaptation")
@dataclass(frozen=True, kw_only=True)
class MixtureAdaptation(AdaptiveImportanceSampling):
    """A stage is one round."""

    pilot_failures: Array  #: A splitting pilot's failures, and how many independent ones they are worth.
    pilot_ess: float
    whitening: Whitening | None = None
    gradients: Array | None = None
    shifts: Components | None = None
    centres: Array | None = None  #: The means of Markov chains in other modes, which the fit might merge or forget.
    has_corners: bool = False  #: Whether design points failed to explain the event, as they do where it has corners.
    spare_rounds: int = 0  #: More trials, if the last one is poor.
    tentative: bool = False  #: Whether to give up after a trial that is very poor.
    elite: Population | None = None  #: The failures of all batches.

    def status(self) -> tuple[str, float]:
        return f"fit {len(self.history) + 1}", self.trials[-1].probability if self.trials else np.nan

    def joined(self, failures: Array, centres: Array, ess: float, rng: np.random.Generator) -> Self:
        """Add failures from other modes to the pilot's. Each source gets rows in proportion to its ESS."""
        rows = resample(np.ones(len(self.pilot_failures)), max(1, int(len(failures) * self.pilot_ess / ess)), rng)
        return replace(
            self,
            pilot_failures=np.concatenate([self.pilot_failures[rows], failures]),
            pilot_ess=self.pilot_ess + ess,
            centres=centres if self.centres is None else np.concatenate([self.centres, centres]),
            # Gradients that led to no design point would crowd better directions out.
            gradients=None if self.shifts is None else self.gradients,
        )

    @property
    def is_isotropic(self) -> bool:
        """Whether the trials favour the part that is centred on the origin, which leaves out no direction."""
        return self.shares.get("broad", 0) > 0.4

    def advance(self, context: Context) -> Self:
        target = Target(context, self.whitening, margin_only=True)
        parts = self.parts(target)
        proposal = self.mixed(parts)
        size = min(self.batch, target.room, 4 * block_size(context.problem.dim))
        if not self.rounds or size < 20:
            return replace(self, proposal=proposal, done=True, elite=None, history=())
        particles = target.evaluate(proposal.draw(size, context.problem.dim, context.rng), np.arange(size))
        state = self.tried(target, parts, proposal, particles)
        if (
            self.tentative
            and state.trials[-1].effective < TENTATIVE_ESS_SHARE * size
            and (self.trials or not state.is_isotropic)
        ):
            return replace(state, done=True, elite=None, history=())
        if (
            not state.rounds
            and self.spare_rounds
            and state.trials[-1].cov2_per_draw > POOR_COV2
            and target.room >= size
        ):
            return replace(state, rounds=1, spare_rounds=self.spare_rounds - 1)
        return state

    def mixed(self, parts: dict[str, Components]) -> Mixture:
        """Weigh the parts by their latest shares."""
        shares = np.array([self.shares.get(name, 1 / len(parts)) for name in parts])
        return Mixture(tuple(parts.values()), shares / shares.sum())

    def tried(self, target: Target, parts: dict[str, Components], proposal: Mixture, particles: Population) -> Self:
        """Take in a batch from the proposal."""
        failed, size = particles[(particles.margin <= 0) & np.isfinite(particles.log_weight)], len(particles)
        state = replace(
            self,
            rounds=self.rounds - 1,
            history=(*self.history, (proposal, size)),
            elite=failed if self.elite is None else Population.join([self.elite, failed]),
        )
        if not len(failed):
            return replace(state, trials=(*self.trials, Trial.of(np.zeros(0), size)))
        ratios = proposal.part_log_ratios(failed.u)
        log_proposal = log_sum(ratios + np.log(proposal.shares))
        log_mean, noise = log_normalising_constant(target, size)
        trial = Trial.of(failed.log_weight - log_proposal - log_mean, size, noise)
        floors = np.array([FLOORS[name.split()[0]] for name in parts])
        shares = optimal_shares(ratios, failed.log_weight, log_proposal, floors)
        return replace(state, trials=(*self.trials, trial), shares=dict(zip(parts, shares.tolist(), strict=True)))

    def _log_all_proposals(self, u: Array) -> Array:
        """Return the log density of all batches together, over the standard normal's (the balance heuristic)."""
        return log_sum(np.column_stack([proposal.log_ratio(u) + np.log(size) for proposal, size in self.history]))

    def _training(self) -> tuple[Array, Array, float]:
        """Return the pilot's and the trials' failures together, with their weights and their ESS."""
        even = np.full(len(self.pilot_failures), 1 / len(self.pilot_failures))
        if self.elite is None or not len(self.elite):
            return self.pilot_failures, even, self.pilot_ess
        weight = clipped_weights(self.elite.log_weight - self._log_all_proposals(self.elite.u))
        ess = effective_size(weight)
        share = max(
            PILOT_SHARE * min(1.0, 10 * self.pilot_ess / ess),
            self.pilot_ess / (self.pilot_ess + ess),
        )
        weight = np.append(share * even, (1 - share) * weight)
        return np.concatenate([self.pilot_failures, self.elite.u]), weight, ess + self.pilot_ess

    def parts(self, target: Target) -> dict[str, Components]:
        """Fit the next proposal's parts, by name."""
        marginals = target.marginals
        columns = np.setdiff1d(np.arange(target.problem.dim), marginals.columns)
        u, weight, ess = self._training()
        centres = None if self.centres is None else self.centres[:, columns]
        sample = WeightedSample.of(u, weight, columns, self.gradients, marginals, ess, centres)
        rank, base = sample.z.shape[1], marginals.probabilities
        count = int(np.clip(ess / (6 + rank * rank), 4, MOST_COMPONENTS))
        fitted, _ = sample.fit(count, lambda counts: shrunk_pmfs(counts, base), base, 4, target.rng)
        even = np.sqrt(fitted.weights) / np.sqrt(fitted.weights).sum()
        wide = replace(
            fitted,
            weights=even,
            pmfs=None if fitted.pmfs is None else inflated(fitted.pmfs, marginals, 0.5),
        )
        broad = Components(marginals=marginals, pmfs=inflated(base[None], marginals, 1.5) if len(marginals) else None)
        if fitted.factors is not None:
            fitted = replace(fitted, factors=fitted.factors * (1 + 0.2 / np.sqrt(rank)))
            wide = wide.widened(1 + 0.5 / np.sqrt(rank))
            # Around the origin, as far out as the failures lie: in few dimensions this reaches every mode.
            radius = np.sqrt(max(1.0, sample.weight @ (sample.z**2).sum(axis=1) / sample.weight.sum() / rank))
            broad = replace(
                broad,
                columns=columns,
                basis=fitted.basis,
                means=np.zeros((1, rank)),
                factors=radius * np.eye(rank)[None],
                rest=max(1.0, fitted.rest),
            )
        parts = {"fitted": fitted, "wide": wide, "broad": broad}
        if centres is not None and fitted.basis is not None:
            even = np.full(len(centres), 1 / len(centres))
            parts["centres"] = Components(even, columns, fitted.basis, centres @ fitted.basis)
        if self.has_corners and len(cut := discretised(marginals, columns, u, sample.weight)) > len(marginals):
            parts["corners"] = _corner_components(WeightedSample.of(u, weight, columns[:0], None, cut, ess), target.rng)
        return parts | ({} if self.shifts is None else {"shifts": self.shifts})
