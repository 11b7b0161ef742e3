"""Read an event of continuous variables as a union of intersections.

A *condition* is one element of a comparison, and holds where its gap is at most zero. A *cut set* is some conditions
that together bring the event about. Logic gives them, and so does a maximum, minimum or modulus under a comparison.
"""

from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_rare.arrays import Array
from pymc_rare.model.events.margins import Margins, as_margin, gap_of, move, moved, real
from pymc_rare.model.graph.basic import folded, is_constant, kind, may_change_shape, shape_of

#: The most cut sets that an "and" may multiply out to.
MOST_CUT_SETS = 500
#: How many operations deep a comparison is taken apart. A recursion would double its conditions at every step.
DEEPEST = 14

CutSets = list[tuple[int, ...]]


class TooManyCutSets(Exception):
    """The event does not multiply out within the limit."""


def _both(first: CutSets, second: CutSets) -> CutSets:
    if len(first) * len(second) > MOST_CUT_SETS:
        raise TooManyCutSets
    return list(dict.fromkeys(tuple(sorted({*a, *b})) for a in first for b in second))


def _either(first: CutSets, second: CutSets) -> CutSets:
    return list(dict.fromkeys(first + second))


#: By whether any one operand is enough: a ufunc on arrays of ``CutSets``.
_JOIN: dict[bool, Any] = {True: np.frompyfunc(_either, 2, 1), False: np.frompyfunc(_both, 2, 1)}


def _joined(is_any: bool, parts: Sequence[Array]) -> Array:
    """Join arrays element by element. Each has a last axis of length 1, which keeps NumPy from unpacking a list."""
    return reduce(_JOIN[is_any], parts)


def _along(is_any: bool, part: Array, axis: Sequence[int] | None) -> Array:
    for i in sorted(range(part.ndim - 1) if axis is None else axis, reverse=True):
        part = _JOIN[is_any].reduce(part, axis=i)
    return part


def _is_positive(x: Variable) -> bool:
    return is_constant(x) and bool((x.data > 0).all())


class _Reader:
    def __init__(self) -> None:
        self.gaps: list[Variable] = []
        self.count, self.margins = 0, Margins()
        self.logic, self.is_compound = cache(self._logic), cache(self._is_compound)
        self.below = cache(self._below)

    def _conditions(self, gap: Variable) -> Array:
        found = np.empty((*shape_of(gap := folded(gap)), 1), object)
        for i in range(found.size):
            found.flat[i] = [(self.count + i,)]
        self.gaps.append(gap.ravel())
        self.count += found.size
        return found

    def _logic(self, x: Variable, want: bool) -> Array:
        name, inputs = kind(x), x.owner.inputs if x.owner else []
        if any(may_change_shape(y) for y in inputs if hasattr(y.type, "shape")):
            return self._conditions(self.margins(x, want))
        if name in ("LT", "LE", "GT", "GE"):
            return self.below(as_margin(gap_of(x, want)[0]), 1, pt.constant(np.float64(0)), DEEPEST)
        if (parts := moved(x)) and all(y in parts or is_constant(y) for y in inputs):
            read = [self.logic(part, want) for part in parts]
            firsts = np.cumsum([0, *(part.size for part in read)])
            places = [
                first + np.arange(own.size).reshape(own.shape[:-1]) for first, own in zip(firsts, read, strict=False)
            ]
            picked = folded(move(x, list(map(pt.constant, places)))).data
            return np.concatenate([own.ravel() for own in read])[np.asarray(picked)[..., None]]
        if inputs and all(y.type.dtype == "bool" for y in inputs):
            if name == "Invert":
                return self.logic(inputs[0], not want)
            if name in ("AND", "OR"):
                return _joined((name == "OR") == want, [self.logic(y, want) for y in inputs])
            if name in ("All", "Any"):
                return _along((name == "Any") == want, self.logic(inputs[0], want), x.owner.op.axis)
        return self._conditions(self.margins(x, want))

    def _is_compound(self, x: Variable, depth: int) -> bool:
        name, inputs = kind(x), x.owner.inputs if x.owner else []
        tensors = [y for y in inputs if hasattr(y.type, "shape")]
        if not depth or any(may_change_shape(y) or y.type.dtype.startswith("complex") for y in tensors):
            return False
        if name in ("Mul", "TrueDiv") and len(inputs) == 2:
            pairs = [inputs, inputs[::-1]] if name == "Mul" else [inputs]
            return any(_is_positive(factor) and self.is_compound(y, depth - 1) for y, factor in pairs)
        if name in ("Neg", "Add", "Sub") or name == "Cast" and x.type.dtype == "float64":
            return any(self.is_compound(y, depth - 1) for y in inputs)
        return name in ("Abs", "Max", "Min", "Maximum", "Minimum")

    def _below(self, x: Variable, sign: int, offset: Variable, depth: int) -> Array:
        """Return the cut sets of ``sign * x + offset <= 0``, for each element."""
        if not self.is_compound(x, depth):
            return self._conditions(sign * real(x) + offset)
        name, inputs, depth = kind(x), x.owner.inputs, depth - 1
        if name in ("Neg", "Cast"):
            return self.below(inputs[0], -sign if name == "Neg" else sign, offset, depth)
        if name == "Abs":
            return _joined(sign < 0, [self.below(inputs[0], side, offset, depth) for side in (1, -1)])
        if name in ("Maximum", "Minimum"):
            return _joined((name == "Minimum") == (sign > 0), [self.below(y, sign, offset, depth) for y in inputs])
        if name in ("Max", "Min"):
            axis = tuple(range(inputs[0].ndim)) if x.owner.op.axis is None else x.owner.op.axis
            offset = pt.expand_dims(offset, axis) if offset.ndim else offset
            return _along((name == "Min") == (sign > 0), self.below(inputs[0], sign, offset, depth), axis)
        own = next(i for i, y in enumerate(inputs) if self.is_compound(y, depth))
        if name in ("Mul", "TrueDiv"):
            factor = inputs[1 - own]
            return self.below(inputs[own], sign, offset / factor if name == "Mul" else offset * factor, depth)
        signs = [sign, -sign] if name == "Sub" else [sign] * len(inputs)
        rest = sum(signs[i] * real(y) for i, y in enumerate(inputs) if i != own)
        return self.below(inputs[own], signs[own], offset + rest, depth)


def cut_sets(event: Variable) -> tuple[Variable, CutSets | None]:
    """Return the gaps of a boolean event's conditions, and its cut sets as places among them.

    If the cut sets are too many, there are none, and the event's margin is its only gap.
    """
    reader = _Reader()
    try:
        [found] = reader.logic(event, True).ravel()
    except TooManyCutSets:
        return reader.margins(event, True).ravel(), None
    return pt.concatenate(reader.gaps), found
