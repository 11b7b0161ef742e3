"""Find the conditional scores along which failure leaves the body of the posterior, and how far it goes in each.

There are two sources. The score at typical noise is followed if it comes near enough to 0 to
matter, whether or not any draw has failed that way. And failures that a trial run found each give a score, with the
noise held at theirs. Scores that order the draws alike count as one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special, stats

from pymc_rare.arrays import Array, effective_size, normalised, resample
from pymc_rare.engine.task import Task
from pymc_rare.posterior_sampling.conditional_scores import ConditionalScores, branch_scores
from pymc_rare.posterior_sampling.sample import PosteriorSample
from pymc_rare.posterior_sampling.tilts import Quantiles, Tilt
from pymc_rare.problem.target import Context
from pymc_rare.tags import saved

MOST_SCORES = 12
#: The most failures that give a score, and the draws on which their scores are compared.
CANDIDATES, COMPARED = 32, 48
#: The rank correlations at which a score needs no other, and at which it says anything about another.
ALIKE, RELATED = 0.85, 0.5
#: The first score is followed if its distance is under this many times the event's reliability index, since noise
#: brings failure nearer.
NEAR = 1.3
#: The farthest that any score is followed: a probability of 1e-50.
FARTHEST = 15.0
#: The least effective number of draws that the chains of a new window start from.
FEWEST_STARTS = 80


@saved("first_score")
@dataclass(frozen=True, kw_only=True)
class FirstScore(Task):
    """Gives a sample its first conditional score, at whichever of a few typical noises brings failure nearest.

    One is the median. But there a scale parameter has no effect, so the others are at ±1 in every column.
    """

    sample: PosteriorSample

    def advance(self, context: Context) -> Self:
        sample, width = self.sample, len(context.problem.noise)
        signs = np.tile(context.rng.choice([-1.0, 1.0], width), (min(width, 2), 1))
        signs[1:, :1] *= -1
        noises, few = np.concatenate([np.zeros((1, width)), signs, -signs]), sample.thinned(min(len(sample) // 8, 500))
        if width and len(few) >= COMPARED:
            tried = [_least(context, few.x, noise)[1][:, 0] for noise in noises]
            # Between scores that never come near 0, one that varies at least orders the draws.
            noises = noises[
                np.lexsort(([-np.std(x) for x in tried], [Quantiles(x, few.weight).distance for x in tried]))
            ]
        return replace(self, sample=sample.with_scores(*_least(context, sample.x, noises[0])), done=True)


def _least(context: Context, x: Array, noise: Array) -> tuple[ConditionalScores, Array]:
    scores = branch_scores(context, x, noise)
    conditional = ConditionalScores.first(scores, noise)
    return conditional, conditional.scaled(scores)[0].min(axis=1, keepdims=True)


@saved("failure_scores")
@dataclass(frozen=True, kw_only=True)
class FailureScores(Task):
    """Gives a sample the scores of some failures, and says which score serves each."""

    sample: PosteriorSample
    rows: Array  #: The draws at which the failures are, all equally likely...
    noise: Array  #: ...and their noise.
    alike: float = ALIKE
    served_by: Array | None = None  #: For each of them a conditional score, or -1.

    def advance(self, context: Context) -> Self:
        sample = self.sample
        assert sample.scores is not None and sample.conditional is not None
        own = branch_scores(context, sample.x[self.rows], self.noise)
        candidates = sample.conditional.of(self.noise, own.argmin(axis=1))
        # Half of the comparison is in the body of the posterior, and half where the sample goes furthest.
        far = np.flatnonzero(sample.window == sample.window.max())
        rows = np.append(resample(sample.weight, COMPARED // 2, context.rng), context.rng.choice(far, COMPARED // 2))
        values = candidates(context, sample.x[rows])
        ranks, known = _ranks(values), _ranks(sample.scores[rows])
        extremity = (np.median(values, axis=0) - own.min(axis=1)) / np.maximum(values.std(axis=0), 1e-300)
        need = np.clip(extremity, 0.1, FARTHEST) ** 2 * ranks.any(axis=0)
        chosen: list[int] = []
        most = min(MOST_SCORES - len(sample.conditional), MOST_SCORES // 2, context.room // len(sample))
        while len(chosen) < most and (need := need * ((ranks.T @ known).max(axis=1) < self.alike)).any():
            chosen.append(int(((np.maximum(ranks.T @ ranks, 0) ** 8 @ need) * (need > 0)).argmax()))
            known = np.column_stack([known, ranks[:, chosen[-1]]])
        if chosen:
            new = candidates.of(self.noise[chosen], candidates.branch[chosen])
            sample = sample.with_scores(new, new(context, sample.x))
        likeness = ranks.T @ known
        served_by = np.where(likeness.max(axis=1) > RELATED, likeness.argmax(axis=1), -1)
        return replace(self, sample=sample, served_by=served_by, done=True)


def _ranks(values: Array) -> Array:
    """Return each column's ranks, centred and of length 1, so that their products are rank correlations."""
    ranks = stats.rankdata(values, axis=0) - (len(values) + 1) / 2
    return ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1e-300)


