"""What every model compiles to, and all that methods and kernels see of it.

A problem is a few batched functions of a matrix ``u`` of independent standard normals, a row per particle.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pymc_rare.arrays import Array, normal_between, normal_mass
from pymc_rare.tags import saved


@dataclass
class Evaluation:
    """The limit state on a batch of particles."""

    margin: Array  #: In the user's units; a particle fails when this is at most zero.
    score: Array  #: Guides the search. It has the margin's sign, and is smooth where that is possible.
    kept: Array  #: Results of costly functions, a row per particle, so that none is computed twice.
    calls: int


@saved("branch_scaling")
@dataclass
class Calibration:
    """Puts the branches of a compound event on one scale."""

    units: Array  #: What each branch's gap is divided by.
    knots: Array  #: Per group of branches, rising values of the divided gap...
    scores: Array  #: ...and the scores that they map to.


@dataclass(frozen=True)
class Branches:
    """The continuous comparisons in a compound event. A branch holds when its gap is at most zero."""

    group: Array  #: For each branch, the group that shares its calibration.
    alternatives: bool  #: Whether the event has an "or" anywhere.
    rivals: bool  #: Whether there are several groups, or smoothed discrete parts beside one.


@saved("categorical_marginals")
@dataclass(frozen=True)
class Cells:
    """The columns that stand for discrete variables with a few states of fixed probability."""

    columns: Array = field(default_factory=lambda: np.zeros(0, int))
    steps: Array = field(default_factory=lambda: np.zeros((0, 1)))  #: A row per column, padded with inf.

    @classmethod
    def stack(cls, columns: list[Array], steps: list[Array]) -> "Cells":
        if not columns:
            return cls()
        width = max(1, *(table.shape[1] for table in steps))
        padded = [np.pad(table, [(0, 0), (0, width - table.shape[1])], constant_values=np.inf) for table in steps]
        return cls(np.concatenate(columns), np.concatenate(padded))

    def __len__(self) -> int:
        return len(self.columns)

    @cached_property
    def edges(self) -> Array:
        return np.pad(self.steps, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))

    @cached_property
    def probabilities(self) -> Array:
        return normal_mass(self.edges[:, :-1], self.edges[:, 1:])

    @cached_property
    def likeliest(self) -> Array:
        return self.probabilities.argmax(axis=1)

    def only(self, keep: Array) -> "Cells":
        return Cells(self.columns[keep], self.steps[keep])

    def states(self, u: Array) -> Array:
        """Return the state of each of these columns in each particle."""
        values = u if np.array_equal(self.columns, np.arange(u.shape[1])) else u[:, self.columns]
        states = np.zeros(values.shape, np.int8)
        for step in self.steps.T:
            states += values > step
        return states

    def latents(self, states: Array, rng: np.random.Generator) -> Array:
        """Draw these columns from their law given their states."""
        u = rng.standard_normal(states.shape)
        rows, columns = np.nonzero(Cells(np.arange(len(self)), self.steps).states(u) != states)
        wanted = states[rows, columns]
        bounds = self.edges[columns, wanted], self.edges[columns, wanted + 1]
        u[rows, columns] = normal_between(rng.standard_normal(len(rows)), *bounds)
        return u


@dataclass(frozen=True)
class Anchor:
    """The user's posterior draws, as the range of each informed column in each draw."""

    lower: Array
    upper: Array


class Problem(ABC):
    """An event, and the data it is conditioned on, as functions of standard normals."""

    dim: int
    informed: Array  #: The columns that ``log_weight`` reads; none if there are no data.
    discrete: Array  #: The columns that act only through the state of a discrete variable.
    cells: Cells
    branches: Branches | None = None
    anchor: Anchor | None = None
    smoothed: bool = False  #: Whether the score differs from the margin.
    costly: bool = False  #: Whether a call may be slow, so that stages should be short.
    most_calls: int = 1  #: The most calls that one particle can cost.

    @abstractmethod
    def evaluate(self, u: Array, calibration: Calibration | None, memory: dict[bytes, Array]) -> Evaluation:
        """Evaluate the limit state. ``memory`` is the cache of black boxes, which this updates."""

    def evaluate_plain(self, u: Array, memory: dict[bytes, Array]) -> Evaluation:
        """Evaluate the margin alone, which then stands for the score too. That takes at most a call a particle."""
        return self.evaluate(u, None, memory)

    def fails(self, u: Array, memory: dict[bytes, Array]) -> tuple[Array, int]:
        """Tell which particles fail, and the calls that it took. They may be wild, so an undefined one is no error."""
        found = self.evaluate_plain(u, memory)
        return found.margin <= 0, found.calls

    @abstractmethod
    def log_weight(self, u: Array, memory: dict[bytes, Array]) -> Array:
        """Return the log density of the conditioned law relative to the standard normal, less a constant."""

    def gaps(self, u: Array, memory: dict[bytes, Array]) -> tuple[Array, int]:
        """Return the gap of every branch, a column each, and the calls that it took."""
        raise NotImplementedError

    def states(self, u: Array) -> Array:
        """Return the value of the variable behind each discrete column."""
        return self.cells.states(u)

    def small_states(self, u: Array) -> Array:
        """Return ``states`` as bytes, which is exact for variables with few states."""
        return self.cells.states(u)

    @property
    def differentiable(self) -> bool:
        return False

    def gradient(self, u: Array, branch: Array | None = None) -> tuple[Array, Array]:
        """Return the margin, or the gap of each particle's given branch, with its gradient."""
        raise NotImplementedError
