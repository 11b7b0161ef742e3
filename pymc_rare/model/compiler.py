"""Compile a model and an event into a ``Problem``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from scipy import special

from pymc_rare import compat
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.distributions.univariate import REGISTERED
from pymc_rare.model.events.limit_state import not_scalar
from pymc_rare.model.events.margins import Margins, as_failure, check_negations
from pymc_rare.model.graph.basic import is_opaque, kind, operations, rewritten, shape_of, size, substitute, typical
from pymc_rare.model.graph.fingerprint import structure
from pymc_rare.model.graphs import Graphs, add_score, costly_values
from pymc_rare.model.lowering.columns import Columns
from pymc_rare.model.lowering.variables import ModelLowering, changes_law, free_ancestors
from pymc_rare.model.numeric.library import op_name
from pymc_rare.model.numeric.program import DISTRUSTED
from pymc_rare.model.numeric.rows import without_compiler
from pymc_rare.model.numeric.verification import mismatches
from pymc_rare.model.posterior import Posterior

#: Problems by the structure and data of their graphs. Each holds its graph, so that no ``id`` is reused.
_recent: dict[Any, tuple[CompiledProblem, Any]] = {}
REMEMBERED = 4


@dataclass(frozen=True)
class Question:
    """An event of a model, with all else that decides how it compiles."""

    model: pm.Model
    event: Variable
    reported: Sequence[Variable] = ()  #: The variables that the result is to hold.
    posterior: compat.Result | None = None
    compile_kwargs: Mapping[str, Any] | None = None
    given: Mapping[Variable, Any] = field(default_factory=dict)  #: Values at which to hold some variables.
    #: Whether a variable that has only a density is inverted. Some checkpoints were made with it treated as data.
    inverts: bool = True


def compile_problem(question: Question, smooth: bool = True) -> CompiledProblem:
    """Return the problem of an event, from memory if the same graph with the same data was seen lately.

    ``smooth`` says whether methods may follow a score other than the margin.
    """
    if question.posterior is not None or question.given or not question.inverts:
        return _compile(question, smooth)
    model, reported = question.model, question.reported
    named = [*reported, *model.basic_RVs, *model.potentials]
    graph = [question.event, *named, *(model.rvs_to_values[rv] for rv in model.observed_RVs)]
    transforms = [model.rvs_to_transforms.get(rv) for rv in model.free_RVs]
    settings = (smooth, repr(question.compile_kwargs), tuple(REGISTERED.values()), len(reported), *map(id, transforms))
    key = (structure(graph), tuple(x.name for x in named), settings)
    found = _recent.pop(key, None)  # Putting it back makes it the newest.
    _recent[key] = found or (_compile(question, smooth), (graph, transforms))
    if len(_recent) > REMEMBERED:
        del _recent[next(iter(_recent))]
    return _recent[key][0]


def _compile(question: Question, smooth: bool) -> CompiledProblem:
    model, event, reported, given = question.model, question.event, question.reported, question.given
    with without_compiler():
        start = None if question.posterior is None else Posterior(model, question.posterior)
        lowering = ModelLowering(model, start.scales() if start else None, given, question.inverts)
        confined = [rv for rv in model.free_RVs if changes_law(model, rv)]
        lowering.declare([event, *reported, *confined, *model.observed_RVs, *model.potentials])
        free = free_ancestors(model, [event], given)
        failure, *values = _stabilised([lowering(x) for x in (event, *reported, *free)])
        failure, notes = _boolean(failure)
        graphs = Graphs(
            event=failure,
            margin=Margins()(failure),
            log_weight=_stable_weight(lowering.log_weight()),
            variables={x.name: value for x, value in zip(reported, values, strict=False)},
            free=[x.name for x in reported if x in model.free_RVs],
            inputs={x.name: value for x, value in zip(free, values[len(reported) :], strict=True)},
        )
        graphs.kept = costly_values(graphs.margin)
        unsmoothed = [graphs.margin]
        if smooth:
            unsmoothed = add_score(graphs, notes)
    if not Columns(lowering.blocks, [failure]).dim:
        raise ValueError(
            "The event depends on no random variable, so its probability is 0 or 1. Build it from the model's "
            "free variables. An observed variable stands for its data; add an unobserved one for a future value."
        )
    columns = Columns(lowering.blocks, [failure] + ([] if graphs.log_weight is None else [graphs.log_weight]))
    others = [block for block in lowering.blocks if block.normals not in columns.slices]
    everything = [graphs.margin, *values, *([] if graphs.log_weight is None else [graphs.log_weight])]
    if fresh := _disagreeing(lowering, everything) - DISTRUSTED:
        DISTRUSTED.update(fresh)
        _recent.clear()
        return _compile(question, smooth)  # Constants may have been folded by the same rules.
    if slow := sorted(DISTRUSTED.intersection(map(op_name, operations(everything)))):
        notes.append(
            f"The batched evaluation of {', '.join(slow)} disagreed with PyTensor's, so PyTensor's own was used, one "
            "particle at a time. The result is sound, but the run was slower. Please report this fault."
        )
    problem = CompiledProblem(graphs, columns, Columns(others, values), question.compile_kwargs)
    problem.notes, problem.jumps = notes, _jumps(unsmoothed, lowering)
    if start is not None and len(problem.informed):
        problem.posterior_draws = start.posterior_draws(lowering, columns, problem.informed)
    return problem


def _disagreeing(lowering: ModelLowering, outputs: list[Variable]) -> set[str]:
    """Return the Ops that are not batched as PyTensor computes them. No black box is called for this."""
    opaque = [node for node in toposort(outputs) if is_opaque(node.op)]
    costly = [x for node in opaque for x in node.outputs]
    outputs = outputs + [x for node in opaque for x in node.inputs]
    if any(size(x) is None for x in costly):
        return set()
    with without_compiler():
        return mismatches([block.normals for block in lowering.blocks], costly, outputs)


def _stabilised(outputs: list[Variable]) -> list[Variable]:
    """Apply PyTensor's rewrites for numerical stability, as compiling would, if any could matter."""
    fragile = ("Exp", "Sigmoid", "Erf", "Erfc", "Softmax", "Sum", "Add", "Sub", "Neg")
    for node in toposort(outputs):
        name, operands = kind(node.outputs[0]), [kind(x) for x in node.inputs]
        near_one = name in ("Add", "Sub") and "" in operands and any(x in fragile[:4] for x in operands)
        if near_one or name in ("Log", "Log1p") and operands[0] in fragile:
            return rewritten(outputs, "stabilize")
    return outputs


