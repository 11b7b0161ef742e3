"""Read an event as a union: the branches of which any one is enough to fail.

An "or", an ``any``, and a maximum or minimum that is compared with a limit all make unions. A first passage has a
branch for each time step, and a series system one for each member. A branch holds where its gap is at most zero. An
intersection, such as a parallel system, is read as the union that its negation is.
"""

from contextlib import suppress

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_rare.model.events.margins import Margins, as_margin, gap_of, real
from pymc_rare.model.graph.basic import is_constant, kind, may_change_shape, size

#: A comparison is taken apart at most this many operations deep.
DEEPEST = 50
#: A recursion of sums and maxima has a branch for every path through it. So reading may add only this many operations
#: beyond the graph's own number, and otherwise goes half as deep.
MOST_ADDED = 1000


def union_gaps(event: Variable, want: bool = True) -> Variable:
    """Return the gaps of the branches of a boolean event, or of its negation, as a vector.

    An event that is no union is its only branch.
    """
    margins, gaps, waiting, seen = Margins(), [], [(event, want)], set()
    while waiting:
        x, want = waiting.pop()
        if (x, want) in seen:
            continue
        seen.add((x, want))
        name, inputs = kind(x), x.owner.inputs if x.owner else []
        joins = ("OR", "Any") if want else ("AND", "All")
        if name in (*joins, "MakeVector", "DimShuffle", "Invert") and all(
            margins.is_binary(y) and not may_change_shape(y) for y in inputs
        ):
            waiting += [(part, want != (name == "Invert")) for part in reversed(inputs)]
        elif name in ("LT", "LE", "GT", "GE"):
            gaps += _least_of(as_margin(gap_of(x, want)[0]))
        else:
            gaps.append(margins(x, want))
    return pt.concatenate([gap.ravel() for gap in gaps])


def _least_of(gap: Variable) -> list[Variable]:
    """Split a gap into tensors whose least element is its least element."""
    room, depth = MOST_ADDED + sum(1 for _ in ancestors([gap])), DEEPEST
    while True:
        with suppress(_TooManyPaths):
            return _Reader(room).parts(gap, 1, depth)
        depth //= 2


class _TooManyPaths(Exception):
    """Reading this deep would add too many operations to the graph."""


class _Reader:
    """Reads each variable once, however many paths lead to it, and adds at most ``room`` operations."""

    def __init__(self, room: int) -> None:
        self.room = room
        self._known: dict[tuple[Variable, int], list[Variable]] = {}

    def parts(self, x: Variable, sign: int, depth: int) -> list[Variable]:
        """Split ``sign * x``, going at most ``depth`` operations into it."""
        if (x, sign) not in self._known:
            parts = self._split(x, sign, depth - 1) if depth and x.owner else []
            self._known[x, sign] = list(dict.fromkeys(parts)) or [real(x) if sign > 0 else -real(x)]
        return self._known[x, sign]

    def _split(self, x: Variable, sign: int, depth: int) -> list[Variable]:
        """Return the parts, or none if there is nothing to split."""
        name, inputs = kind(x), x.owner.inputs
        if any(map(may_change_shape, inputs)):
            return []
        if name in (("Minimum", "Min") if sign > 0 else ("Maximum", "Max")):
            return [part for operand in inputs for part in self.parts(operand, sign, depth)]
        if name == "Neg" or name == "Cast" and x.type.dtype == "float64":
            return self.parts(inputs[0], -sign if name == "Neg" else sign, depth)
        if name == "Abs" and sign < 0 and not inputs[0].type.dtype.startswith("complex"):
            return [real(inputs[0]), -real(inputs[0])]
        if name in ("Add", "Sub", "Mul", "TrueDiv") and len(inputs) == 2:
            return self._distributed(x, 0, sign, depth) or self._distributed(x, 1, sign, depth)
        return []

    def _distributed(self, x: Variable, own: int, sign: int, depth: int) -> list[Variable]:
        """Split one operand of a sum or a product, and combine each of its parts with the other operand."""
        name, whole, other = kind(x), x.owner.inputs[own], x.owner.inputs[1 - own]
        is_factor = is_constant(other) and (other.data > 0).all()
        if name in ("Mul", "TrueDiv") and not (is_factor and (name == "Mul" or own == 0)):
            return []
        parts, operand = self.parts(whole, -sign if name == "Sub" and own else sign, depth), real(other)
        if len(parts) == 1 and parts[0].type.shape == whole.type.shape:
            return []
        # A scalar combines with any part. Another operand needs parts that were split element by element.
        if size(operand) == 1:
            operand = operand.reshape(())
        elif any(part.ndim != x.ndim or part.type.shape != whole.type.shape for part in parts):
            return []
        self.room -= len(parts)
        if self.room < 0:
            raise _TooManyPaths
        if name in ("Mul", "TrueDiv"):
            return [part * operand if name == "Mul" else part / operand for part in parts]
        operand = (-sign if name == "Sub" and own == 0 else sign) * operand
        return [part + operand for part in parts]
