"""Which columns of the matrix of standard normals feed which part of the graph."""

from collections.abc import Sequence
from copy import copy

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_rare.arrays import Array
from pymc_rare.model.distributions.law import REACH
from pymc_rare.model.distributions.transport import Transport
from pymc_rare.model.graph.basic import is_constant
from pymc_rare.model.lowering.noise import Block
from pymc_rare.problem.marginals import CategoricalMarginals

#: A discrete variable with more states than this is treated like a continuous one.
MOST_STATES = 32


class Columns:
    """The blocks of normals that some expressions read, laid side by side."""

    def __init__(self, blocks: Sequence[Block], outputs: Sequence[Variable]) -> None:
        used = set(ancestors(outputs))
        self.blocks = [block for block in blocks if block.normals in used]
        self.inputs = [block.normals for block in self.blocks]
        ends = np.cumsum([0, *(np.prod(u.type.shape, dtype=int) for u in self.inputs)]).tolist()
        self.slices = {u: slice(a, b) for u, a, b in zip(self.inputs, ends[:-1], ends[1:], strict=True)}
        self.dim: int = ends[-1]
        self.held: dict[Variable, Array] = {}  #: Inputs whose columns are ignored, with their values.

    def split(self, u: Array) -> list[Array]:
        """View a population as the graph's inputs."""
        return [
            np.repeat(self.held[x][None], len(u), 0) if x in self.held else u[:, where].reshape(len(u), *x.type.shape)
            for x, where in self.slices.items()
        ]

    def holding(self, columns: Array, values: Array) -> "Columns":
        """Return a copy in which the scalar inputs at these columns always have these values."""
        other, at = copy(self), dict(zip(columns.tolist(), values.tolist(), strict=True))
        other.held = {
            x: np.full(x.type.shape, at[own.start])
            for x, own in self.slices.items()
            if own.start in at and own.stop > own.start
        }
        return other

    def positions(self, inputs: Sequence[Variable]) -> Array:
        ranges = [np.arange(self.slices[x].start, self.slices[x].stop) for x in inputs]
        return np.concatenate([np.zeros(0, int), *ranges])

    def of(self, name: str) -> Array:
        """Return the columns of a model variable."""
        return self.positions([block.normals for block in self.blocks if block.owner == name])

    def read_by(self, outputs: Sequence[Variable]) -> Array:
        used = set(ancestors(outputs))
        return self.positions([x for x in self.inputs if x in used])

    def discrete_variables(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Return the discrete draws under these expressions that read a block directly, in column order."""
        draws: dict[Variable, Variable] = {}
        seen: set[Variable] = set()
        for output in outputs:  # The first decides: a score holds copies of draws with their parents changed.
            for node in list(toposort([output], blockers=seen)):
                seen.update(node.outputs)
                if isinstance(node.op, Transport) and node.op.law.discrete:
                    draws.setdefault(node.inputs[0], node.outputs[0])
        return [draws[x] for x in self.inputs if x in draws]

    def marginals(self, variables: Sequence[Variable]) -> CategoricalMarginals:
        """Describe those discrete draws that have few states of fixed probability."""
        tables = {v.owner.inputs[0]: steps for v in variables if (steps := fixed_steps(v)) is not None}
        return CategoricalMarginals.stack([self.positions([u]) for u in tables], list(tables.values()))


def fixed_steps(variable: Variable) -> Array | None:
    """Return the steps of a discrete draw, a row per element, if they are constant and few."""
    law, (u, *parameters) = variable.owner.op.law, variable.owner.inputs
    if not all(map(is_constant, parameters)):
        return None
    values = [p.data.astype(float) for p in parameters]
    with np.errstate(all="ignore"):
        if law.is_table:
            steps = values[0]
        else:
            first, last = (law.quantile(np.full(u.type.shape, z), *values) for z in (1.5 - REACH, REACH - 1.5))
            count = int((last - first).max(initial=1))
            if count >= MOST_STATES:
                return None
            steps = np.stack([law.latent(first + k, *values) for k in range(max(count, 1))], axis=-1)
    if steps.shape[-1] >= MOST_STATES:
        return None
    return np.broadcast_to(steps, (*u.type.shape, steps.shape[-1])).reshape(-1, steps.shape[-1])
