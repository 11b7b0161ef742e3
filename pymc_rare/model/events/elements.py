"""One element of a tensor of events, as a graph that reads only the random numbers which that element needs."""

from collections import Counter
from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise

from pymc_rare.model.distributions.transport import transport
from pymc_rare.model.graph.basic import folded, kind, shape_of, size
from pymc_rare.model.lowering.noise import Block

Index = tuple[int, ...]


class _Picker:
    """Moves an index from a result to its operands, as far as operations work element by element."""

    def __init__(self, separable: dict[Variable, Block]) -> None:
        self.separable = separable
        self.blocks: dict[tuple[Variable, Index], Block] = {}  #: For each normal that was picked, a block of its own.
        self._memo: dict[tuple[Variable, Index], Variable] = {}

    def __call__(self, x: Variable, index: Index, depth: int = 0) -> Variable:
        index = tuple(0 if length == 1 else i for i, length in zip(index, x.type.shape, strict=True))
        if (x, index) not in self._memo:
            self._memo[x, index] = self._pick(x, index, depth + 1) if x.ndim else x
        return self._memo[x, index]

    def _pick(self, x: Variable, index: Index, depth: int) -> Variable:
        if x in self.separable:
            self.blocks[x, index] = Block(pt.tensor("u", dtype="float64", shape=()), self.separable[x].owner)
            return self.blocks[x, index].normals
        op, inputs = (x.owner.op, x.owner.inputs) if x.owner and depth < 100 else (None, [])
        if isinstance(op, Elemwise) and len(x.owner.outputs) == 1 and all(size(y) is not None for y in inputs):
            return folded(op(*(self(y, index, depth) for y in inputs)))
        if op is not None and kind(x) == "DimShuffle":
            source = dict(zip(op.new_order, index, strict=True))
            return self(inputs[0], tuple(source.get(axis, 0) for axis in range(inputs[0].ndim)), depth)
        if op is not None and kind(x) == "Transport" and inputs[0] in self.separable:
            parameters = [
                self(p, index, depth)
                if p.ndim == x.ndim
                else folded(p[tuple(0 if length == 1 else i for i, length in zip(index, shape_of(p), strict=False))])
                for p in inputs[1:]
            ]
            return transport(op.law, self(inputs[0], index, depth), parameters, op.label)
        return folded(x[index])


def element(events: Variable, index: Index, blocks: Sequence[Block]) -> tuple[Variable, list[Block]]:
    """Return an element, with the new blocks that stand for single normals of the given ones.

    A block stays whole if the element needs more than one of its normals, as after a sum.
    """
    separable = {block.normals: block for block in blocks}
    while True:
        picker = _Picker(separable)
        picked = picker(events, index)
        uses = Counter([x for x, _ in picker.blocks] + [x for x in ancestors([picked]) if x in separable] * 2)
        if not (shared := {x for x, _ in picker.blocks if uses[x] > 1}):
            return picked, list(picker.blocks.values())
        separable = {x: block for x, block in separable.items() if x not in shared}
