"""Learn a proposal for ``auto`` from rounds of its own weighted draws.

Each round fits a mixture to all the failures so far, surrounds it with wider components as a defence, and
draws a trial batch. Those fresh draws show how good each part is, and so set the parts' shares in the next
round. No trial enters the estimate, so choosing by them adds no bias.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array, effective_size, log_sum, normalised, resample
from pymc_rare.methods.importance.corners import with_thresholds
from pymc_rare.methods.importance.fitting import Sample
from pymc_rare.methods.importance.mixture import Components, Mixture
from pymc_rare.methods.importance.screen import Screen
from pymc_rare.methods.importance.weighing import normaliser
from pymc_rare.methods.task import Task, block_size
from pymc_rare.population import Population
from pymc_rare.problem import Cells
from pymc_rare.tags import saved
from pymc_rare.target import Context, Frame, Target

#: The least share of each kind of part.
FLOORS = {
    "fitted": 0.15,
    "wide": 0.12,
    "broad": 0.05,
    "shifts": 0.1,
    "centres": 0.1,
    "corners": 0.1,
    "cuts": 0.1,
    "kindred": 0.25,
    "earlier": 0.02,
}
#: The share of the fitting weight that the pilot's failures keep, so that no mode of theirs is forgotten.
PILOT_SHARE = 0.1
MOST_COMPONENTS = 16
#: A relative variance above this is worth another round, and a gamble needs this share of effective draws.
POOR, GAMBLE = 15, 0.01
#: Among more discrete columns than this, no batch is large enough to try the rare states of each.
MOST_INFLATED = 2000


@saved("trial")
@dataclass(frozen=True)
class Trial:
    """What a fresh batch showed of a proposal."""

    probability: float
    variance: float  #: Of one draw's contribution, relative to the probability.
    effective: float

    @classmethod
    def of(cls, log_weight: Array, size: int, noise: float = 0.0) -> "Trial":
        """Summarise the log weights of a batch's failures. ``noise`` is the cov² of their normalising constant."""
        if not len(log_weight):
            return cls(0.0, np.inf, 0.0)
        effective = effective_size(normalised(log_weight))
        return cls(float(np.exp(log_sum(log_weight[None])[0])) / size, size / effective - 1 + size * noise, effective)


def sparse_tables(counts: Array, base: Array) -> Array:
    """Turn counts of states into probabilities, leaving a column at ``base`` unless its counts clearly differ.

    In hundreds of columns, fitting the noise of each would collapse the weights.
    """
    mass = np.maximum(counts.sum(axis=2, keepdims=True), 1e-300)
    seen = counts / mass
    with np.errstate(divide="ignore", invalid="ignore"):
        evidence = 2 * np.where(seen > 0, counts * np.log(seen / base), 0).sum(axis=2, keepdims=True)
    noise = (base > 0).sum(axis=1, keepdims=True) - 1 + np.log(len(base)) / 2
    trust = np.clip(1 - noise / np.maximum(evidence, 1e-9), 0, 0.95)
    # No state becomes rarer than it is in the prior, or than 1 in 20.
    tables = np.maximum(trust * seen + (1 - trust) * base, np.minimum(base, 0.05))
    return tables / tables.sum(axis=2, keepdims=True)


def inflated(tables: Array, cells: Cells, extra: float) -> Array:
    """Give rare states a chance, so that a draw has about ``extra`` more of them."""
    if len(cells) > MOST_INFLATED:
        return tables
    possible = cells.probabilities > 0
    tables = np.maximum(tables, possible * min(0.1, extra / len(cells)))
    return tables / tables.sum(axis=-1, keepdims=True)


def clipped(log_weight: Array) -> Array:
    """Normalise weights after cutting the few largest down, so that no single particle decides a fit."""
    rank = max(1, min(len(log_weight), round(np.sqrt(len(log_weight)) / 4)))
    top = np.partition(log_weight, -rank)[-rank]
    return normalised(np.minimum(log_weight, top) if np.isfinite(top) else log_weight)


def best_shares(log_ratios: Array, log_target: Array, drawn_from: Array, floors: Array) -> Array:
    """Return the shares of parts that minimise the second moment of the weights, as these draws estimate it."""
    top = log_ratios.max(axis=1)
    ratios = np.exp(log_ratios - top[:, None])
    cost = normalised(2 * log_target - drawn_from - top)
    free, spare = np.full(len(floors), 1 / len(floors)), 1 - floors.sum()
    for _ in range(30):
        density = ratios @ (floors + spare * free)
        free *= np.sqrt((cost / density**2) @ ratios) + 1e-300
        free /= free.sum()
    return floors + spare * free


def _tabled(sample: Sample, rng: np.random.Generator) -> Components:
    """Fit tables of states to the modes, and add one product over all of them for the modes not seen."""
    base, count = sample.cells.probabilities, int(np.clip(sample.weight.sum() / 12, 2, MOST_COMPONENTS))
    modes, single = (sample.fit(k, lambda counts: sparse_tables(counts, base), base, 6, rng)[0] for k in (count, 1))
    assert modes.tables is not None and single.tables is not None
    tables = np.concatenate([0.9 * modes.tables + 0.1 * single.tables, inflated(single.tables, sample.cells, 0.5)])
    return replace(modes, weights=np.append(modes.weights, 1) / 2, tables=tables)


