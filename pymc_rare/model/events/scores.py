"""The score of an event: a margin that leads to failure even where the event is discrete or compound.

The score is at most 0 exactly where the event holds. As for the margin, "or" is a minimum and "and" a maximum. The
parts differ: a discrete component is scored through its latent normal (``gates.py``), and a continuous comparison by
its scaled gap (``smc/branch_scaling.py``). An event E that depends on a discrete parent x with a rare state is expanded
over the states k:

    score(E) = min over k of max(score(x = k), score(E with x fixed at k)).

Latent scores of components are from Paredes et al. (2022, section 4.3). Deriving a score from the model's graph is this
project's own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_rare.arrays import TINY, Array
from pymc_rare.model.distributions.discrete import COUNT
from pymc_rare.model.distributions.transport import latent
from pymc_rare.model.events.gates import count_score, side_score, sum_score
from pymc_rare.model.events.margins import COMPARISONS, Margins, gap_of, is_bernoulli, real, with_strictness
from pymc_rare.model.graph.basic import (
    constant,
    folded,
    is_constant,
    is_opaque,
    kind,
    operations,
    shape_of,
    size,
    substitute,
    typical,
)
from pymc_rare.model.graph.ops import Batched, Monotone
from pymc_rare.problem.base import Branches
from pymc_rare.problem.marginals import CategoricalMarginals

#: A discrete parent with a state less likely than this could hide a failure mode from splitting.
RARE = 0.02
#: The most combinations of discrete parents over which one comparison is expanded.
MOST_CASES = 32
#: Up to this many branches are scaled one by one; more share a scaling per comparison.
MOST_GROUPS = 16


@dataclass
class Branch:
    """One continuous comparison, and the stand-in for its scaled score."""

    gap: Variable
    score: Variable


def _scaled(span: slice, groups: Array, gap: Array, units: Array, knots: Array, scores: Array) -> Array:
    """Divide gaps by their units, and map them through their group's table of scores, keeping their signs."""
    x = gap.reshape(len(gap), -1) / units[:, span]
    out = np.empty_like(x)
    for group in np.unique(groups):
        where = groups == group if groups[0] != groups[-1] else slice(None)
        part, xs, ys = x[:, where], knots[0, group], scores[0, group]
        out[:, where] = np.interp(part, xs, ys) + (part - np.clip(part, xs[0], xs[-1])) if xs[-1] > 0 else part
    out = out.reshape(gap.shape)
    return np.where(gap > 0, np.maximum(out, TINY), np.minimum(out, 0))


def _alternatives(variable: Variable, sign: int) -> list[Variable]:
    """Split ``sign * variable``, a scalar, into the parts of which it is the least."""
    name, inputs = kind(variable), variable.owner.inputs if variable.owner else []
    if name == ("Minimum" if sign > 0 else "Maximum"):
        return [part for x in inputs for part in _alternatives(x, sign)]
    if name == "Neg" or name == "Cast" and variable.type.dtype == "float64":
        return _alternatives(inputs[0], -sign if name == "Neg" else sign)
    if name == ("Min" if sign > 0 else "Max") and 1 < (size(inputs[0]) or 0) <= MOST_GROUPS:
        return [sign * real(inputs[0]).ravel()]
    if name in ("Add", "Sub") and len(inputs) == 2:
        left, right = (
            _alternatives(inputs[0], sign),
            _alternatives(inputs[1], sign if name == "Add" else -sign),
        )
        splits = [len(side) > 1 or side[0].ndim > 0 for side in (left, right)]
        if sum(splits) == 1:
            return [a + b for a in left for b in right]
    return [real(variable) if sign > 0 else -real(variable)]


def _chooses_constant(x: Variable, is_binary: Callable[[Variable], bool]) -> bool:
    """Tell whether a tensor is a constant, or picks between such by binary conditions and by extremes."""
    if kind(x) == "Switch":
        return is_binary(x.owner.inputs[0]) and all(_chooses_constant(y, is_binary) for y in x.owner.inputs[1:])
    return is_constant(x) or kind(x) in ("Neg", "Max", "Min") and _chooses_constant(x.owner.inputs[0], is_binary)


def _as_logic(comparison: Variable, x: Variable, is_binary: Callable[[Variable], bool]) -> Variable | None:
    """Rewrite the comparison of x with a constant as logic on the binary conditions in x.

    This needs an x that passes ``_chooses_constant``, such as a first-passage time. Otherwise return None.
    """
    left, right = comparison.owner.inputs
    limit, name = right if x is left else left, kind(comparison)
    if name in ("EQ", "NEQ") or size(limit) != 1 or not _chooses_constant(x, is_binary):
        return None

    def holds(y: Variable, bound: float, above: bool) -> Variable:
        if is_constant(y):
            return pt.as_tensor(
                (y.data == bound) & (name in ("LE", "GE")) | ((y.data > bound) if above else (y.data < bound))
            )
        first, *rest = y.owner.inputs
        if kind(y) == "Switch":
            return pt.where(first, *(holds(option, bound, above) for option in rest))
        if kind(y) == "Neg":
            return holds(first, -bound, not above)
        return (pt.any if (kind(y) == "Max") == above else pt.all)(holds(first, bound, above), axis=y.owner.op.axis)

    return holds(x, limit.data.item(), (name in ("GT", "GE")) == (x is left))