@saved("failure_places")
@dataclass(frozen=True)
class FailurePlaces:
    """What the last run showed of where failure is."""

    probability: float
    rows: Array  #: The draws at which some equally likely failures are...
    served_by: Array  #: ...and the conditional score that serves each, or -1.


class Depths:
    """For each conditional score that matters: the normal score at which it fails, and how far the sample has gone."""

    def __init__(self, sample: PosteriorSample, places: FailurePlaces) -> None:
        assert sample.conditional is not None and sample.scores is not None
        self.sample, count, found = sample, len(sample.conditional), places.probability > 0
        # Until something has failed, every score is followed towards 0.
        by_distance = np.arange(1 if found else count)
        used = np.union1d(by_distance, places.served_by[places.served_by >= 0])
        quantiles = dict(zip(used, sample.quantiles(used), strict=True))
        depth, share, distance = np.zeros(count), np.zeros(count), np.full(count, np.inf)
        distance[by_distance] = [quantiles[k].distance for k in by_distance]
        index = max(-special.ndtri(places.probability), 0) if found else min(distance.min(), 10 * FARTHEST)
        # With one branch, failures show what the noise adds, and the score is followed only if it matters without that.
        is_shown = len(sample.conditional.unit) == 1 and (places.served_by >= 0).any()
        near = distance < (1 if found and is_shown else NEAR) * index + 0.5
        depth[near] = np.clip(distance[near], 0, min(index + 1, FARTHEST))
        share[near] = np.exp(np.clip(special.log_ndtr(-distance[near]) - special.log_ndtr(-index), -7, 0))
        for k in np.unique(places.served_by[places.served_by >= 0]) if found else ():
            r = quantiles[k].normal_score(sample.scores[places.rows[places.served_by == k], k])
            # Where few failures show a score, their mean is taken at its lower side.
            depth[k] = np.clip(r.mean() - 1 / np.sqrt(len(r)) + 0.2, max(float(depth[k]), 0.1), FARTHEST)
            share[k] = max(float(share[k]), len(r) / len(places.rows))
        self.scores = np.flatnonzero(share)
        self.depth, self.share, self.quantiles = (
            depth[self.scores],
            share[self.scores],
            [quantiles[k] for k in self.scores],
        )
        self.reach = np.array([own.reach for own in self.quantiles])
        shifted = np.zeros(count)
        for tilt in sample.tilts:
            shifted[tilt.scores] = np.maximum(shifted[tilt.scores], tilt.shift)
        self.shifted = shifted[self.scores]  #: The furthest shift of any window.

    @cached_property
    def severity(self) -> Array:
        """A number for each draw that rises with its chance of failing."""
        assert self.sample.scores is not None
        if not len(self.scores):
            return -self.sample.scores[:, 0]
        return Tilt.of(self.scores, self.quantiles, np.maximum(self.depth, 0.1), self.share, 5.0)(self.sample.scores)

    def next_tilt(self, step: float) -> Tilt:
        """Return the window that goes at most a step further in each score. Lesser scores get more than their share.

        Beyond the sample a tilt rests on extrapolation, and may be far steeper than was meant. The step is then
        shortened, since chains that start from a handful of draws give too low an estimate.
        """
        sample, left = self.sample, self.depth - self.shifted
        assert sample.scores is not None
        rise = left / np.maximum(np.ceil(left / step), 1)
        fewest = min(FEWEST_STARTS, (sample.window == sample.window.max()).sum() / 12)
        for factor in 0.75 ** np.arange(8):
            shift = np.where(left > 0, self.shifted + factor * rise, self.depth)
            tilt = Tilt.of(self.scores, self.quantiles, shift, np.sqrt(self.share), 2.0)
            if effective_size(normalised(np.log(sample.weight + 1e-300) + tilt(sample.scores))) >= fewest:
                break
        return tilt
