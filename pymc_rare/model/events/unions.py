"""Read an event as a union: the branches of which any one is enough to fail.

An "or", an ``any``, and a maximum or minimum that is compared with a limit all make unions. A first passage has a
branch for each time step, and a series system one for each member. A branch holds where its gap is at most zero. An
intersection, such as a parallel system, is read as the union that its negation is.
"""

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_rare.model.events.margins import Margins, as_margin, gap_of, real
from pymc_rare.model.graph.basic import is_constant, kind, may_change_shape, size


def union_gaps(event: Variable, want: bool = True) -> Variable:
    """Return the gaps of the branches of a boolean event, or of its negation, as a vector.

    An event that is no union is its only branch.
    """
    margins, gaps, waiting = Margins(), [], [(event, want)]
    while waiting:
        x, want = waiting.pop()
        name, inputs = kind(x), x.owner.inputs if x.owner else []
        joins = ("OR", "Any") if want else ("AND", "All")
        if name in (*joins, "MakeVector", "DimShuffle", "Invert") and all(
            margins.is_binary(y) and not may_change_shape(y) for y in inputs
        ):
            waiting += [(part, want != (name == "Invert")) for part in reversed(inputs)]
        elif name in ("LT", "LE", "GT", "GE"):
            gaps += _least_of(as_margin(gap_of(x, want)[0]), 1)
        else:
            gaps.append(margins(x, want))
    return pt.concatenate([gap.ravel() for gap in gaps])


def _least_of(x: Variable, sign: int, depth: int = 0) -> list[Variable]:
    """Split ``sign * x`` into tensors whose least element is its least element."""
    name, inputs = kind(x), x.owner.inputs if x.owner else []
    # A long chain of operations, such as an unrolled recursion, is left as it is.
    if depth > 50 or any(map(may_change_shape, inputs)):
        return [real(x) if sign > 0 else -real(x)]

    def inner(operand: Variable, sign: int) -> list[Variable]:
        return _least_of(operand, sign, depth + 1)

    if name in (("Minimum", "Min") if sign > 0 else ("Maximum", "Max")):
        return [part for operand in inputs for part in inner(operand, sign)]
    if name == "Neg" or name == "Cast" and x.type.dtype == "float64":
        return inner(inputs[0], -sign if name == "Neg" else sign)
    if name == "Abs" and sign < 0 and not inputs[0].type.dtype.startswith("complex"):
        return [real(inputs[0]), -real(inputs[0])]
    if name in ("Add", "Sub", "Mul", "TrueDiv") and len(inputs) == 2:
        for own, other in ((0, 1), (1, 0)):
            scales = name in ("Mul", "TrueDiv")
            if scales and not (
                is_constant(inputs[other]) and (inputs[other].data > 0).all() and (name == "Mul" or other)
            ):
                continue
            parts, operand = inner(inputs[own], -sign if name == "Sub" and own else sign), real(inputs[other])
            # A scalar combines with any part. Another operand needs parts that were split element by element.
            if size(operand) == 1:
                operand = operand.reshape(())
            elif any(part.ndim != x.ndim or part.type.shape != inputs[own].type.shape for part in parts):
                continue
            if len(parts) > 1 or parts[0].type.shape != inputs[own].type.shape:
                if scales:
                    return [part * operand if name == "Mul" else part / operand for part in parts]
                return [part + (-sign if name == "Sub" and other else sign) * operand for part in parts]
    return [real(x) if sign > 0 else -real(x)]
