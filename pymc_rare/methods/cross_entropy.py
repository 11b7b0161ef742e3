"""The improved cross-entropy method (Papaioannou et al., 2019) and its Bayesian forms (Chan, 2024, chapters 5, 6).

Each level draws from the last proposal, sharpens a smooth stand-in Φ(-margin / width) for the failure
indicator, and fits the next proposal to the weighted draws. Without a prior, a state that no draw happened to
have gets probability 0 for good, and the estimate is too low: the zero-count problem. The estimate comes from
fresh draws of the last proposal, so it is unbiased whenever that proposal can reach every failure.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array, effective_size, normalised, resample
from pymc_rare.methods.importance.fitting import FULL_RANK, Sample
from pymc_rare.methods.importance.mixture import Components, Mixture
from pymc_rare.methods.importance.weighing import Weighing
from pymc_rare.methods.run import Level, Run
from pymc_rare.methods.settings import Method, check_count, check_number, check_positive
from pymc_rare.methods.study import Study
from pymc_rare.methods.task import Blocks, Task
from pymc_rare.methods.tempering import Tempering
from pymc_rare.methods.uncertainty import binomial_interval
from pymc_rare.population import Population
from pymc_rare.problem import Calibration, Problem
from pymc_rare.tags import saved
from pymc_rare.target import Context, Target

MOST_LEVELS, MOST_COMPONENTS = 50, 10
#: The share of a continuous proposal that has at least the prior's spread, which bounds the weights' variance.
DEFENCE = 0.1


def _cov(log_weight: Array) -> float:
    return float(np.sqrt(max(len(log_weight) / effective_size(normalised(log_weight)) - 1, 0)))


@saved("cross_entropy_iteration")
@dataclass(frozen=True, kw_only=True)
class Learning(Task):
    """A stage is one level."""

    size: int
    components: int | None
    prior: float | None
    delta: float
    calibration: Calibration | None
    tempering: Tempering | None
    proposal: Mixture = field(default_factory=Mixture)
    width: float = np.inf
    levels: tuple[Level, ...] = ()
    notes: tuple[str, ...] = ()

    def status(self) -> tuple[str, float]:
        return f"level {len(self.levels)}", np.nan

    def advance(self, context: Context) -> Self:
        if self.tempering and not self.tempering.done:
            return replace(self, tempering=self.tempering.advance(context))
        frame = self.tempering.frame if self.tempering else None
        # Tables over states cannot follow a score that varies within a state.
        target = Target(context, frame, self.calibration, plain=len(context.problem.cells) > 0)
        if target.room < 2 * self.size or len(self.levels) >= MOST_LEVELS:
            note = "Cross-entropy ran out of levels or calls before its proposal fitted the failures. Allow more calls."
            return replace(self, done=True, notes=(note,))
        first_call = context.ledger.calls
        drawn = target.evaluate(self.proposal.draw(self.size, context.problem.dim, context.rng), np.arange(self.size))
        gap, possible = np.clip(drawn.score, 0, 1e300), np.isfinite(drawn.log_weight)
        before = np.where(possible, special.log_ndtr(-gap / self.width), -np.inf)
        failed = (gap == 0) & possible
        # As in the thesis, the width follows from the smooth indicators alone, without the importance weights.
        done = failed.any() and _cov(np.where(failed, -np.maximum(before, -1e300), -np.inf)) <= self.delta
        width = 0.0 if done else self._next_width(gap[possible], before[possible])
        smooth = np.where(failed, 0, -np.inf) if done else special.log_ndtr(-gap / width)
        weight = normalised(smooth + drawn.log_weight - self.proposal.log_ratio(drawn.u))
        proposal = self.proposal if done and not self.levels else self._fitted(target, drawn, weight)
        level = Level(width, float(failed.mean()), np.nan, self.size, context.ledger.calls - first_call)
        return replace(self, proposal=proposal, width=width, levels=(*self.levels, level), done=bool(done))

    def _next_width(self, gap: Array, before: Array) -> float:
        """Narrow the indicator until its ratio to the last one has the wanted coefficient of variation."""
        if not gap.any():
            return self.width
        high = np.log(min(self.width, 1e3 * gap.max()))
        low = min(high, np.log(gap[gap > 0].min() / 6))
        if gap.min() == gap.max():  # A flat batch says nothing about the width.
            return float(np.exp(min(high, np.log(gap.max()))))
        for _ in range(30):
            middle = (low + high) / 2
            ratio = special.log_ndtr(-np.minimum(gap / np.exp(middle), 1e100)) - np.maximum(before, -1e300)
            low, high = (middle, high) if _cov(ratio) > self.delta else (low, middle)
        return float(np.exp(high))

    def _fitted(self, target: Target, drawn: Population, weight: Array) -> Mixture:
        cells, rng = target.cells, target.rng
        columns, gradients = np.setdiff1d(np.arange(target.problem.dim), cells.columns), None
        if len(columns) > FULL_RANK and target.problem.differentiable and target.room > 2 * self.size:
            gradients = target.gradient(drawn.u[resample(weight, min(12, self.size // 3), rng)], None)[1][:, columns]
            gradients = gradients[np.isfinite(gradients).all(axis=1) & gradients.any(axis=1)]
        rows = weight > 1e-9 * weight.max()
        sample = Sample.of(drawn.u[rows], weight[rows], columns, gradients, cells)
        base, effective = cells.probabilities, sample.weight.sum()

        def fit(count: int) -> tuple[float, Components]:
            """Return the weighted maximum a posteriori mixture, after its information criterion."""
            states = (base > 0).sum(axis=1, keepdims=True)
            # The thesis's choices, lowered where many columns would fill every draw with rare states.
            usual = self.size * np.minimum(0.01 if self.components == 1 else 0.1 / states, 3 / max(len(cells), 1))
            extra = (usual if self.prior is None else self.prior) / count * effective / self.size * (base > 0)

            def posterior_mode(counts: Array) -> Array:
                return (counts + extra) / (counts + extra).sum(axis=2, keepdims=True)

            tries = [
                sample.fit(count, posterior_mode, base, 10, rng) for _ in range(2 if count > 1 and len(cells) else 1)
            ]
            found, likelihood = max(tries, key=lambda pair: pair[1])
            # Tables are penalised as in the thesis, for which the weights sum to the number of draws.
            scale = self.size / effective if len(cells) else 1.0
            return len(found.weights) * sample.parameters() * np.log(
                scale * effective + 1
            ) - 2 * scale * likelihood, found

        options = [fit(self.components or 1)]
        while self.components is None and len(options) < MOST_COMPONENTS:
            options.append(fit(len(options) + 1))
            if np.argmin([criterion for criterion, _ in options]) < len(options) - 3:
                break
        best = min(options, key=lambda pair: pair[0])[1]
        if best.factors is None:
            return Mixture((best,))
        return Mixture((best, best.widened(1.0)), np.array([1 - DEFENCE, DEFENCE]))


@saved("cross_entropy_study")
@dataclass(kw_only=True)
class CrossEntropyStudy(Study):
    """Every chain learns its own proposal, so chains that lose different modes disagree."""

    components: int | None
    prior: float | None
    delta: float
    learned: tuple[Learning, ...] = ()

    moves = False

    def calibrates(self, problem: Problem) -> bool:
        return not len(problem.cells)

    def plan(self, problem: Problem) -> bool:
        if self.phase == "learning":
            self.learned = tuple(chain.task for chain in self.chains if isinstance(chain.task, Learning))
            self.notes += tuple(note for task in self.learned for note in task.notes)
            # The estimate gets half as many calls as the learning took, and at least one level's.
            size = self.request.draws * max(1, max(len(task.levels) for task in self.learned) // 2)
            self.phase, size = "main", min(size, self.left // len(self.chains))
            if size:
                return self.start_round(problem, size)
        return super().plan(problem)

    def start_round(self, problem: Problem, size: int) -> bool:
        if not self.learned:
            self.phase = "learning"
        for i, chain in enumerate(self.chains):
            self.assign(chain, self._task(problem, i, size), size, 1 / len(self.chains))
        return True

    def _task(self, problem: Problem, i: int, size: int) -> Task:
        if not self.learned:
            return Learning(
                size=size,
                components=self.components,
                prior=self.prior,
                delta=self.delta,
                calibration=self.calibration,
                tempering=self.tempering(problem, size),
            )
        tempering = self.learned[i].tempering
        task = Weighing(size=size, proposal=self.learned[i].proposal, frame=tempering.frame if tempering else None)
        return Blocks.of(task, self.batch(problem), self.request.draws)

    def estimate(self) -> Run | None:
        run = super().estimate()
        # Weighted draws that miss prove nothing, but each first level is a crude sample.
        first = [task.levels[0] for task in self.learned if task.levels and task.tempering is None]
        hits = sum(round(level.conditional_probability * level.particles) for level in first)
        return run and replace(run, bound=binomial_interval(hits, sum(level.particles for level in first))[1])

    def chain_runs(self) -> list[Run | None]:
        runs = super().chain_runs()
        pairs = zip(runs, self.learned, strict=False)
        return [run and replace(run, levels=task.levels + run.levels) for run, task in pairs] or runs


@dataclass(frozen=True)
class CrossEntropy(Method):
    """Importance sampling from a mixture that is fitted level by level, with ``draws`` particles a level.

    Parameters
    ----------
    components
        The number of mixture components: 1 gives BiCE. By default BIC picks up to 10, which gives BiCE-CM.
    prior
        The count added to every state of every discrete variable, shared among the components, where a level's
        weights sum to ``draws``. 0 gives plain iCE, which is biased on discrete models. By default it is 1% of
        ``draws`` for one component, and otherwise 10% of ``draws`` over the number of states.
    delta
        The coefficient of variation that a level's weights aim at, and at which the levels stop.
    """

    components: int | None = None
    prior: float | None = None
    delta: float = 1.5

    _name, _takes_step = "cross_entropy", False

    def __post_init__(self) -> None:
        if self.components is not None:
            check_count("components", self.components, 1)
        if self.prior is not None:
            check_number("prior", self.prior, lambda x: x >= 0, "a number of at least 0")
        check_positive("delta", self.delta)

    @property
    def _smooth(self) -> bool:
        return True

    def _study(self, **shared: Any) -> Study:
        components = None if self.components is None else int(self.components)
        return CrossEntropyStudy(components=components, prior=self.prior, delta=float(self.delta), **shared)
