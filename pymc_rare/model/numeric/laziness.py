"""Which nodes of a graph every particle needs, and which lie in one branch of an ``ifelse``."""

from collections.abc import Sequence
from functools import reduce
from operator import or_

from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_rare.model.numeric.library import op_name


def branches(node: Apply) -> tuple[list[Variable], list[Variable]]:
    """Return the results of an ``ifelse`` if its condition holds, and if not."""
    return node.inputs[1 : 1 + len(node.outputs)], node.inputs[1 + len(node.outputs) :]


def always_needed(nodes: Sequence[Apply], outputs: Sequence[Variable]) -> list[Apply]:
    """Return those of some ordered nodes that the outputs need whichever branches are taken."""
    if not any(op_name(node.op) == "IfElse" for node in nodes):
        return list(nodes)
    needs: dict[Apply, int] = {}  # A bit for each node.

    def needed_by(variables: Sequence[Variable]) -> int:
        return reduce(or_, (needs.get(x.owner, 0) for x in variables), 0)

    for i, node in enumerate(nodes):
        if op_name(node.op) == "IfElse":
            if_true, if_false = map(needed_by, branches(node))
            needs[node] = 1 << i | needed_by(node.inputs[:1]) | if_true & if_false
        else:
            needs[node] = 1 << i | needed_by(node.inputs)
    wanted = needed_by(outputs)
    return [node for i, node in enumerate(nodes) if wanted >> i & 1]


def read_by_branches(node: Apply, known: set[Variable]) -> list[Variable]:
    """Return the known variables from which the branches of an ``ifelse`` are computed."""
    return [x for x in ancestors(node.inputs[1:], blockers=known) if x in known and not isinstance(x, Constant)]