@dataclass(frozen=True, kw_only=True)
class Fit(Task):
    """A task that ends with a proposal, and with the trials by which to judge it."""

    batch: int
    rounds: int  #: How many trials are still to come.
    history: tuple[tuple[Mixture, int], ...] = ()
    shares: dict[str, float] = field(default_factory=dict)
    proposal: Mixture | None = None
    screen: Screen | None = None
    trials: tuple[Trial, ...] = ()


@saved("mixture_adaptation")
@dataclass(frozen=True, kw_only=True)
class Adapting(Fit):
    """A stage is one round."""

    pilot: Array  #: A splitting pilot's failures, and how many independent ones they are worth.
    pilot_worth: float
    frame: Frame | None = None
    gradients: Array | None = None
    shifts: Components | None = None
    centres: Array | None = None  #: Of cooled chains, which the fit might merge or forget.
    cornered: bool = False  #: Whether design points failed to explain the event, as they do where it has corners.
    spare_rounds: int = 0  #: More trials, if the last one is poor.
    gamble: bool = False  #: Whether to give up after a trial that is very poor.
    elite: Population | None = None  #: The failures of all batches.

    def status(self) -> tuple[str, float]:
        return f"fit {len(self.history) + 1}", self.trials[-1].probability if self.trials else np.nan

    def joined(self, failures: Array, centres: Array, worth: float, rng: np.random.Generator) -> Self:
        """Add failures from other modes to the pilot's. Each source gets rows in proportion to its worth."""
        rows = resample(np.ones(len(self.pilot)), max(1, int(len(failures) * self.pilot_worth / worth)), rng)
        return replace(
            self,
            pilot=np.concatenate([self.pilot[rows], failures]),
            pilot_worth=self.pilot_worth + worth,
            centres=centres if self.centres is None else np.concatenate([self.centres, centres]),
            # Gradients that led to no design point would crowd better directions out.
            gradients=None if self.shifts is None else self.gradients,
        )

    @property
    def even(self) -> bool:
        """Whether the trials favour the part that favours no direction, so that no mode can be missing."""
        return self.shares.get("broad", 0) > 0.4

    def advance(self, context: Context) -> Self:
        target = Target(context, self.frame, plain=True)
        parts = self.parts(target)
        proposal = self.mixed(parts)
        size = min(self.batch, target.room, 4 * block_size(context.problem.dim))
        if not self.rounds or size < 20:
            return replace(self, proposal=proposal, done=True, elite=None, history=())
        particles = target.evaluate(proposal.draw(size, context.problem.dim, context.rng), np.arange(size))
        state = self.tried(target, parts, proposal, particles)
        if self.gamble and state.trials[-1].effective < GAMBLE * size and (self.trials or not state.even):
            return replace(state, done=True, elite=None, history=())
        if not state.rounds and self.spare_rounds and state.trials[-1].variance > POOR and target.room >= size:
            return replace(state, rounds=1, spare_rounds=self.spare_rounds - 1)
        return state

    def mixed(self, parts: dict[str, Components]) -> Mixture:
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
        drawn_from = log_sum(ratios + np.log(proposal.shares))
        log_mean, noise = normaliser(target, size)
        trial = Trial.of(failed.log_weight - drawn_from - log_mean, size, noise)
        floors = np.array([FLOORS[name.split()[0]] for name in parts])
        shares = best_shares(ratios, failed.log_weight, drawn_from, floors)
        return replace(state, trials=(*self.trials, trial), shares=dict(zip(parts, shares.tolist(), strict=True)))

    def drawn_from(self, u: Array) -> Array:
        """Return the log density of all batches together, over the standard normal's (the balance heuristic)."""
        return log_sum(np.column_stack([proposal.log_ratio(u) + np.log(size) for proposal, size in self.history]))

    def _training(self) -> tuple[Array, Array, float]:
        even = np.full(len(self.pilot), 1 / len(self.pilot))
        if self.elite is None or not len(self.elite):
            return self.pilot, even, self.pilot_worth
        weight = clipped(self.elite.log_weight - self.drawn_from(self.elite.u))
        worth = effective_size(weight)
        share = max(
            PILOT_SHARE * min(1.0, 10 * self.pilot_worth / worth),
            self.pilot_worth / (self.pilot_worth + worth),
        )
        weight = np.append(share * even, (1 - share) * weight)
        return np.concatenate([self.pilot, self.elite.u]), weight, worth + self.pilot_worth

    def parts(self, target: Target) -> dict[str, Components]:
        cells = target.cells
        columns = np.setdiff1d(np.arange(target.problem.dim), cells.columns)
        u, weight, worth = self._training()
        centres = None if self.centres is None else self.centres[:, columns]
        sample = Sample.of(u, weight, columns, self.gradients, cells, worth, centres)
        rank, base = sample.z.shape[1], cells.probabilities
        count = int(np.clip(worth / (6 + rank * rank), 4, MOST_COMPONENTS))
        fitted, _ = sample.fit(count, lambda counts: sparse_tables(counts, base), base, 4, target.rng)
        even = np.sqrt(fitted.weights) / np.sqrt(fitted.weights).sum()
        wide = replace(
            fitted,
            weights=even,
            tables=None if fitted.tables is None else inflated(fitted.tables, cells, 0.5),
        )
        broad = Components(cells=cells, tables=inflated(base[None], cells, 1.5) if len(cells) else None)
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
        if self.cornered and len(cut := with_thresholds(cells, columns, u, sample.weight)) > len(cells):
            parts["corners"] = _tabled(Sample.of(u, weight, columns[:0], None, cut, worth), target.rng)
        return parts | ({} if self.shifts is None else {"shifts": self.shifts})
