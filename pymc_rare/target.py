"""A problem as one chain samples it: with a budget, and in coordinates that suit the posterior."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from pymc_rare.arrays import Array, half_square
from pymc_rare.population import Population
from pymc_rare.problem import Calibration, Cells, Problem
from pymc_rare.tags import saved

#: A cache hit costs no call, but this many are charged as one, so that a search of known states ends.
HITS_PER_CALL = 5
#: The square of the rate of a one-dimensional frame's sinh warp.
WARP = 0.8


@saved("ledger")
@dataclass
class Ledger:
    """What a chain has spent."""

    limit: int = 0
    calls: int = 0
    visits: int = 0  #: Particles evaluated, cache hits included.
    memory: dict[bytes, Array] = field(default_factory=dict)
    probe: tuple[Array, Array] | None = None  #: Two recent particles and their margins, to recognise the model by.
    posterior: Array | None = None  #: Some draws of the informed columns given the data alone.

    @property
    def spent(self) -> int:
        return max(self.calls, self.visits // HITS_PER_CALL)

    def remember(self, u: Array, margin: Array, costly: bool) -> None:
        """Renew the probe. For a yes-or-no simulator, take the safe particle that is likeliest to change sides."""
        rows, highest = np.array([0, margin.argmin()]), margin == margin.max()
        if highest.all() and self.probe is not None:
            return
        if costly and (highest | (margin == margin[rows[1]])).all():
            rows[0] = np.where(highest, ((u - u[rows[1]]) ** 2).sum(axis=1), np.inf).argmin()
        self.probe = u[rows], margin[rows]

    def charge(self, visits: int, calls: int) -> None:
        self.visits += visits
        self.calls += calls


@dataclass(frozen=True)
class Context:
    """All that a stage of a method may use."""

    problem: Problem
    ledger: Ledger
    rng: np.random.Generator

    @property
    def room(self) -> int:
        """How many more particles can surely be evaluated."""
        return max(0, self.ledger.limit - self.ledger.spent) // self.problem.most_calls


@saved("whitening")
@dataclass
class Frame:
    """A change of some columns under which a sample is roughly standard normal.

    It is affine after a sinh warp, which gives the standard normal heavier than exponential tails. Proposals
    with lighter tails than their target's seldom enter those tails, and the estimate would then be too low
    with too small an error bar. The warp weakens with the dimension, so that its cost stays the same.
    """

    columns: Array
    mean: Array
    factor: Array  #: Lower triangular.

    @classmethod
    def identity(cls, columns: Array) -> "Frame":
        return cls(columns, np.zeros(len(columns)), np.eye(len(columns)))

    @classmethod
    def fit(cls, columns: Array, x: Array, weight: Array, effective: float) -> "Frame":
        """Match the weighted mean and covariance of some draws, less what is only sampling noise."""
        mean = weight @ x
        centred = (x - mean) * np.sqrt(weight)[:, None]
        width = np.maximum(np.sqrt((centred**2).sum(axis=0)), 1e-13 * (1 + np.abs(mean)))
        values, vectors = np.linalg.eigh((centred / width).T @ (centred / width))
        # Eigenvalues within the Marchenko-Pastur range are what independent columns would give.
        noise = np.abs(np.sqrt(np.maximum(values, 0)) - 1) <= np.sqrt(len(mean) / effective)
        if noise.any():
            values[noise] = values[noise].mean()
        root = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 1e-16))).T).R.T
        return cls(columns, mean, width[:, None] * root * np.sign(root.diagonal()))

    @property
    def warp(self) -> float:
        return float(np.sqrt(WARP / np.sqrt(max(len(self.columns), 1))))

    def whitened(self, u: Array) -> Array:
        """Undo the affine part, and return only the frame's columns."""
        return linalg.solve_triangular(
            self.factor, (u[:, self.columns] - self.mean).T, lower=True, check_finite=False
        ).T

    def outward(self, v: Array) -> Array:
        """Map particles from this frame to the coordinates that it was fitted in."""
        u = v.copy()
        u[:, self.columns] = self.mean + np.sinh(self.warp * v[:, self.columns]) @ (self.factor.T / self.warp)
        return u

    def inward(self, u: Array) -> Array:
        v = u.copy()
        v[:, self.columns] = np.arcsinh(self.warp * self.whitened(u)) / self.warp
        return v

    def stretch(self, v: Array, u: Array) -> Array:
        """Return the log density of v, relative to the standard normal, if its image u is standard normal."""
        inner = v[:, self.columns]
        jacobian = np.log(np.cosh(self.warp * inner)).sum(axis=1) + np.log(self.factor.diagonal()).sum()
        return half_square(inner) - half_square(u[:, self.columns]) + jacobian


