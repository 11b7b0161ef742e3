"""Check that the rest of a graph follows data that have got another length.

NumPy would broadcast one new row against all the old rows of a variable that stayed as it was.
"""

from collections.abc import Iterator, Mapping, Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType

from pymc_rare.model.fit import is_shared
from pymc_rare.model.graph.basic import kind, shape_of
from pymc_rare.model.lowering.base import Lowering, NoTransport


class Shapes(Lowering):
    """A translation that serves only to tell shapes, and so takes any distribution."""

    def __init__(self, known: Mapping[Variable, tuple[int, ...]] | None = None) -> None:
        super().__init__(inverts=False)
        self.memo |= {x: pt.tensor(dtype=x.type.dtype, shape=shape) for x, shape in (known or {}).items()}

    def of(self, variable: Variable) -> tuple[int, ...]:
        return shape_of(self(variable))

    def _draw(self, node: Apply, inputs: list[Variable]) -> Variable:
        try:
            return super()._draw(node, inputs)
        except NoTransport:
            shape = node.clone_with_new_inputs(inputs, strict=False).default_output().type.shape
            return self.normals(tuple(length or 1 for length in shape))


def is_draw(node: Apply | None) -> bool:
    return node is not None and any(isinstance(x.type, RandomType) for x in node.inputs)


def _broadcast_operands(node: Apply) -> list[tuple[Variable, int]]:
    """Return the inputs that a node broadcasts against each other, each with its number of such axes."""
    if isinstance(node.op, Elemwise):
        return [(x, x.ndim) for x in node.inputs]
    if (cores := getattr(node.op, "ndims_params", None)) is None:
        return []
    return [(x, x.ndim - core) for x, core in zip(node.op.dist_params(node), cores, strict=False)]


def meetings(node: Apply, shapes: Shapes, now: Mapping[Variable, Variable]) -> Iterator[dict[Variable, int]]:
    """Yield, for each axis on which several inputs of a node meet, their lengths once ``now`` has replaced some."""
    operands = _broadcast_operands(node)
    for back in range(1, max((count for _, count in operands), default=0) + 1):
        axes = {x: count - back for x, count in operands if count >= back and x.type.shape[count - back] != 1}
        if len(axes) > 1:
            yield {x: shapes.of(now.get(x, x))[axis] for x, axis in axes.items()}


def check_lengths(lengths: Mapping[Variable, int]) -> None:
    """Refuse inputs that meet with different lengths."""
    if len(set(lengths.values())) > 1:
        found = " and ".join(f"{length} in {_sources(x)}" for x, length in lengths.items())
        raise ValueError(
            f"The shapes do not follow the new data: an axis has the length {found}. Give new values for every pm.Data "
            "that has a value for each row. If a latent variable has one, give it the shape of the data, "
            "as in shape=x.shape, so that it is drawn afresh."
        )


def _sources(x: Variable) -> str:
    """Name the data and the random variables that give an expression its axes."""
    named = [y for y in ancestors([x]) if y.name and (is_shared(y) or is_draw(y.owner))]
    nearest = set(ancestors([x], blockers=named))
    return ", ".join(f"'{y.name}'" for y in named if y in nearest and y.ndim) or "a constant array"


def latent_rows(x: Variable) -> set[Variable]:
    """Return the named random variables that an expression reads element by element."""
    stops = [y for y in ancestors([x]) if y.owner and not isinstance(y.owner.op, Elemwise) and kind(y) != "ViewOp"]
    return {y for y in ancestors([x], blockers=stops) if y.name and is_draw(y.owner)}


def check_resized(
    events: Sequence[Variable], resized: Sequence[Variable], kept: Mapping[Variable, tuple[int, ...]]
) -> None:
    """Check events that read data of another shape than at the fit, beside variables that keep their shapes."""
    shapes, reached = Shapes(kept), set(resized)
    for node in toposort(events, blockers=list(kept)) if resized else ():
        if reached.intersection(node.inputs):
            reached.update(node.outputs)
            for lengths in meetings(node, shapes, {}):
                if reached.intersection(lengths):
                    check_lengths(lengths)
