"""The families of proposals that are fitted to failures. None serves every problem, so all compete.

==============  ===========================================================================
subspace        Gaussian modes within a few directions, from gradients and the failures
full            One Gaussian with a full covariance, as narrow as the failures are
diagonal        A mean and a spread for each column, shrunk towards those of its variable
diagonal modes  Several of those, each shrunk towards what they have in common
design points   A Gaussian at each of several design points, shaped by the failures there
corners         Modes over the states "beyond its threshold or not" of each column
exchangeable    A Gaussian that treats the elements of some variables alike
elements ...    One density for all elements of a variable in a set: see ``elements.py``
==============  ===========================================================================
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from pymc_rare.arrays import Array, effective_size, half_square, resample
from pymc_rare.importance_sampling.adaptive import MOST_COMPONENTS
from pymc_rare.importance_sampling.discretisation import discretised
from pymc_rare.importance_sampling.element_laws import BIN, Histograms, JointGaussian
from pymc_rare.importance_sampling.elements import ElementSets
from pymc_rare.importance_sampling.fitting import WeightedSample, first_shares, subspace
from pymc_rare.importance_sampling.gaussians import (
    DiagonalGaussian,
    DiagonalModes,
    ExchangeableGaussian,
    cross_validated_covariance,
)
from pymc_rare.importance_sampling.half_spaces import HalfSpaces
from pymc_rare.importance_sampling.mixture import Components, Mixture, Part, Product, gaussian_log_ratios, take
from pymc_rare.importance_sampling.pmfs import fit_modes, inflated, shrunk_pmfs
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.problem.target import Target

#: The most columns for a full covariance, and for several diagonal ones.
MOST_FULL = 100
#: The most design points that each get a Gaussian of their own.
MOST_MODES = 32
#: The fewest elements that are pooled, the most attributes that one has, and the most sizes of variable that are tried.
FEWEST_ELEMENTS, MOST_ATTRIBUTES, MOST_SIZES = 4, 4, 2


@dataclass(frozen=True)
class Families:
    """Fits each family to particles whose weights sum to their effective sample size."""

    target: Target
    gradients: Array | None = None  #: Directions in the continuous columns that are known to matter.
    design_points: HalfSpaces | None = None

    @cached_property
    def marginals(self) -> CategoricalMarginals:
        return self.target.marginals

    @cached_property
    def continuous(self) -> Array:
        return self.target.continuous

    @cached_property
    def fitters(self) -> dict[str, Callable[[Array, Array], Part]]:
        """Each family that suits the problem, by name."""
        count = len(self.continuous)
        found: dict[str, Callable[[Array, Array], Part]] = {"subspace": self.subspace, "diagonal": self.independent}
        if 0 < count <= MOST_FULL:
            found["full"] = self._full
        if self.design_points is not None and 1 < self.design_points.size <= MOST_MODES:
            found["design points"] = self._at_design_points
        if self.target.problem.dim > 1:
            found["corners"] = self._corners
        if count > 1 and self.target.problem.dim <= MOST_FULL:
            found["diagonal modes"] = self._diagonal_modes
        for i, columns in enumerate(self._element_tables()):
            flat = columns.reshape(len(columns), -1)
            layouts = [(flat, sets) for sets in ("all", "single", *(("prefix", "window") if flat.shape[1] > 8 else ()))]
            if columns.ndim > 2:
                for table in (columns, np.moveaxis(columns, 1, -1)):
                    layouts.append((table.reshape(len(columns), -1), f"rows of {table.shape[-1]}"))
            found[f"exchangeable {i}"] = partial(self._exchangeable, flat)
            found[f"elements {i}, modes"] = partial(self._several, partial(self._elements, flat, "all", False), flat)
            for j, (table, sets) in enumerate(layouts):
                found[f"elements {i}.{j} {sets}"] = partial(self._elements, table, sets, False)
                if len(table) > 1 and sets != "all":
                    found[f"elements {i}.{j} {sets}, correlated"] = partial(self._elements, table, sets, True)
        return found

    def _element_tables(self) -> Iterator[Array]:
        """Yield columns by attribute and element: of the variables of each shape, then of the whole model as one."""
        variables, by_shape = self.target.problem.variables, defaultdict(list)
        for columns in variables:
            if columns.size >= FEWEST_ELEMENTS:
                by_shape[columns.squeeze().shape].append(columns.squeeze())
        for group in sorted(by_shape.values(), key=lambda group: -len(group) * group[0].size)[:MOST_SIZES]:
            yield np.stack(group) if len(group) <= MOST_ATTRIBUTES else np.stack(group).reshape(1, len(group), -1)
        if len(variables) > 1 and self.target.problem.dim >= FEWEST_ELEMENTS:
            yield np.arange(self.target.problem.dim)[None]

    def _elements(self, columns: Array, sets: str, correlated: bool, u: Array, weight: Array) -> Part:
        law: Histograms | JointGaussian = JointGaussian(np.zeros(len(columns)), np.eye(len(columns)))
        if not correlated:
            # The bins of a discrete attribute start from its first step, so that they tell its states apart.
            steps = dict(zip(self.marginals.columns.tolist(), self.marginals.steps[:, 0].tolist(), strict=True))
            offsets = np.nan_to_num([steps.get(own[0], 0.0) for own in columns], posinf=0, neginf=0) % BIN
            law = Histograms(offsets, np.zeros(0))
        u, weight = thinned_sample(u, weight, max(150, 100_000 // columns.size), self.target.rng)
        return Product((ElementSets.fit(u, weight, columns, sets, law), *self.independent(u, weight, columns).factors))

    def _exchangeable(self, columns: Array, u: Array, weight: Array) -> Part:
        return Product((ExchangeableGaussian.fit(u, weight, columns), *self.independent(u, weight, columns).factors))

    def _several(self, fitter: Callable[[Array, Array], Part], columns: Array, u: Array, weight: Array) -> Part:
        """Fit a family to each third of the failures, along the main way in which their elements' quantiles differ."""
        u, weight = thinned_sample(u, weight, max(300, 100_000 // columns.size), self.target.rng)
        ranks = np.linspace(0, columns.shape[1] - 1, 12).round().astype(int)
        quantiles = special.ndtr(np.sort(u[:, columns], axis=2)[..., ranks]).reshape(len(u), -1)
        centred = quantiles - weight @ quantiles / weight.sum()
        order = np.argsort(centred @ np.linalg.eigh((centred.T * weight) @ centred)[1][:, -1])
        third = (3 * (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()).astype(int)
        parts = tuple(fitter(u[order[third == k]], weight[order[third == k]]) for k in np.unique(third))
        return Mixture(parts, np.full(len(parts), 1 / len(parts)))

    def independent(self, u: Array, weight: Array, without: Array | None = None) -> Product:
        """Fit every column on its own, but for those named."""
        wanted = np.ones(u.shape[1], bool)
        wanted[[] if without is None else without.ravel()] = False
        factors: list[Part] = []
        if len(marginals := self.marginals.only(wanted[self.marginals.columns])):
            sample = WeightedSample.of(u, weight, self.continuous[:0], None, marginals, weight.sum())
            factors.append(self._modes(sample, 1))
        wanted[self.marginals.columns] = False
        if variables := [own for x in self.target.problem.variables if len(own := x[wanted[x]].ravel())]:
            factors.append(DiagonalGaussian.fit(u, weight, variables))
        return Product(tuple(factors))

    def _modes(self, sample: WeightedSample, count: int) -> Components:
        prior = sample.marginals.probabilities
        return sample.fit(count, lambda counts: shrunk_pmfs(counts, prior), prior, 4, self.target.rng)[0]

    def subspace(self, u: Array, weight: Array) -> Components:
        """Fit modes within a subspace, which is fitted too."""
        ess, columns, basis = weight.sum(), self.continuous, None
        if len(columns):
            basis = subspace(take(u, columns), weight / ess, self.gradients, ess, by_second_moment=True)
        sample = WeightedSample.of(u, weight, columns, None, self.marginals, ess, basis)
        rank = sample.z.shape[1]
        fitted = self._modes(sample, int(np.clip(ess / (6 + rank * rank), 4, MOST_COMPONENTS)))
        return fitted if fitted.factors is None else replace(fitted, factors=fitted.factors * (1 + 0.2 / np.sqrt(rank)))

    def _full(self, u: Array, weight: Array) -> Part:
        ess, count = weight.sum(), len(self.continuous)
        sample = WeightedSample.of(u, weight, self.continuous, None, self.marginals, ess, np.eye(count))
        factors = np.linalg.cholesky(cross_validated_covariance(sample.z, sample.weight, self.target.rng))[None]
        states = self._modes(replace(sample, z=sample.z[:, :0]), 1)
        fitted = replace(states, means=(sample.weight @ sample.z / ess)[None], factors=factors)
        return Mixture((fitted, replace(fitted, factors=factors * (1 + 0.8 / np.sqrt(count)))), np.array([0.75, 0.25]))

    def _diagonal_modes(self, u: Array, weight: Array) -> Part:
        count = int(np.clip(weight.sum() / 4, 2, MOST_COMPONENTS))
        # Modes differ in which columns are extreme, so ordinary values are left out of the first assignment.
        extremes = np.sign(u) * np.maximum(np.abs(u) - 1, 0)
        fitted = DiagonalModes.fit(u, weight, first_shares(extremes, weight, count, self.target.rng))
        # Failures have heavier tails than a narrow Gaussian, so a copy goes most of the way back to the prior's spread.
        return Mixture((fitted, replace(fitted, sds=np.maximum(fitted.sds, fitted.sds**0.3))), np.array([0.6, 0.4]))

    def _at_design_points(self, u: Array, weight: Array) -> Part:
        """Fit a Gaussian at each design point. Each is shrunk towards the offset and the spread that they share."""
        points = self.design_points
        assert points is not None
        basis = np.linalg.qr(points.normals.T)[0]
        z, normals, identity = take(u, self.continuous) @ basis, points.normals @ basis, np.eye(basis.shape[1])
        means, factors, weights = points.means[:, None] * normals, None, points.weights
        for _ in range(3):
            share = special.softmax(gaussian_log_ratios(z, means, factors) + np.log(weights), axis=1) * weight[:, None]
            mass = share.sum(axis=0)
            offset = (share * (z @ normals.T - points.means)).sum() / weight.sum()
            means = (share.T @ z + (points.means + offset)[:, None] * normals) / (mass + 1)[:, None]
            residuals = z - means[:, None]
            scatter = (residuals.mT * share.T[:, None]) @ residuals
            variance = (scatter.trace(axis1=1, axis2=2).sum() / len(identity) + len(mass)) / (weight.sum() + 1)
            prior = len(identity) + 2
            factors = np.linalg.cholesky(
                (scatter + prior * min(variance, 1) * identity) / (mass + prior)[:, None, None]
            )
            weights = (mass + 3 * len(mass) * points.weights) / (weight.sum() + 3 * len(mass))
        modes = Components(weights, self.continuous, basis, means, factors)
        return Product((modes, *self.independent(u, weight, self.continuous).factors))

    def _corners(self, u: Array, weight: Array) -> Part:
        marginals = discretised(self.marginals, self.continuous, u, weight) if len(self.continuous) else self.marginals
        if not len(marginals):
            return Components()
        sample = WeightedSample.of(u, weight, self.continuous[:0], None, marginals, weight.sum())
        modes, blurred, single = fit_modes(
            sample, int(np.clip(weight.sum() / 12, 2, MOST_COMPONENTS)), 0.1, self.target.rng
        )
        pmfs = np.concatenate([blurred, inflated(single, marginals, 0.5)])
        return replace(modes, weights=np.append(modes.weights, 1) / 2, pmfs=pmfs)

    def defences(self, u: Array, weight: Array) -> tuple[Components, Components]:
        """Return a subspace fit made wider than the prior, and a law around the origin that reaches as far out."""
        fitted = self.subspace(u, weight)
        marginals, even = self.marginals, np.sqrt(fitted.weights) / np.sqrt(fitted.weights).sum()
        wide = replace(
            fitted, weights=even, pmfs=None if fitted.pmfs is None else inflated(fitted.pmfs, marginals, 0.5)
        )
        pmfs = inflated(marginals.probabilities[None], marginals, 1.5) if len(marginals) else None
        broad = Components(marginals=marginals, pmfs=pmfs)
        if fitted.factors is None or fitted.basis is None:
            return wide, broad
        rank = fitted.basis.shape[1]
        radius = np.sqrt(
            max(1.0, 2 * weight @ half_square(take(u, self.continuous) @ fitted.basis) / weight.sum() / rank)
        )
        broad = replace(
            broad,
            columns=self.continuous,
            basis=fitted.basis,
            means=np.zeros((1, rank)),
            factors=radius * np.eye(rank)[None],
            rest=max(1.0, fitted.rest),
        )
        return wide.widened(1 + 0.5 / np.sqrt(rank)), broad


def thinned_rows(weight: Array, most: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return at most this many distinct rows, in order, with weights that sum to no more than they are worth."""
    rows = np.arange(len(weight))
    if len(weight) > most:
        rows, copies = np.unique(resample(weight, most, rng), return_counts=True)
        weight = copies * (weight.sum() / most)
    return rows, weight * min(1.0, effective_size(weight) / weight.sum())


def thinned_sample(u: Array, weight: Array, most: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the particles that ``thinned_rows`` keeps, with their weights."""
    rows, weight = thinned_rows(weight, most, rng)
    return u[rows], weight
