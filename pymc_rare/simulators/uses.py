"""Where a model uses a user's black boxes, and how many real calls one particle therefore costs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from pymc_rare.arrays import Array
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.graph.basic import operations, shape_of, size, typical
from pymc_rare.simulators.ops import FunctionOp

#: The most of a budget that goes to black boxes which only reported variables use.
REPORT_SHARE = 0.2


def is_users(op: object) -> bool:
    return isinstance(op, FunctionOp) and not op.function.is_own


def users_nodes(outputs: Sequence[Variable], blockers: Sequence[Variable] = ()) -> Iterator[Apply]:
    """Yield the nodes that call a user's black box directly, each after those that it reads."""
    return (node for node in toposort(outputs, blockers=list(blockers)) if is_users(node.op))


def calls_per_particle(outputs: Sequence[Variable], blockers: Sequence[Variable] = ()) -> int:
    """Return the most calls of a user's black boxes that these expressions make."""
    total = 0
    for node in toposort(outputs, blockers=list(blockers)):
        op = getattr(node.op, "core_op", node.op)
        calls = calls_per_particle(op.inner_outputs) if isinstance(op, HasInnerGraph) else int(is_users(op))
        if calls and op is not node.op:
            calls *= int(np.prod(shape_of(node.outputs[0])[: node.op.batch_ndim(node)]))
        total += calls * int(typical(node.inputs[0])) if calls and isinstance(op, Scan) else calls
    return total


@dataclass(frozen=True)
class Costs:
    """The real calls of one particle, by what they are for."""

    event: int = 0
    likelihood: int = 0
    report: int = 0  #: For the reported variables, beyond those whose results particles keep.

    @classmethod
    def of(cls, problem: CompiledProblem) -> "Costs":
        if all(function.is_own for function in problem.functions):
            return cls()
        graphs = problem.graphs
        return cls(
            calls_per_particle([graphs.margin]),
            calls_per_particle([] if graphs.log_weight is None else [graphs.log_weight]),
            calls_per_particle(list(graphs.variables.values()), graphs.kept),
        )

    @property
    def evaluation(self) -> int:
        """Those of one evaluation by sampling, which computes the likelihood about twice for each margin."""
        return max(1, self.event + 2 * self.likelihood)

    def reserved(self, max_calls: int, draws: int, chains: int) -> int:
        """Return the part of a budget to keep for the reported variables."""
        fewest = self.report * chains
        return min(fewest * draws, max(int(REPORT_SHARE * max_calls), fewest)) if 2 * fewest <= max_calls else 0


def repeated_calls(problem: CompiledProblem) -> Iterator[tuple[Array, Array]]:
    """Make the event's last two stored calls again, and yield the new and the stored values of each output.

    Runs that the user added are passed over, since they may be rounded.
    """
    uses = {node.op.function: node.inputs for node in users_nodes([problem.graphs.margin])}
    for function, inputs in uses.items():
        shapes = [x.type.shape for x in inputs]
        if None in map(size, inputs) or (store := function.store_for(shapes)) is None:
            continue
        if records := [x for x in store.everything() if x.status == "ok" and x.seconds is not None][-2:]:
            parts = np.split(np.array([x.inputs for x in records]), np.cumsum([size(x) for x in inputs])[:-1], axis=1)
            arguments = [own.reshape(-1, *x.type.shape).astype(x.dtype) for own, x in zip(parts, inputs, strict=True)]
            yield from zip(function(arguments)[:, :-1].T, np.array([x.outputs for x in records]).T, strict=True)


def check_stores(problem: CompiledProblem) -> None:
    """Refuse, before any call, a store that is another function's."""
    graphs, owners = problem.graphs, {}  # type: ignore[var-annotated]
    outputs = [graphs.margin, *graphs.variables.values(), *([] if graphs.log_weight is None else [graphs.log_weight])]
    for function in (op.function for op in operations(outputs) if is_users(op)):
        if (store := function.handling.store) and owners.setdefault(store.path, function.function) != function.function:
            raise ValueError(f"Two black boxes share the store {store.path}. Give each its own file.")
    for node in users_nodes(outputs):
        if node.op.function.handling.store and None not in map(size, node.inputs):
            node.op.function.check_store([x.type.shape for x in node.inputs])