class Scores(Margins):
    """``Margins`` with discrete parts smoothed through their latent normals, and branches on one scale."""

    def __init__(self) -> None:
        super().__init__()
        self.branches: list[Branch] = []
        self.latent_parts = 0  #: How many discrete parts were smoothed.
        self.binary_parts: list[Variable] = []  #: Binary parts that could not be smoothed.
        self.shortcuts: dict[Variable, Variable] = {}  #: Monotone Ops' results, from the signs of their scores.

    def leaf(self, variable: Variable, want: bool) -> Variable:
        if is_bernoulli(variable):
            u, steps = variable.owner.inputs
            if pivots := self._pivots(steps, conditions=True):
                return self._by_cases(variable, want, pivots)
            self.latent_parts += 1
            return side_score(u, folded(steps[..., 0]), below=not want)
        op = variable.owner.op if variable.owner else None
        if isinstance(op, Monotone) and all(map(self.is_binary, inputs := variable.owner.inputs)):
            self.has_alternatives = True
            self.latent_parts += 1
            score = op.critical(
                inputs, lambda state: [pt.broadcast_to(self(x, state), shape_of(x)) for x in inputs], want
            )
            self.shortcuts.setdefault(variable, (score <= 0) if want else (score > 0))
            return score
        if kind(variable) not in ("IsNan", "IsInf"):
            self.binary_parts.append(variable)
        return super().leaf(variable, want)

    def comparison(self, variable: Variable, want: bool) -> Variable:
        gap, strict = gap_of(variable, want)
        for read in (self._against_constant, self._sum, self._of_few_states):
            if (score := read(variable, want)) is not None:
                return score
        parts = _alternatives(gap, 1) if gap.ndim == 0 else [gap]
        if len(parts) == 1 and parts[0].ndim == gap.ndim:
            return self._branch(with_strictness(gap, strict, variable))
        parts = [self._branch(with_strictness(part, strict, variable)) for part in parts]
        return self.any_of([self.any_along(part, None) if part.ndim else part for part in parts])

    def _branch(self, gap: Variable) -> Variable:
        """Record a continuous comparison as a branch, and return the stand-in for its score."""
        gap = folded(gap)
        if is_constant(gap):
            return pt.as_tensor(np.where(gap.data <= 0, -np.inf, np.inf))
        self.branches.append(Branch(gap, pt.tensor(dtype="float64", shape=shape_of(gap))))
        return self.branches[-1].score

    def _against_constant(self, variable: Variable, want: bool) -> Variable | None:
        """Score the comparison of a constant with a binary tensor, a choice of constants, or a count."""
        left, right = variable.owner.inputs
        x, limit = (left, right) if is_constant(right) else (right, left)
        if not is_constant(limit):
            return None

        def given(value: Variable) -> Variable:
            return self(substitute([variable], {x: value})[0], want)

        if self.is_binary(x):
            outcomes = [given(constant(np.full((1,) * x.ndim, state), x)) for state in (1, 0)]
            return self._decided_by(x, *outcomes)
        if kind(x) == "Switch" and self.is_binary(x.owner.inputs[0]) and all(map(is_constant, x.owner.inputs[1:])):
            return self._decided_by(x.owner.inputs[0], *map(given, x.owner.inputs[1:]))
        if (logic := _as_logic(variable, x, self.is_binary)) is not None:
            return self(logic, want)
        if self._pivots(x.owner.inputs[1:] if kind(x) == "Transport" else []):
            return None
        name, edge = kind(variable), limit.data.astype(float)
        at_most, under = pt.as_tensor(np.floor(edge)), pt.as_tensor(np.ceil(edge) - 1)
        if name in ("EQ", "NEQ"):
            equal = (name == "EQ") == want
            sides = [count_score(x, at_most, equal), count_score(x, under, not equal)]
            score = None if None in sides else (self.all_of if equal else self.any_of)(sides)
        else:
            smaller = (name in ("LT", "LE")) == (x is left)
            score = count_score(x, at_most if smaller == (name in ("LE", "GE")) else under, smaller == want)
        self.latent_parts += score is not None
        return score

    def _decided_by(self, condition: Variable, if_true: Variable, if_false: Variable) -> Variable:
        """Like ``choice`` for two constant outcomes, without reading a state that cannot matter."""
        on, off = if_true.data <= 0, if_false.data <= 0
        if size(if_true) == 1 == size(if_false) and on.item() != off.item():
            return self(condition, on.item())
        score = pt.as_tensor(np.broadcast_to(np.where(on & off, -np.inf, np.inf), np.broadcast(on, off).shape))
        score = pt.broadcast_to(score, np.broadcast_shapes(score.type.shape, shape_of(condition)))
        for state, where in ((True, on & ~off), (False, off & ~on)):
            score = pt.where(where, self(condition, state), score) if where.any() else score
        return score

    def _sum(self, variable: Variable, want: bool) -> Variable | None:
        """Score the comparison of a weighted sum of binary tensors; None if it is not one."""

        def gate(comparison: Variable, holds: bool) -> Variable | None:
            gap, strict = gap_of(comparison, holds)
            return sum_score(folded(gap), strict, self, self.is_binary)

        if kind(variable) in ("EQ", "NEQ"):
            equal = (kind(variable) == "EQ") == want
            sides = [gate(compare(*variable.owner.inputs), equal) for compare in (pt.le, pt.ge)]
            score = None if None in sides else (self.all_of if equal else self.any_of)(sides)
        else:
            score = gate(variable, want)
        self.has_alternatives |= score is not None
        return score

    def _of_few_states(self, variable: Variable, want: bool) -> Variable | None:
        """Score a comparison case by case over its discrete parents with a rare state; None if it has none."""
        pivots = self._pivots(variable)
        return self._by_cases(variable, want, pivots) if pivots else None

    def _pivots(self, outputs: Variable | list[Variable], conditions: bool = False) -> dict[Variable, int]:
        """Find the scalar discrete parents to expand on, with their numbers of states.

        These are the ones with a rare state, and with ``conditions`` the comparisons in a probability too.
        """
        outputs = outputs if isinstance(outputs, list) else [outputs]
        if any(map(is_opaque, operations(outputs))):
            return {}
        pivots, cases = {}, 1
        for x in ancestors(outputs):
            if x in outputs or x.owner is None or size(x) != 1:
                continue
            states = 0
            if kind(x) == "Transport" and x.owner.op.law is COUNT:
                steps = typical(x.owner.inputs[1]).reshape(1, -1)
                chances = CategoricalMarginals(np.zeros(1, int), steps).probabilities
                states = chances.size if chances[chances > 0].min(initial=1) < RARE else 0
            elif conditions and kind(x) in COMPARISONS:
                states = 2
            if states and cases * states <= MOST_CASES:
                pivots[x], cases = states, cases * states
        return pivots

    def _by_cases(self, variable: Variable, want: bool, pivots: dict[Variable, int]) -> Variable:
        """Score an event as the union, over the states of its pivots, of the event in that state."""
        cases = []
        for states in product(*map(range, pivots.values())):
            fixed = {x: constant(np.full(x.type.shape, k), x) for x, k in zip(pivots, states, strict=True)}
            [given] = substitute([variable], fixed)
            if not is_constant(given) or ((given.data != 0) == want).any():
                holds = [self._in_state(x, k, pivots[x]).reshape(()) for x, k in zip(pivots, states, strict=True)]
                cases.append(self.all_of([self(given, want), *holds]))
        return self.any_of(cases) if cases else pt.as_tensor(np.full(shape_of(variable), np.inf))

    def _in_state(self, x: Variable, state: int, states: int) -> Variable:
        """Return the score of the event that a discrete parent x is in the given state."""
        if states == 2:
            return self(x, bool(state))
        self.latent_parts += 1
        u, steps = x.owner.inputs
        edges = [latent(COUNT, pt.as_tensor(k), [steps], u.ndim) for k in (state, state - 1)]
        return self.all_of([side_score(u, edges[0], True), side_score(u, edges[1], False)])

    def scaled(self, parameters: list[Variable]) -> tuple[dict[Variable, Variable], Branches]:
        """Return what replaces each branch's stand-in, given the three arrays of a ``BranchScaling``."""
        sizes = [size(branch.score) or 0 for branch in self.branches]
        group = np.arange(sum(sizes)) if sum(sizes) <= MOST_GROUPS else np.repeat(np.arange(len(sizes)), sizes)
        replacements, start = {}, 0
        for branch, count in zip(self.branches, sizes, strict=True):
            span = slice(start, start := start + count)
            op = Batched(partial(_scaled, span, group[span]), branch.score.type.shape)
            replacements[branch.score] = op(branch.gap, *parameters)
        competing = int(group.max()) + 1 + self.latent_parts
        return replacements, Branches(group, self.has_alternatives, competing > 1)
