"""Compile a model and an event into a ``Problem``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs, toposort
from scipy import special

from pymc_rare import compat
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.distributions.univariate import REGISTERED
from pymc_rare.model.events.comparison import comparison
from pymc_rare.model.events.elements import Index, element
from pymc_rare.model.events.limit_state import not_scalar
from pymc_rare.model.events.margins import Margins, as_failure, check_negations, is_uncompared
from pymc_rare.model.events.misreadings import misreadings
from pymc_rare.model.fixed_draws import FixedDraws, read_posterior
from pymc_rare.model.graph.basic import is_opaque, kind, operations, rewritten, shape_of, size, substitute, typical
from pymc_rare.model.graph.fingerprint import structure
from pymc_rare.model.graphs import Graphs, add_score, costly_values
from pymc_rare.model.likelihood import Likelihood
from pymc_rare.model.lowering.columns import Columns
from pymc_rare.model.lowering.noise import Block
from pymc_rare.model.lowering.variables import ModelLowering, evidence_of, free_ancestors
from pymc_rare.model.numeric.library import op_name
from pymc_rare.model.numeric.program import DISTRUSTED
from pymc_rare.model.numeric.rows import without_compiler
from pymc_rare.model.numeric.verification import mismatches
from pymc_rare.model.posterior import Posterior
from pymc_rare.problem.base import PosteriorDraws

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
    solves: bool = True  #: Whether the default method may use a decision diagram.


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
    key = (structure(graph), tuple(x.name for x in named), "__obs__" in model.coords, pytensor.config.floatX, settings)
    found = _recent.pop(key, None)  # Putting it back makes it the newest.
    _recent[key] = found or (_compile(question, smooth), (graph, transforms))
    if len(_recent) > REMEMBERED:
        del _recent[next(iter(_recent))]
    return _recent[key][0]


def _compile(question: Question, smooth: bool) -> CompiledProblem:
    return CompiledModel(question, [question.event], smooth).problem(0)


class CompiledModel:
    """A model with some tensors of events, translated once. Each element of each gives a problem.

    All of them have the same informed columns, in the same order, so they can share a sample of the posterior.
    """

    def __init__(self, question: Question, events: Sequence[Variable], smooth: bool) -> None:
        self.question, self.events, self.smooth = question, list(events), smooth
        self._translate()

    def _translate(self) -> None:
        question, events = self.question, self.events
        model, reported = question.model, question.reported
        self._likelihood: Likelihood | None = None
        self._draws: PosteriorDraws | None = None
        with without_compiler():
            self._start = None if question.posterior is None else read_posterior(model, question.posterior)
            if isinstance(self._start, FixedDraws):
                self._lower_over(self._start)
            else:
                self._lower_from(self._start)
            lowering = self._lowering
            self._lowered = _stabilised([lowering(x) for x in (*events, *reported, *self._free)])
        self._values = self._lowered[len(events) :]
        everything = [*self._lowered, *([] if self._log_weight is None else [self._log_weight])]
        if fresh := _disagreeing(lowering, everything) - DISTRUSTED:
            DISTRUSTED.update(fresh)
            _recent.clear()
            return self._translate()  # Constants may have been folded by the same rules.
        self._notes = []
        if slow := sorted(DISTRUSTED.intersection(map(op_name, operations(everything)))):
            self._notes.append(
                f"The batched evaluation of {', '.join(slow)} disagreed with PyTensor's, so PyTensor's own was used, "
                "one particle at a time. The result is sound, but the run was slower. Please report this fault."
            )

    def _lower_from(self, start: Posterior | None) -> None:
        """Translate the model with its likelihood, and in the scales of the user's draws if there are any."""
        question, outputs = self.question, [*self.events, *self.question.reported]
        self._lowering = lowering = ModelLowering(
            question.model,
            start.scales if start else None,
            question.given,
            question.inverts,
            start.fitted if start else None,
        )
        evidence = evidence_of(question.model)
        is_outdated = start is not None and (start.fitted or len(start.kept) < len(start.informed))
        lowering.declare(evidence if is_outdated else [*outputs, *evidence])
        self._informed = {rv: lowering(rv) for rv in (start.informed if start else ())}
        if start is not None and is_outdated:
            start.check_shapes(self.events)
            lowering.use_present_data(start.kept)
            lowering.declare(outputs)
        self._free = free_ancestors(question.model, self.events, question.given)
        self._log_weight = _stable_weight(lowering.log_weight())

    def _lower_over(self, fixed: FixedDraws) -> None:
        """Translate the model with its drawn variables looked up in the draws."""
        model = self.question.model
        self._lowering = lowering = ModelLowering(model)
        lowering.hold(fixed.looked_up(pick := lowering.normals(())))
        lowering.declare([*self.events, *self.question.reported])
        if lowering.terms:
            raise NotImplementedError(
                "The model has no likelihood, so the draws in posterior= are used as they are. Its other variables "
                "must then be ones that can be drawn directly, but one has only a density, or a transform that "
                "confines it. Pass draws of that variable too."
            )
        read = set(ancestors(self.events, blockers=list(fixed.draws)))
        self._free = [rv for rv in free_ancestors(model, self.events) if rv in read]
        self._log_weight, self._draws = 0 * pick, fixed.posterior_draws()

    def shape(self, position: int) -> tuple[int, ...]:
        """Return the shape of one of the tensors."""
        return shape_of(self._lowered[position])

    def problem(
        self, position: int, index: Index | None = None, event_of: Callable[[Variable], Variable] = lambda x: x
    ) -> CompiledProblem:
        """Return the problem of a scalar event: one of the tensors or an element of it, or ``event_of`` that."""
        failure, blocks, reported = self._lowered[position], self._lowering.blocks, self.question.reported
        weights = [] if self._log_weight is None else [self._log_weight]
        inputs = {x.name: value for x, value in zip(self._free, self._values[len(reported) :], strict=True)}
        with without_compiler():
            if index is not None:
                informed = set(ancestors(weights))
                failure, singles = element(failure, index, [x for x in blocks if x.normals not in informed])
                blocks = blocks + singles
            event = event_of(failure)
            failure, notes = _boolean(event)
            read = {x for x in ancestors([failure]) if x.owner is None}
            graphs = Graphs(
                event=failure,
                margin=Margins()(failure),
                log_weight=self._log_weight,
                variables={x.name: value for x, value in zip(reported, self._values, strict=False)},
                free=[x.name for x in reported if x in self.question.model.free_RVs],
                inputs={
                    name: x
                    for name, x in inputs.items()
                    if index is None or all(y in read for y in explicit_graph_inputs([x]))
                },
            )
            graphs.kept = costly_values(graphs.margin)
            unsmoothed = add_score(graphs, notes) if self.smooth else [graphs.margin]
        if not Columns(blocks, [failure]).dim:
            raise NotRandom(float(typical(failure)))
        columns = Columns(blocks, [failure, *weights])
        idle = Columns(
            [x for x in blocks if x.normals not in columns.slices],
            [*graphs.variables.values(), *graphs.inputs.values()],
        )
        self._likelihood = self._likelihood or Likelihood(Columns(blocks, weights), self._log_weight)
        problem = CompiledProblem(graphs, columns, idle, self.question.compile_kwargs, self._likelihood)
        problem.notes = notes + self._notes + misreadings(self.question.model, self.events[position])
        problem.comparison = comparison(self.events[position], failure) if index is None else None
        problem.is_uncompared = is_uncompared(event)
        problem.jumps = _jumps(unsmoothed, blocks)
        if self._start is not None and len(problem.informed):
            if self._draws is None and isinstance(self._start, Posterior):
                self._draws = self._start.posterior_draws(self._informed, columns, problem.informed)
            problem.posterior_draws = self._draws
            problem.notes += self._start.findings(self.events[position])
        return problem


class NotRandom(ValueError):
    """An event is decided by the model's constants."""

    def __init__(self, probability: float) -> None:
        super().__init__(
            "The event depends on no random variable, so its probability is 0 or 1. Build it from the model's "
            "free variables. An observed variable stands for its data; for a new value, use pmr.predictive."
        )
        self.probability = probability

    def __reduce__(self) -> tuple[Any, ...]:
        return NotRandom, (self.probability,)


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


def _jumps(unsmoothed: list[Variable], blocks: list[Block]) -> dict[str, float]:
    """Return, for each discrete variable with a table, the least chance of going one state further out."""
    owners = {block.normals: block.owner for block in blocks}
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