def _stable_weight(log_weight: Variable | None) -> Variable | None:
    if log_weight is None:
        return None
    # Some patterns match only before the canonical form is imposed, and others only after.
    return substitute(rewritten(rewritten([log_weight], "stabilize"), "canonicalize", "stabilize"), {})[0]


def _boolean(event: Variable) -> tuple[Variable, list[str]]:
    """Return the event as a boolean scalar, with a note if it could have been meant another way."""
    if event.ndim:
        if np.prod(shape := shape_of(event)) != 1:
            raise not_scalar(shape)
        event = event.any() if event.type.dtype == "bool" else event.reshape(())
    event, notes = as_failure(event)
    check_negations(event)
    return event if event.type.dtype == "bool" else event <= 0, notes


def _jumps(unsmoothed: list[Variable], lowering: ModelLowering) -> dict[str, float]:
    """Return, for each discrete variable with a table, the least chance of going one state further out."""
    owners = {block.normals: block.owner for block in lowering.blocks}
    jumps: dict[str, float] = {}
    for x in ancestors(unsmoothed):
        if kind(x) == "Transport" and x.owner.op.law.is_table and x.owner.inputs[0] in owners:
            steps = typical(x.owner.inputs[1])
            for z in (steps, -steps[..., ::-1]):
                tails = np.concatenate([special.ndtr(z), np.ones((*z.shape[:-1], 1))], axis=-1)
                ratios = tails[..., :-1] / np.where(tails[..., 1:] > 0, tails[..., 1:], 1)
                name = owners[x.owner.inputs[0]]
                jumps[name] = min(jumps.get(name, 1.0), float(ratios[ratios > 0].min(initial=1)))
    return jumps
