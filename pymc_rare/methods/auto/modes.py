"""What the pilot's searches have found of the ways of failing, as parts of a proposal."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array, log_sum, normalised, resample
from pymc_rare.design_points.branches import BranchDesignPoints
from pymc_rare.design_points.hlrf import DesignPointSearch, log_rare_states
from pymc_rare.design_points.intersection import IntersectionSearch
from pymc_rare.engine.blocks import block_size
from pymc_rare.estimates.run import Run
from pymc_rare.importance_sampling.half_spaces import HalfSpaces
from pymc_rare.importance_sampling.mixture import Components, Mixture, Part
from pymc_rare.importance_sampling.mixture_adaptation import FailureSample, SeparateMode
from pymc_rare.importance_sampling.truncated import SequentialTruncation
from pymc_rare.importance_sampling.validation import log_limit, relative_log_weights
from pymc_rare.methods.auto.failure_chains import FailureChains
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.problem.target import Target
from pymc_rare.tags import saved

#: The fewest chains, and the least share of all, that count as a mode if a proposal does not reach them.
FEWEST_UNREACHED, UNREACHED_SHARE = 3, 0.15
#: How far past the limit their log weights must be. A chain that has not yet settled can be just past it.
FAR = 4.0


@saved("modes")
@dataclass(frozen=True)
class Modes:
    """Each ``with_`` method takes in one finished search."""

    parts: tuple[Part, ...] = ()
    separate: tuple[SeparateMode, ...] = ()
    extreme: Array | None = None  #: The failures of scaled-sigma sampling, until design points are compared with them.
    of_branches: tuple[Array, ...] = ()  #: Failures of single branches, likewise. They are not whitened.
    starts: tuple[Array, ...] = ()  #: Failures from which chains are to start, a table for each kind.
    chain_ends: Array | None = None  #: Of the chains from extreme failures.
    unfollowed: bool = False  #: Whether extreme failures were unexplained, and too few of them got a chain.
    has_unreached: bool = False  #: Whether the latest proposal leaves many of those out of its reach.
    branches: BranchDesignPoints | None = None
    planes: HalfSpaces | None = None  #: The part at the design points.
    gradients: Array | None = None  #: Directions that matter, for the fit of a subspace.
    unfound_share: float = 0.0  #: Of the extreme failures: those at design points that there were no calls to find.

    def design_point_search(self, target: Target, run: Run, starts: int, units: Array | float) -> DesignPointSearch:
        """Return a search from many starts, which already knows the design points of a union's branches."""
        assert run.failures is not None and run.curve is not None
        dim, rng = target.problem.dim, target.rng
        # Failures first; then draws from the prior, which know nothing of the modes that the pilot lost.
        v = rng.standard_normal((min(starts, 2000, block_size(dim) // 10), dim))
        v[:4] = target.whiten(run.failures.particles.u[resample(run.failures.weight, 4, rng)])
        is_costly = not target.problem.differentiable and len(target.continuous) > starts / 8
        search = DesignPointSearch(
            columns=target.continuous,
            starts=v,
            other_failures=self.extreme,
            whitening=target.whitening,
            tolerance=0.15,
            iterations=4 if is_costly else 12,
            ends_on_surface=is_costly,
            units=units,
            typical_margin=abs(float(np.interp(0.5, run.curve.probability, run.curve.threshold))) or 1.0,
            step=0.01,
            min_distance=0.7,
        )
        if (known := self.branches) is None or known.normals is None or known.beta is None:
            return search
        log_mass = special.log_ndtr(-known.beta) + target.log_weight(points := known.points(dim))
        keep = np.isfinite(log_mass)
        return replace(search, points=points[keep], normals=known.normals[keep], log_mass=log_mass[keep])

    def with_design_points(self, search: DesignPointSearch, target: Target, probability: float) -> Self:
        """Add a part that suits a curved limit state at these points, and one that suits a flat one."""
        if search.points is None or search.normals is None or search.log_mass is None or not len(search.points):
            return replace(self, branches=None)
        columns, normals, extreme = search.columns, search.normals, self.extreme
        beta = (search.points[:, columns] * normals).sum(axis=1)
        # Where a limit state is strongly curved, its first-order probability can be far more than the whole.
        log_mass, curved = (
            np.minimum(search.log_mass, np.log(3 * probability)),
            search.log_mass > np.log(10 * probability),
        )
        needs_rare, planes = log_rare_states(target.marginals, search.points).any(axis=1), None
        parts: list[Part] = []
        # A half-space that is likely, or all of them together negligible, says nothing of where the failures are.
        usual = ~needs_rare & (search.log_mass < np.log(0.1))
        if usual.any() and log_sum(log_mass[None, usual])[0] > np.log(1e-3 * probability):
            planes, close = (
                HalfSpaces.at(columns, normals[usual], beta[usual], log_mass[usual], x) for x in (False, True)
            )
            parts += [planes, close]
        if (rows := needs_rare & (log_mass > log_mass.max() - 12)).any():
            parts.append(_with_rare_states(search, rows, log_mass[rows], target.marginals))
        # The typical failures of a curved mode lie far from its design point, so a chain is to look for them.
        beyond = search.points[curved]
        beyond[:, columns] += 0.5 * normals[curved]
        # A point that is far too likely or unlikely cannot stand for its mode, as on a sphere, and explains nothing.
        telling = ~curved & (search.log_mass > np.log(1e-3 * probability / len(beta)))
        unfound, left = (
            beyond[:0] if extreme is None else search.unexplained(target.marginals, extreme, rows)
            for rows in (slice(None), telling)
        )
        directions = [x for x in (search.gradients, normals) if x is not None]
        return replace(
            self,
            parts=(*self.parts, *parts),
            extreme=left,
            of_branches=tuple(
                x
                for x in self.of_branches
                if len(search.unexplained(target.marginals, target.whiten(x), telling)) > len(x) / 2
            ),
            starts=(*(search.unexplained(target.marginals, x, telling) for x in self.starts), target.possible(beyond)),
            branches=None,
            planes=planes,
            gradients=np.concatenate(directions) if len(normals) <= 100 else None,
            unfound_share=0.0 if extreme is None else search.novelty * len(unfound) / (len(extreme) + 1),
        )

    def with_starts(self, most: int) -> Self:
        """Keep about so many starts for chains. The extreme failures make the last table."""
        tables = sorted((x for x in self.starts if len(x)), key=len)
        tables += [] if self.extreme is None or not len(self.extreme) else [self.extreme]
        for i, table in enumerate(tables):
            tables[i] = table[: max(1, (most - sum(map(len, tables[:i]))) // (len(tables) - i))]
        unfollowed = self.extreme is not None and len(self.extreme) >= FEWEST_UNREACHED > len(tables[-1])
        return replace(self, starts=tuple(tables), unfollowed=unfollowed)

    def with_chains(self, chains: FailureChains) -> Self:
        """Add a mode for each table of starts."""
        modes, states = self, np.stack(chains.kept or [chains.v], axis=1)
        tables = np.split(states, np.cumsum([len(table) for table in self.starts])[:-1])
        for table in tables:
            modes = modes.with_failures(np.concatenate(table), np.arange(len(table)).repeat(table.shape[1]))
        ends = None if self.extreme is None or not len(self.extreme) else tables[-1][:, -1]
        return replace(modes, starts=(), extreme=None, chain_ends=ends)

    def with_intersection(self, search: IntersectionSearch) -> Self:
        """Add a part within the polytope, for linear conditions, and a Gaussian that is a little wider, for others."""
        if (found := search.polytope) is None:
            return self
        mean, covariance = found.moments()
        values, vectors = np.linalg.eigh(covariance)
        factor = np.linalg.cholesky((vectors * np.clip(values * (1 + 2 / np.sqrt(len(values))), 1e-12, 1)) @ vectors.T)
        truncated = SequentialTruncation.of(search.columns, *vars(found).values())
        gaussian = Components(np.ones(1), search.columns, found.basis, mean[None], factor[None])
        return replace(self, parts=(*self.parts, truncated, gaussian))

    def with_failures(self, v: Array, root: Array) -> Self:
        """Add a mode from the states of Markov chains, which ``root`` tells apart. Each chain counts alike."""
        _, chain, lengths = np.unique(root, return_inverse=True, return_counts=True)
        sample = FailureSample.of(v, 1 / lengths[chain], root, min(len(v), 2 * len(lengths) + 4))
        return replace(self, separate=(*self.separate, SeparateMode(sample)))

    def unreached(self, target: Target, proposal: Mixture, probability: float, draws: int) -> Array:
        """Return the chains' last states that are out of a proposal's reach, unless they are too few to be a mode."""
        ends = np.zeros((0, target.problem.dim)) if self.chain_ends is None else self.chain_ends
        if not len(ends):
            return ends
        beyond = relative_log_weights(target, proposal, ends, probability) > log_limit(draws) + FAR
        fewest = max(min(FEWEST_UNREACHED, len(ends)), UNREACHED_SHARE * len(ends))
        return ends[beyond] if beyond.sum() >= fewest else ends[:0]

    def unfound_error(self, sample: FailureSample) -> float:
        """Return the relative error due to design points that were not found, given the proposal's failures.

        There is none if many of those lie at no known point: the fit has then gone beyond the list, as one of like
        elements or of a sphere does.
        """
        if self.planes is None or self.unfound_share < 0.25:
            return 0.0
        beyond = (sample.u[:, self.planes.columns] @ self.planes.normals.T > self.planes.means - 0.5).any(axis=1)
        share = min(self.unfound_share, 0.6)
        return share / (1 - share) if np.average(beyond, weights=sample.weight) > 0.7 else 0.0


def _with_rare_states(search: DesignPointSearch, rows: Array, log_mass: Array, marginals: CategoricalMarginals) -> Part:
    """Return unit Gaussians just beyond design points that need rare states, with those states mostly forced."""
    assert search.points is not None and search.normals is not None
    points = search.points[rows]
    centres, rare = points[:, search.columns] + 0.15 * search.normals[rows], log_rare_states(marginals, points) < 0
    basis, marginals = np.linalg.qr(centres.T)[0], marginals.only(involved := rare.any(axis=0))
    forced = np.eye(marginals.probabilities.shape[1])[marginals.states(points)]
    pmfs = marginals.probabilities + 0.9 * rare[:, involved, None] * (forced - marginals.probabilities)
    return Components(
        normalised(0.8 * log_mass), search.columns, basis, centres @ basis, marginals=marginals, pmfs=pmfs
    )