@dataclass(frozen=True)
class Target:
    """A standard normal law times a weight, with a limit state to evaluate and charge for."""

    context: Context
    frame: Frame | None = None
    calibration: Calibration | None = None
    group: int | None = None  #: If set, follow only this group of branches.
    plain: bool = False  #: Whether to skip the score.
    unweighted: bool = False  #: Whether moves leave the informed columns alone, so that the weight can be skipped.

    @property
    def problem(self) -> Problem:
        return self.context.problem

    @property
    def rng(self) -> np.random.Generator:
        return self.context.rng

    @property
    def room(self) -> int:
        ledger = self.context.ledger
        return max(0, ledger.limit - ledger.spent) if self.plain else self.context.room

    @property
    def weighted(self) -> bool:
        return len(self.problem.informed) > 0 and not self.unweighted

    @property
    def cells(self) -> Cells:
        """The discrete columns that the frame leaves alone."""
        cells = self.problem.cells
        return cells if self.frame is None else cells.only(~np.isin(cells.columns, self.frame.columns))

    def outward(self, v: Array) -> Array:
        return v if self.frame is None else self.frame.outward(v)

    def log_weight(self, v: Array, power: float = 1.0) -> Array:
        """Return the log density relative to the standard normal. This makes no calls."""
        if not self.weighted:
            return np.zeros(len(v))
        u = self.outward(v)
        return power * self.problem.log_weight(u, self.context.ledger.memory) + self.stretch(v, u)

    def stretch(self, v: Array, u: Array) -> Array | float:
        """Return the part of the log weight that is due to the frame."""
        return 0.0 if self.frame is None else self.frame.stretch(v, u)

    def evaluate(self, v: Array, root: Array, log_weight: Array | None = None) -> Population:
        """Evaluate the limit state on particles. The caller makes sure that there is room."""
        ledger = self.context.ledger
        log_weight = self.log_weight(v) if log_weight is None else log_weight
        if self.group is None:
            u, problem = self.outward(v), self.problem
            found = (
                problem.evaluate_plain(u, ledger.memory)
                if self.plain
                else problem.evaluate(u, self.calibration, ledger.memory)
            )
            ledger.charge(len(v), found.calls)
            if len(v) > 1:
                ledger.remember(u, found.margin, problem.costly)
            return Population(v, found.score, found.margin, log_weight, found.kept, root)
        assert self.problem.branches is not None and self.calibration is not None
        members = self.problem.branches.group == self.group
        score = (self.gaps(v)[:, members] / self.calibration.units[members]).min(axis=1)
        return Population(v, score, score.copy(), log_weight, np.zeros((len(v), 0)), root)

    def fails(self, v: Array) -> Array:
        failed, calls = self.problem.fails(self.outward(v), self.context.ledger.memory)
        self.context.ledger.charge(len(v), calls)
        return failed

    def gaps(self, v: Array) -> Array:
        """Return the gap of every branch; an undefined one counts as far from failure."""
        assert self.problem.branches is not None
        if not len(v):
            return np.zeros((0, len(self.problem.branches.group)))
        gaps, calls = self.problem.gaps(self.outward(v), self.context.ledger.memory)
        self.context.ledger.charge(len(v), calls)
        return np.where(np.isnan(gaps), np.inf, gaps)

    def gradient(self, v: Array, branch: Array | None) -> tuple[Array, Array]:
        """Return the margin or a branch's gap, with its gradient. The gradient counts as two calls more."""
        value, slope = self.problem.gradient(self.outward(v), branch)
        self.context.ledger.charge(len(v), 3 * len(v))
        if (frame := self.frame) is not None:
            slope[:, frame.columns] = slope[:, frame.columns] @ frame.factor * np.cosh(frame.warp * v[:, frame.columns])
        return value, slope
