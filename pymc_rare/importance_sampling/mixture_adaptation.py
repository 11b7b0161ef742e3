"""Adaptive importance sampling that chooses among families of proposals on held-out failures.

Each round fits every family to half of the failures so far, and gives them the shares that serve the other half best
(stacking; Wolpert, 1992). The families that get a share are fitted again to all the failures, and joined by wider parts
as a defence. A trial batch from that mixture measures it, and its failures, weighted by φ / q, inform the next round.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array, effective_size, normalised
from pymc_rare.estimates.run import Run
from pymc_rare.importance_sampling.adaptive import AdaptiveImportanceSampling, Trial, optimal_shares
from pymc_rare.importance_sampling.estimator import weighted_draws
from pymc_rare.importance_sampling.families import Families, thinned_rows
from pymc_rare.importance_sampling.half_spaces import HalfSpaces
from pymc_rare.importance_sampling.mixture import Mixture, Part
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.tags import saved

#: The shares that go to a wide fit, to a broad law around the origin, and to each given part, whatever is chosen.
WIDE_SHARE, BROAD_SHARE, GIVEN_SHARE = 0.08, 0.04, 0.05
#: While the failures are worth fewer independent ones than this, half the draws are shared among the best few families.
SURE_ESS, EXPLORED = 30, 4
#: The trials in which separate modes get draws whatever they seem to be worth, and are refitted.
MODE_TRIALS = 3
#: A family with a smaller share is left out.
LEAST_SHARE = 0.03
#: A proposal is good enough if a draw has this cov², and still improving if a round lowers that by this factor.
GOOD_COV2, IMPROVEMENT = 6.0, 0.7
#: If under half this share of a trial fails, the next fit also takes this share that came nearest.
ELITE_SHARE = 0.15
#: A batch's weights are tempered until they are worth this many draws, or a third of all, so that fits move gradually.
TEMPERED_ESS = 40
#: The most failures that are kept, and the most numbers in them.
MOST_FAILURES, MOST_NUMBERS = 2000, 500_000


@saved("failure_sample")
@dataclass(frozen=True)
class FailureSample:
    """Failures to fit to, in two halves that are as independent as can be."""

    u: Array
    weight: Array  #: Sums to the number of independent failures that they are worth.
    held_out: Array

    @classmethod
    def of(cls, u: Array, weight: Array, root: Array, ess: float) -> Self:
        """Split failures between the halves by lineage, taking the heaviest lineages in turn."""
        order = np.argsort(root, kind="stable")
        u, weight, lineage = u[order], weight[order], np.unique(root[order], return_inverse=True)[1]
        rank = np.argsort(np.argsort(-np.bincount(lineage, weight)))
        held_out = rank[lineage] % 2 == 1 if rank.any() else np.arange(len(u)) >= len(u) / 2
        return cls(u, weight * (ess / weight.sum()), held_out)

    @classmethod
    def of_splitting(cls, run: Run, target: Target) -> Self:
        """Take a splitting run's failures. Relatives differ somewhat, so a lineage counts as two."""
        assert run.failures is not None
        particles, weight = run.failures.particles, run.failures.weight
        return cls.of(target.whiten(particles.u), weight, particles.root, min(len(weight) / 3, 2 / run.inverse_ess + 4))

    @classmethod
    def of_draws(cls, u: Array, log_weight: Array, chosen: Array, rng: np.random.Generator) -> Self | None:
        """Take the chosen ones among independent, weighted draws."""
        if not chosen.any():
            return None
        weight = tempered_weights(log_weight[chosen], min(chosen.sum() / 3, TEMPERED_ESS))
        rows, weight = np.flatnonzero(chosen)[keep := weight > 1e-6 * weight.max()], weight[keep]
        return cls.of(u[rows], weight, rng.permutation(len(rows)), effective_size(weight))

    def joined(self, other: Self, rng: np.random.Generator) -> Self:
        u, weight, held_out = map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        rows, weight = thinned_rows(weight, int(np.clip(MOST_NUMBERS // u.shape[1], 300, MOST_FAILURES)), rng)
        return type(self)(u[rows], weight, held_out[rows])


def tempered_weights(log_weight: Array, ess: float) -> Array:
    """Return weights raised to the largest power, at most 1, that leaves them this effective sample size."""
    return next(w for power in 0.8 ** np.arange(200) if effective_size(w := normalised(power * log_weight)) >= ess)


def _stacked(log_ratios: Array, weight: Array, log_weight: Array) -> Array:
    """Return shares for the columns of ``log_ratios``: the mean of the likeliest and of those with least variance."""
    ratios = np.exp(log_ratios - log_ratios.max(axis=1, keepdims=True))
    likeliest = np.full(ratios.shape[1], 1 / ratios.shape[1])
    for _ in range(40):
        likeliest *= (weight / (ratios @ likeliest)) @ ratios / weight.sum()
    floors = np.full(len(likeliest), 1e-6)
    return (likeliest + optimal_shares(log_ratios, log_weight, log_weight - np.log(weight), floors)) / 2


def stacked_fit(
    families: Families,
    sample: FailureSample,
    names: Sequence[str],
    given: Sequence[Part] = (),
    is_sure: bool = False,
    near_misses: FailureSample | None = None,
    untried: Sequence[bool] = (),
) -> tuple[Mixture, tuple[str, ...]]:
    """Return a mixture of the named families and some given parts, and the names from best to worst.

    Unless the sample ``is_sure`` to rank the families, the best few all get draws. So do the given parts that are
    ``untried``. Near misses inform the fits, but only failures judge them.
    """
    both = sample if near_misses is None else sample.joined(near_misses, families.target.rng)
    test, train = sample.held_out, ~both.held_out
    if min(test.sum(), train.sum()) < 2:
        test, train = np.ones(len(test), bool), np.ones(len(train), bool)
    u, weight = sample.u[test], sample.weight[test]
    parts = [families.fitters[name](both.u[train], both.weight[train]) for name in names]
    log_ratios = np.fmax(np.column_stack([part.log_ratio(u) for part in (*parts, *given)]), -1e4)
    shares = _stacked(log_ratios, weight, families.target.log_weight(u))
    # A family that suits only some failures ranks by its share, and the rest by their likelihood.
    likelihood = (weight @ log_ratios)[: len(names)]
    order = np.lexsort((-likelihood, shares[: len(names)] < LEAST_SHARE))
    if not is_sure:
        shares[order[:EXPLORED]] += 1 / min(EXPLORED, len(names))
    if any(untried):
        shares[len(names) :] += np.array(untried) * shares.sum() / max(sum(untried), 3)
    shares = np.where(shares < LEAST_SHARE * shares.sum(), 0, shares)
    refitted = [
        families.fitters[name](both.u, both.weight) for name, share in zip(names, shares, strict=False) if share
    ]
    least = min(GIVEN_SHARE, 4 * GIVEN_SHARE / max(len(given), 1))
    floors = np.concatenate([np.zeros(len(names)), np.full(len(given), least), [WIDE_SHARE, BROAD_SHARE]])
    shares = floors + (1 - floors.sum()) * np.append(shares / shares.sum(), [0, 0])
    defences = families.defences(both.u, both.weight)
    return Mixture((*refitted, *given, *defences), shares[shares > 0]), tuple(names[i] for i in order)


@saved("separate_mode")
@dataclass(frozen=True)
class SeparateMode:
    """A way of failing whose probability is not yet known. It is fitted apart, and refined on its own draws.

    A poor fit makes a mode seem far less likely than it is, so in a common sample it would never be learned.
    """

    sample: FailureSample
    names: tuple[str, ...] = ()
    part: Mixture | None = None  #: None while the sample is newer than the fit.
    trials: int = 0
    failures: int = 0  #: Among its own draws.

    def fitted(self, families: Families) -> Self:
        if self.part is not None:
            return self
        is_sure = self.failures > SURE_ESS
        part, names = stacked_fit(families, self.sample, self.names or tuple(families.fitters), is_sure=is_sure)
        return replace(self, part=part, names=names[: 2 * EXPLORED])

    def after(self, u: Array, log_weight: Array, log_proposal: Array, rng: np.random.Generator) -> Self:
        """Take in those failures of a trial at which this mode's density is above the whole proposal's."""
        assert self.part is not None
        if self.trials >= MODE_TRIALS:
            return self
        own = self.part.log_ratio(u) > log_proposal
        state = replace(self, trials=self.trials + 1, failures=self.failures + int(own.sum()))
        if (more := FailureSample.of_draws(u, log_weight, own, rng)) is None:
            return state
        return replace(state, sample=replace(self.sample, weight=self.sample.weight / 2).joined(more, rng), part=None)


@saved("stacked_adaptation")
@dataclass(frozen=True, kw_only=True)
class MixtureAdaptation(AdaptiveImportanceSampling):
    """A stage is one round. It takes ``rounds`` trials, and more while they improve and the budget lasts."""

    sample: FailureSample
    expected: float  #: The probability, roughly.
    whitening: Whitening | None = None
    gradients: Array | None = None
    given: tuple[Part, ...] = ()  #: Parts that are not fitted here, such as those at design points.
    modes: tuple[SeparateMode, ...] = ()
    design_points: HalfSpaces | None = None
    near_misses: FailureSample | None = None  #: Of the last trial, if few of its draws failed.
    threshold: float = np.inf  #: The margin that those lie within. They are only taken while it falls.
    names: tuple[str, ...] = ()  #: The families that are still tried; at first all.

    def status(self) -> tuple[str, float]:
        return f"fit {len(self.trials) + 1}", self.trials[-1].probability if self.trials else np.nan

    def advance(self, context: Context) -> Self:
        target = Target(context, self.whitening, margin_only=True)
        families, rng = Families(target, self.gradients, self.design_points), context.rng
        ess, names = sum(trial.effective for trial in self.trials), self.names or tuple(families.fitters)
        # A mode whose own draws never fail was a false lead.
        modes = tuple(mode.fitted(families) for mode in self.modes if mode.failures or mode.trials < 2)
        given = (*self.given, *(mode.part for mode in modes if mode.part is not None))
        untried = [len(self.trials) < 2 and ess <= SURE_ESS] * len(self.given) + [m.trials < MODE_TRIALS for m in modes]
        proposal, names = stacked_fit(families, self.sample, names, given, ess > SURE_ESS, self.near_misses, untried)
        if ess > 2 * SURE_ESS:  # The families with many parameters need many failures to show their worth.
            names = tuple(name for i, name in enumerate(names) if i < EXPLORED or name in ("full", "diagonal modes"))
        state = replace(self, proposal=proposal, names=names, modes=modes, near_misses=None)
        size = min(self.batch, target.room)
        if self._has_converged or size < (self.batch / 2 if self.trials else 20):
            return replace(state, done=True)
        u = proposal.draw(size, context.problem.dim, rng)
        particles, log_weight, noise = weighted_draws(target, u, log_ratio := proposal.log_ratio(u), self.expected)
        margin = np.where(np.isfinite(log_weight), particles.margin, np.inf)
        failed = margin <= 0
        trial = Trial.of(log_weight[failed], size, noise)
        if (failures := FailureSample.of_draws(u, log_weight, failed, rng)) is not None:
            # Earlier failures fade while the weights need tempering, since they came from poorer proposals.
            kept = self.sample.weight * (1.0 if trial.effective > TEMPERED_ESS / 2 or not self.trials else 0.7)
            state = replace(state, sample=replace(self.sample, weight=kept).joined(failures, rng))
            modes = tuple(mode.after(u[failed], log_weight[failed], log_ratio[failed], rng) for mode in modes)
            state = replace(state, modes=modes)
        if failed.mean() < ELITE_SHARE / 2:
            threshold = float(np.sort(margin)[int(ELITE_SHARE * size)])
            if threshold < IMPROVEMENT * self.threshold:
                near_misses = FailureSample.of_draws(u, log_weight, (margin > 0) & (margin < threshold), rng)
                state = replace(state, near_misses=near_misses, threshold=threshold)
        trials = (*self.trials, trial)
        is_measured = sum(x.effective for x in trials[-3:]) > 5
        expected = (
            float(np.median([x.probability for x in trials[-3:] if x.probability])) if is_measured else self.expected
        )
        return replace(state, expected=expected, trials=trials, rounds=self.rounds - 1)

    @property
    def _has_converged(self) -> bool:
        if self.rounds > 0 or self.near_misses is not None and self.near_misses.weight.sum() > 10:
            return False
        *earlier, last = (trial.cov2_per_draw for trial in self.trials)
        if self.rounds > -2 and last < np.inf and any(mode.trials < MODE_TRIALS for mode in self.modes):
            return False
        return last < GOOD_COV2 or self.rounds < 0 and not last < IMPROVEMENT * min(earlier[-2:])
