"""Replace a model's black boxes by predictors, and leave the rest of its graph exact."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_rare.arrays import Array, side_by_side
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.events.margins import Margins
from pymc_rare.model.graph.basic import is_opaque, operations, rebuilt, shape_of, substitute
from pymc_rare.model.graph.ops import Solver
from pymc_rare.model.graphs import Graphs, add_score, costly_values, decided
from pymc_rare.model.likelihood import Likelihood
from pymc_rare.model.lowering.columns import Columns
from pymc_rare.model.lowering.noise import Block
from pymc_rare.model.numeric.laziness import always_needed
from pymc_rare.model.numeric.program import Program, Session
from pymc_rare.model.numeric.registry import stretch
from pymc_rare.model.numeric.rows import without_compiler
from pymc_rare.problem.emulation import Box, BoxCalls, Emulated, Emulation, Observed, Predictor
from pymc_rare.simulators.cache import varies_discretely
from pymc_rare.simulators.ops import BlackBox
from pymc_rare.simulators.uses import calls_per_particle, is_users, users_nodes


class StandIn(Solver):
    """A prediction of a black box."""

    on_error = "raise"  #: Which here leaves the event undefined.


def _rows(values: Sequence[Array]) -> Array:
    n = max(map(len, values))
    return side_by_side([stretch(x, n) for x in values], n)


class GraphEmulation(Emulation[CompiledProblem]):
    """It holds the predictors of one run, so no two runs share one."""

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem, graphs = problem, problem.graphs
        self._weights = [] if graphs.log_weight is None else [graphs.log_weight]
        self.in_likelihood = any(map(is_users, operations(self._weights)))
        # Rewrites have copied the nodes that the likelihood shares with the event, but each use has an Op of its own.
        self._nodes = {node.op: node for node in users_nodes([graphs.margin])}
        if self.in_likelihood:
            shared = (node for node in users_nodes(self._weights) if node.op in self._nodes)
            same = {x: y for node in shared for x, y in zip(node.outputs, self._nodes[node.op].outputs, strict=True)}
            with without_compiler():
                self._weights = substitute(self._weights, same)
            self._nodes |= {node.op: node for node in users_nodes(self._weights)}
        self.obstacle = self._obstacle()
        self.boxes, self.uses = [], []
        self._kinds: list[tuple[Any, tuple[tuple[int, ...], ...]]] = []  #: Each box's function and input shapes.
        for node in () if self.obstacle else self._nodes.values():
            self._add_use(node)
        self._use_of = dict(zip(self._nodes, self.uses, strict=False))
        variables = list(graphs.variables.values())
        self.report_calls = calls_per_particle(variables) - sum(x.op in self._nodes for x in users_nodes(variables))
        self._predictors: Sequence[Predictor] = ()
        self._views: dict[tuple[bool, ...], Emulated[CompiledProblem]] = {}

    def _obstacle(self) -> str:
        outputs = [self._problem.graphs.margin, *self._weights]
        if not calls_per_particle(outputs):
            return "neither the event nor the likelihood calls a pmr.blackbox or pmr.external"
        if calls_per_particle(outputs) > len(list(users_nodes(outputs))):
            return "a black box is called inside a loop or pt.vectorize"
        for op in operations(outputs):
            if is_users(op) and not isinstance(op, BlackBox):
                return "a monotone black box gives only yes or no"
            if is_opaque(op) and not (is_users(op) or isinstance(op, Solver) or hasattr(op, "inner_outputs")):
                return f"the model also calls {op}, which is not a black box of yours"
        return ""

    def _add_use(self, node: Apply) -> None:
        function, shapes = node.op.function, tuple(map(shape_of, node.inputs))
        outputs = int(np.prod(function.shape))
        if (function, shapes) not in self._kinds:
            self._kinds.append((function, shapes))
            inputs, is_discrete = sum(int(np.prod(x)) for x in shapes), all(map(varies_discretely, node.inputs))
            self.boxes.append(Box(function.name, inputs, outputs, node.op.on_error, is_discrete))
        start = self.error_columns if self.uses else 0
        self.uses.append((self._kinds.index((function, shapes)), slice(start, start + outputs + 1)))

    def stored(self) -> tuple[BoxCalls, ...]:
        found = []
        for box, (function, shapes) in zip(self.boxes, self._kinds, strict=True):
            store = function.store_for(shapes)
            records = list(filter(function.accepts, store.everything())) if store else []
            x, y = [r.inputs for r in records], [r.outputs for r in records]
            found.append(BoxCalls(np.reshape(x, (-1, box.inputs)), np.reshape(y, (-1, box.outputs))))
        return tuple(found)

    @cached_property
    def _truth(self) -> Program:
        graphs = self._problem.graphs
        return Program(self._problem.columns.inputs, [graphs.margin, *graphs.kept, *self._weights])

    def observe(self, u: Array, lenient: bool) -> Observed:
        calls = [BoxCalls(np.zeros((0, box.inputs)), np.zeros((0, box.outputs))) for box in self.boxes]
        verdicts = []

        def note(node: Apply, arguments: list[Array], result: Any) -> None:
            if node.op in self._use_of:
                box, new = self._use_of[node.op][0], BoxCalls(_rows(arguments), _rows(result[:1]))
                calls[box] += new
                verdicts.extend([self.boxes[box].name] * bool(result[1][new.answered].any()))

        problem, session = self._problem, Session(lenient=lenient, observer=note)
        margin, *rest = self._truth(problem.columns.split(u), len(u), session)
        log_weight = rest.pop() if self._weights else np.zeros(len(u))
        kept = side_by_side(rest, len(u))
        margin = problem.settled(margin, kept)
        if not lenient:
            problem.checked(u, margin, kept)
        log_weight = np.where(np.isfinite(log_weight), log_weight, -np.inf)
        return Observed(margin, kept, log_weight, tuple(calls), session.calls, tuple(verdicts))

    def _predicted(self, box: int, method: str, shape: tuple[int, ...], is_noisy: bool, *values: Array) -> Array:
        x = _rows(values[: len(values) - is_noisy])
        if box >= len(self._predictors):  # It has not been fitted yet, as when a box reads its own outputs.
            return np.full((len(x), *shape), np.nan)
        result = getattr(self._predictors[box], method)(x, values[-1] if is_noisy else None)
        return result.reshape(len(result), *shape)

    def _replaced(
        self, outputs: Sequence[Variable], errors: Variable | None, failing: Sequence[bool] = ()
    ) -> tuple[list[Variable], list[Variable]]:
        """Return expressions with stand-ins, and the conditions under which a failing box does not answer."""
        new: dict[Variable, Variable] = {}
        made: dict[Any, list[Variable]] = {}
        nodes, conditions = list(toposort(outputs)), []
        # A box under an ifelse is called only where its branch is taken, and must not make other particles fail.
        always = {node.op for node in always_needed(list(toposort(outputs[:1])), outputs[:1])}
        for node in nodes:
            inputs = [new.get(x, x) for x in node.inputs]
            if node.op not in self._use_of:
                results = (
                    map(decided, rebuilt(node, inputs)) if not is_users(node.op) else node.op.make_node(*inputs).outputs
                )
                new.update(zip(node.outputs, results, strict=True))
                continue
            (box, columns), shape = self._use_of[node.op], node.op.function.shape
            if node.op not in made:
                inputs += [] if errors is None else [errors[columns]]
                op = StandIn(partial(self._predicted, box, "outputs", shape, errors is not None), shape)
                op.on_error = "safe" if node.op.on_error == "safe" else op.on_error
                made[node.op] = [op(*inputs), pt.constant(np.False_)]
                if failing and failing[box]:
                    op.on_error = "failed"
                    answers = Solver(partial(self._predicted, box, "answers", (), errors is not None), ())(*inputs)
                    conditions += [answers <= 0] * (node.op in always)
            new.update(zip(node.outputs, made[node.op], strict=True))
        return [new.get(x, x) for x in outputs], conditions

    @cached_property
    def _errors(self) -> Variable:
        return pt.tensor("errors", dtype="float64", shape=(self.error_columns,))

    def _view(self, failing: Sequence[bool], is_noisy: bool) -> CompiledProblem:
        problem, true = self._problem, self._problem.graphs
        variables, columns = {} if is_noisy else true.variables, problem.columns
        with without_compiler():
            outputs = [true.event, *variables.values()]
            (event, *values), conditions = self._replaced(outputs, self._errors if is_noisy else None, failing)
            event, weights = reduce(pt.or_, conditions, event), self._replaced(self._weights, None)[0]
            variables = dict(zip(variables, values, strict=True))
            graphs = Graphs(event, Margins()(event), weights[0] if weights else None, variables, {}, true.free)
            graphs.kept, graphs.draws = (
                costly_values(graphs.margin),
                self._replaced(problem.discrete_variables, None)[0],
            )
            add_score(graphs, [])
        if is_noisy:
            columns = Columns([*columns.blocks, Block(self._errors, "")], [*columns.inputs, self._errors])
        likelihood = problem.likelihood
        if self.in_likelihood:
            likelihood = Likelihood(likelihood.columns, weights[0])
            likelihood.is_opaque = False  # It costs no call now.
        view = CompiledProblem(graphs, columns, problem.idle, None, likelihood)
        view.posterior_draws, view.is_emulated = problem.posterior_draws, True
        if self.in_likelihood and problem.posterior_draws:  # They need not fit a surrogate that is still rough.
            view.posterior_draws = replace(problem.posterior_draws, is_users=False)
        view.notes, view.comparison, view.jumps = problem.notes, problem.comparison, problem.jumps
        return view

    def emulated(self, predictors: Sequence[Predictor], failing: Sequence[bool]) -> Emulated[CompiledProblem]:
        self._predictors = predictors
        if (key := tuple(failing)) not in self._views:
            self._views[key] = Emulated(self._view(key, False), self._view(key, True))
        return self._views[key]

    @cached_property
    def _inputs(self) -> list[Program]:
        programs = []
        with without_compiler():
            for box in range(len(self.boxes)):
                nodes = [node for op, node in self._nodes.items() if self._use_of[op][0] == box]
                flat = [pt.concatenate([x.ravel().astype("float64") for x in node.inputs]) for node in nodes]
                programs.append(Program(self._problem.columns.inputs, self._replaced(flat, None)[0]))
        return programs

    def inputs(self, u: Array, predictors: Sequence[Predictor], box: int) -> list[Array]:
        before, self._predictors = self._predictors, predictors
        try:
            return self._inputs[box](self._problem.columns.split(u), len(u))
        finally:
            self._predictors = before

    @cached_property
    def _shifted_weight(self) -> Program:
        with without_compiler():
            return Program(
                [*self._problem.columns.inputs, self._errors], self._replaced(self._weights, self._errors)[0]
            )

    def log_weight(self, u: Array, errors: Array) -> Array:
        [weight] = self._shifted_weight([*self._problem.columns.split(u), errors[None]], len(u))
        return np.where(np.isfinite(weight), weight, -np.inf)


def with_emulation(problem: CompiledProblem) -> CompiledProblem:
    """Return a problem that has an emulation of its own, if it has a black box of the user's."""
    if all(function.is_own for function in problem.functions):
        return problem
    problem = copy(problem)
    problem.emulation = GraphEmulation(problem)
    return problem
