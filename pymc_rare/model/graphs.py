"""A model and an event as expressions in standard normals, with the score that guides a search."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_rare.model.events.margins import Margins
from pymc_rare.model.events.scores import Scores
from pymc_rare.model.graph.basic import (
    folded,
    is_constant,
    is_opaque,
    is_same,
    kind,
    operations,
    rebuilt,
    size,
    substitute,
)
from pymc_rare.model.numeric.laziness import always_needed
from pymc_rare.problem.base import Branches

UNSMOOTHED = (
    "Part of the event is a yes-or-no function that cannot be smoothed, so failures through it are found only by "
    "chance, and the estimate may be too low. Write that part as a comparison of real values."
)


@dataclass
class Graphs:
    """Every expression that a problem evaluates."""

    event: Variable  #: A boolean scalar.
    margin: Variable
    log_weight: Variable | None
    variables: dict[str, Variable]  #: What the result reports.
    inputs: dict[str, Variable]  #: The free variables under the event.
    free: list[str] = field(default_factory=list)  #: Those of the reported variables that are free.
    score: Variable | None = None  #: None where the margin serves.
    shortcuts: dict[Variable, Variable] = field(default_factory=dict)  #: Costly values that the score gives free.
    gaps: Variable | None = None
    branches: Branches | None = None
    scaling: list[Variable] = field(default_factory=list)  #: Inputs for the arrays of a ``BranchScaling``.
    kept: list[Variable] = field(default_factory=list)  #: Costly values, which particles carry with them.
    draws: list[Variable] = field(default_factory=list)  #: Discrete draws that count though nothing else reads them.


def costly_values(margin: Variable) -> list[Variable]:
    """Return the results of a margin's costly functions. For one under an ``ifelse``, that is the ``ifelse``'s."""
    return [
        out
        for node in always_needed(list(toposort([margin])), [margin])
        if is_opaque(node.op) or kind(node.outputs[0]) == "IfElse" and any(map(is_opaque, operations(node.inputs[1:])))
        for out in node.outputs
        if size(out) is not None
    ]


def add_score(graphs: Graphs, notes: list[str]) -> list[Variable]:
    """Give the graphs a score if the margin cannot serve, and return the parts that stay unsmoothed."""
    scores = Scores()
    score = scores(graphs.event)
    if scores.binary_parts and (scores.branches or scores.latent_parts):
        notes.append(UNSMOOTHED)
    unsmoothed = [branch.gap for branch in scores.branches] + scores.binary_parts
    if not scores.latent_parts and sum(size(branch.score) or 0 for branch in scores.branches) <= 1:
        return unsmoothed
    replacements: dict[Variable, Variable] = {}
    if scores.branches:
        graphs.scaling = [pt.dvector("units"), pt.dmatrix("knots"), pt.dmatrix("scores")]
        replacements, graphs.branches = scores.scaled(graphs.scaling)
        graphs.gaps = pt.concatenate([branch.gap.ravel() for branch in scores.branches])
    graphs.score, *shortcuts = substitute([score, *scores.shortcuts.values()], replacements)
    graphs.shortcuts = dict(zip(scores.shortcuts, shortcuts, strict=True))
    return unsmoothed


def unscaled_score(event: Variable) -> Variable:
    """Return the score of an event with every branch's gap left in its own units."""
    scores = Scores()
    score = scores(event)
    return substitute([score], {x.score: x.gap for branch in scores.branches for x in (branch, *branch.moved)})[0]


def decided(x: Variable) -> Variable:
    """Return the operand that a ``where``, an "and" or an "or" comes to, if a constant settles that."""
    name, operands = kind(x), x.owner.inputs if x.owner else []
    for i, condition in enumerate(operands[: {"Switch": 1, "AND": 2, "OR": 2}.get(name, 0)]):
        if is_constant(condition) and condition.data.size == 1 and (name == "Switch" or x.type.dtype == "bool"):
            holds = bool(condition.data.item())
            chosen = (
                operands[2 - holds] if name == "Switch" else condition if holds == (name == "OR") else operands[1 - i]
            )
            if chosen.type == x.type:
                return chosen
    return x


def conditioned(graphs: Graphs, values: Mapping[Variable, Variable]) -> Graphs:
    """Return the graphs with some normals constant, and the event cut down to what then remains of it.

    Costly functions are left as they are, so that none is called here, and their results are kept in the same order.
    """
    new = dict(values)
    for node in toposort([graphs.event, graphs.margin]):
        if not (is_opaque(node.op) or node.outputs[0] in graphs.kept):
            outputs = rebuilt(node, [new.get(x, x) for x in node.inputs])
            new.update(zip(node.outputs, map(decided, outputs), strict=True))
    event, margin = (new.get(x, x) for x in (graphs.event, graphs.margin))
    found = Graphs(event, margin, graphs.log_weight, graphs.variables, graphs.inputs, graphs.free, kept=graphs.kept)
    add_score(found, [])
    if found.score is None and not is_constant(event):
        # A condition that the state rules out leaves a constant in the margin, which would hide the rest from a search.
        own = folded(Margins()(event))
        found.score = None if is_same(own, margin) else own
    return found
