"""Pivots: the scalar discrete variables whose rare states could hide a way to fail from splitting.

A margin does not move until a draw jumps into its rare state, so a score has to look at the event as it would be in
that state. Over a few pivots it can look at every combination. Over many it looks only at the rare states that each
particle is nearest to, which takes a fixed number of copies of the graph however many pivots there are.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_rare.arrays import TINY, Array, normal_mass
from pymc_rare.model.events.margins import COMPARISONS
from pymc_rare.model.graph.basic import constant, is_opaque, kind, rebuilt, size, substitute, typical
from pymc_rare.model.graph.ops import Batched

#: A discrete parent with a state less likely than this could hide a failure mode from splitting.
RARE = 0.02
#: A draw with more states than this is no pivot.
MOST_STATES = 32
#: Among many pivots, the event is looked at with up to this many of them moved, and with all of them.
MOST_MOVED = 3


def is_table(variable: Variable) -> bool:
    """Tell whether a variable is a draw from a table of probabilities."""
    return kind(variable) == "Transport" and variable.owner.op.law.is_table


def copied(variable: Variable, copies: dict[Variable, Variable]) -> Variable:
    """Substitute and fold as ``substitute`` does, and add to ``copies`` so that later calls share the work."""
    for node in list(toposort([variable], blockers=copies)):
        for old, new in zip(node.outputs, rebuilt(node, [copies.get(x, x) for x in node.inputs]), strict=True):
            copies.setdefault(old, new)
    return copies.get(variable, variable)


class Pivots:
    """Finds pivots, and visits each node of a graph once.

    A draw is a pivot if it has a rare state, or if its probabilities depend on a pivot. With ``conditions``, scalar
    comparisons are pivots too.
    """

    def __init__(self, conditions: bool) -> None:
        self.conditions = conditions
        self.states: dict[Variable, int] = {}  #: The number of states of each pivot, parents first.
        self._parents: dict[Variable, tuple[Variable, ...]] = {}
        self._opaque: set[Variable] = set()
        self._typical: dict[Variable, Variable] = {}

    def parents(self, variable: Variable) -> tuple[Variable, ...]:
        """Return the pivots that a variable reads with no other pivot between; none if it reads a black box."""
        for node in list(toposort([variable], blockers=self._parents)):
            reached = ((x,) if x in self.states else self._parents.get(x, ()) for x in node.inputs)
            parents = tuple(dict.fromkeys(x for group in reached for x in group))
            self._parents.update(dict.fromkeys(node.outputs, parents))
            if is_opaque(node.op) or self._opaque.intersection(node.inputs):
                self._opaque.update(node.outputs)
            elif states := self._count_states(node.outputs[0]):
                self.states[node.outputs[0]] = states
        return () if variable in self._opaque else self._parents.get(variable, ())

    def _count_states(self, x: Variable) -> int:
        """Return the number of states of a pivot, and 0 for any other variable."""
        if kind(x) in COMPARISONS:
            return 2 if self.conditions and size(x) == 1 else 0
        if not is_table(x) or size(x) != 1:
            return 0
        steps = typical(substitute([x.owner.inputs[1]], self._typical)[0]).ravel()
        self._typical[x] = constant(np.full(x.type.shape, (steps < 0).sum()), x)
        chances = normal_mass(np.append(-np.inf, steps), np.append(steps, np.inf))
        matters = self._parents[x] or chances[chances > 0].min(initial=1) < RARE
        return chances.size if matters and chances.size <= MOST_STATES else 0

    def behind(self, variables: Sequence[Variable], blockers: Sequence[Variable] = ()) -> list[Variable]:
        """Return all the pivots that some variables read, as far up as the blockers, parents first."""
        read = set(ancestors([x for variable in variables for x in self.parents(variable)], blockers))
        return [x for x in self.states if x in read]


def _moved(moves: Sequence[tuple[int, bool]], *values: Array) -> Array:
    """Return, for each move, the draws' normals after it and then its score. ``values`` are normals, then steps."""
    count, rows = len(values) // 2, max(map(len, values))
    u = np.empty((rows, count, 1))
    edges = np.full((rows, count, max(steps.shape[-1] for steps in values[count:]) + 2), np.inf)
    edges[..., 0] = -np.inf
    for i, (normal, steps) in enumerate(zip(values[:count], values[count:], strict=True)):
        u[:, i], edges[:, i, 1 : steps.shape[-1] + 1] = normal.reshape(-1, 1), steps.reshape(len(steps), -1)
    low, high = edges[..., :-1], edges[..., 1:]
    chance = normal_mass(low, high)
    is_open = (chance > 0) & (chance < RARE) & ((u <= low) | (u > high))
    # The mass of a state and of the way to it. For a last state it is the tail, as in a component's score.
    way = np.where(is_open, normal_mass(np.minimum(u, low), np.maximum(u, high)), np.inf)
    score = np.maximum(1 - np.log(way) / np.log(chance), TINY)
    inset = np.minimum((high - low) / 2, 0.01)
    inside = np.where(u <= low, low + inset, high - inset)
    out = np.empty((rows, len(moves), count + 1))
    for i, (most, rarest) in enumerate(moves):
        state = (np.where(is_open, chance, np.inf) if rarest else way).argmin(axis=-1)[..., None]
        distance, scores, normals = (np.take_along_axis(x, state, axis=-1)[..., 0] for x in (way, score, inside))
        chosen = np.isfinite(distance) & (distance <= np.partition(distance, most - 1, axis=1)[:, [most - 1]])
        out[:, i, :-1] = np.where(chosen, normals, u[..., 0])
        out[:, i, -1] = np.where(chosen.any(axis=1), np.where(chosen, scores, 0).max(axis=1), np.inf)
    return out


def nearest_rare_states(draws: dict[Variable, int]) -> list[tuple[dict[Variable, Variable], Variable]]:
    """Return some ways to move a particle into rare states: the draws' new normals, and the score of getting there.

    They move the one, two or three draws that are nearest to a rare state, or all. Nearness is the mass on the way,
    not the score, by which many likely states would crowd out a very rare one. ``draws`` gives numbers of states.
    """
    moves = [(most, False) for most in sorted({*range(1, min(MOST_MOVED, len(draws)) + 1), len(draws)})]
    if max(draws.values()) > 2:  # The rarest state may lie behind another rare one.
        moves.append((1, True))
    normals, steps = zip(*(x.owner.inputs for x in draws), strict=True)
    table = Batched(partial(_moved, moves), (len(moves), len(draws) + 1))(*normals, *steps)
    return [
        ({u: pt.atleast_Nd(table[i, j], n=u.ndim) for j, u in enumerate(normals)}, table[i, -1])
        for i in range(len(moves))
    ]
