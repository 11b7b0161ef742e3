"""The ``Problem`` of a PyMC model: its graphs, run on populations."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_rare.arrays import TINY, Array, side_by_side
from pymc_rare.faults import is_fault
from pymc_rare.model.baseline import Baseline
from pymc_rare.model.events.comparison import Comparison
from pymc_rare.model.events.cut_sets import CutSets, cut_sets
from pymc_rare.model.events.failed_calls import FailedCallRule
from pymc_rare.model.events.unions import union_gaps
from pymc_rare.model.gradients import differentiated, gradient
from pymc_rare.model.graph.basic import (
    constant,
    folded,
    is_opaque,
    operations,
    shape_of,
    substitute,
    typical,
)
from pymc_rare.model.graph.ops import Solver
from pymc_rare.model.graphs import Graphs, conditioned, unscaled_score
from pymc_rare.model.likelihood import Likelihood
from pymc_rare.model.lowering.columns import Columns
from pymc_rare.model.numeric.linked import LinkedProgram
from pymc_rare.model.numeric.program import Program, Session
from pymc_rare.model.numeric.rows import without_compiler
from pymc_rare.problem.base import BranchScaling, Evaluation, PosteriorDraws, Problem
from pymc_rare.problem.emulation import UNDEFINED
from pymc_rare.problem.modes import Regions
from pymc_rare.problem.strata import Stratum


def _boxes(outputs: Sequence[Variable]) -> list[Any]:
    return [op for op in operations(outputs) if hasattr(op, "run_in_session")]


def _linked(
    inputs: list[Variable], shared: list[Variable], outputs: list[Variable], options: Mapping[str, Any] | None
) -> Program:
    """Let PyTensor compile a graph if the user asks, unless black boxes, which count their calls, are in it."""
    if options and not _boxes(outputs):
        return LinkedProgram(inputs + shared, outputs, len(shared), options)
    return Program(inputs + shared, outputs)


class CompiledProblem(Problem):
    """Evaluates ``Graphs``.

    Parameters
    ----------
    columns, idle
        The normals that the event or the data read, and those that only the reported variables do.
    """

    def __init__(
        self,
        graphs: Graphs,
        columns: Columns,
        idle: Columns,
        compile_kwargs: Mapping[str, Any] | None,
        likelihood: Likelihood,
    ) -> None:
        self.graphs, self.columns, self.idle, self._compile_kwargs = graphs, columns, idle, compile_kwargs
        self._given: dict[bytes, CompiledProblem] = {}
        self._within: tuple[Regions, int, CompiledProblem] | None = None
        self.dim, self.smoothed = columns.dim, graphs.score is not None
        self.notes: list[str] = []  #: Findings that the graph alone gives.
        self.comparison: Comparison | None = None  #: If the event is a quantity against a fixed limit.
        self.is_uncompared = False  #: Whether the event is the result of black boxes as it stands.
        self.jumps: dict[str, float] = {}  #: Per unsmoothed discrete variable, the chance of its hardest step.
        self.branches, self.kept_shapes = graphs.branches, [x.type.shape for x in graphs.kept]
        weights = [] if graphs.log_weight is None else [graphs.log_weight]
        outputs = [graphs.margin, *graphs.kept]
        self._plain = self._limit_state = _linked(columns.inputs, [], outputs, compile_kwargs)
        if self.smoothed:
            outputs = substitute([graphs.margin, graphs.score, *graphs.kept], graphs.shortcuts)
            self._limit_state = _linked(columns.inputs, graphs.scaling, outputs, compile_kwargs)
        self.likelihood, self.weight_work, self.has_opaque_weight = (
            likelihood,
            likelihood.program.work,
            likelihood.is_opaque,
        )
        self.boxes = _boxes(outputs)
        everything = list(operations([*outputs, *weights, *graphs.variables.values(), *graphs.kept]))
        self.functions = list(dict.fromkeys(op.function for op in everything if hasattr(op, "run_in_session")))
        foreign = [
            op for op in everything if is_opaque(op) and not hasattr(op, "costly") and not hasattr(op, "inner_outputs")
        ]
        self.functions += [function.gradient for function in self.functions if function.gradient is not None]
        self._on_error = FailedCallRule(graphs.kept)
        self.is_emulated = False  #: Whether predictions stand in for black boxes. They may leave the event undefined.
        self.has_user_code = bool(foreign) or not all(function.is_own for function in self.functions)
        self.opaque, self.costly = any(map(is_opaque, everything)), bool(foreign or self.boxes)
        self._bisections = [op.most_calls for op in dict.fromkeys(self.boxes) if hasattr(op, "most_calls")]
        self.most_calls = sum(self._bisections) + len(set(self.boxes)) if self._bisections else 1
        self.variables = [columns.positions([x]).reshape(x.type.shape) for x in columns.inputs]
        self.informed = columns.read_by(weights)
        self.discrete_variables = columns.discrete_variables(
            [*outputs, *graphs.inputs.values(), *weights, *graphs.draws]
        )
        self.discrete = columns.positions([x.owner.inputs[0] for x in self.discrete_variables])
        self.marginals = columns.marginals(self.discrete_variables)

    def __getstate__(self) -> dict[str, Any]:
        # The programs go first: they order the nodes so that pickling does not recurse deeply.
        programs = {name: vars(self)[name] for name in ("_plain", "_limit_state", "likelihood")}
        return programs | {"_report": self._report} | vars(self) | {"_given": {}, "_within": None, "emulation": None}

    def __copy__(self) -> "CompiledProblem":
        other = object.__new__(type(self))
        vars(other).update(vars(self), _given={}, _within=None)
        return other

    def given(self, stratum: Stratum | None) -> "CompiledProblem":
        if stratum is None:
            return self
        if (key := stratum.latents.tobytes()) not in self._given:
            columns = self.columns.holding(stratum.columns, stratum.latents)
            with without_compiler():
                graphs = conditioned(self.graphs, {x: constant(value, x) for x, value in columns.held.items()})
            graphs.draws = self.discrete_variables  # So that all states have the same discrete columns.
            self._given[key] = CompiledProblem(graphs, columns, self.idle, self._compile_kwargs, self.likelihood)
            self._given[key].posterior_draws, self._given[key].is_emulated = self.posterior_draws, self.is_emulated
        return self._given[key]

    def within(self, regions: Regions, region: int) -> "CompiledProblem":
        if self._within is None or self._within[0] is not regions or self._within[1] != region:
            confined = copy(self)
            confined.likelihood = self.likelihood.within(regions, region)
            if region:
                draws = regions.minor[region - 1].draws
                confined.posterior_draws = PosteriorDraws(draws, draws, is_users=False)
            self._within = regions, region, confined
        return self._within[2]

    def evaluate(self, u: Array, scaling: BranchScaling | None, cache: dict[bytes, Array]) -> Evaluation:
        if not self.smoothed or not len(u):
            return self.evaluate_margin(u, cache)
        n, session = len(u), Session(cache)
        arrays = [] if scaling is None else [scaling.units, scaling.knots, scaling.scores]
        margin, score, *rest = self._limit_state(self.columns.split(u) + [a[None] for a in arrays], n, session)
        kept = side_by_side(rest, n)
        margin = self.checked(u, self.settled(margin + 0 * np.sign(score), kept), kept)
        # The event as written decides; smoothing only guides.
        score = np.where(np.isnan(score), margin, score)
        score = np.where(margin <= 0, np.minimum(score, 0), np.maximum(score, TINY))
        return Evaluation(margin, score, kept, session.calls if self._bisections else self._calls(n, session))

    def evaluate_margin(self, u: Array, cache: dict[bytes, Array]) -> Evaluation:
        n, session = len(u), Session(cache)
        if not n:
            return Evaluation(np.zeros(0), np.zeros(0), self._none_kept(0), 0)
        margin, *rest = self._plain(self.columns.split(u), n, session)
        kept = side_by_side(rest, n)
        margin = self.checked(u, self.settled(margin, kept), kept)
        return Evaluation(margin, margin.copy(), kept, self._calls(n, session))

    def evaluate_where_defined(self, u: Array, cache: dict[bytes, Array]) -> Evaluation:
        (margin, *rest), calls = self._lenient(self._plain, u, cache)
        margin = self.settled(margin, kept := side_by_side(rest, len(u)))
        return Evaluation(margin, margin.copy(), kept, calls)

    def settled(self, margin: Array, kept: Array) -> Array:
        """Return the margin with the ``on_error`` of each call that gave no answer applied."""
        margin = self._on_error(margin, kept)
        return np.where(np.isnan(margin), UNDEFINED, margin) if self.is_emulated else margin

    def _lenient(
        self, program: Program, u: Array, cache: dict[bytes, Array], most_calls: int = 1
    ) -> tuple[list[Array], int]:
        """Run a program, with NaN for the particles on which it raises. Return the calls too."""
        session = Session(cache, lenient=True)

        def run(rows: Array) -> list[Array]:
            # A black box gives NaN by itself. Under on_error, NaN has a meaning, so no other fault may pass for it.
            try:
                if len(rows):
                    return program(self.columns.split(rows), len(rows), session)
            except Exception as error:
                if self.costly and (self._on_error or is_fault(error)):
                    raise
            if len(rows) > 1 and not self.costly:  # Only a plain graph is cheap enough to try again in halves.
                return list(map(np.concatenate, zip(*map(run, np.array_split(rows, 2)), strict=True)))
            return [np.full((len(rows), *shape_of(x)), np.nan) for x in program.outputs]

        values = run(u)
        return values, min(most_calls * len(u), session.calls) if _boxes(program.outputs) else len(u)

    def _none_kept(self, n: int) -> Array:
        """Return zeros in place of the results of costly functions."""
        return np.zeros((n, sum(int(np.prod(shape)) for shape in self.kept_shapes)))

    def _calls(self, n: int, session: Session) -> int:
        return min(n, session.calls) if self.boxes else n

    def checked(self, u: Array, margin: Array, kept: Array) -> Array:
        """Return the margin, unless it is undefined somewhere."""
        if (undefined := np.isnan(margin)).any():
            raise self._nan_error(u[undefined][:1], kept[undefined][:1])
        return margin

    def inputs_at(self, u: Array, kept: Array) -> str:
        """Show the free variables under the event at one particle."""
        values = self._values(self._program_for(self.graphs.inputs), u, np.zeros((1, self.idle.dim)), kept)
        shown = [
            f"{name} = {np.array2string(value[0], threshold=20, floatmode='unique')}"
            for name, value in zip(self.graphs.inputs, values, strict=True)
        ]
        return ", ".join(shown) or "a draw of its unnamed variables"

    def _nan_error(self, u: Array, kept: Array) -> ValueError:
        return ValueError(
            f"The limit state is NaN at {self.inputs_at(u, kept)}. Correct the model, "
            "or say what NaN means: for a margin g, pt.where(pt.isnan(g), -1.0, g) counts it as failed and "
            "pt.where(pt.isnan(g), np.inf, g) as safe."
        )

    def log_weight(self, u: Array, cache: dict[bytes, Array]) -> Array:
        return self.likelihood(u[:, self.informed], cache)

    def informed_weight(self, x: Array, cache: dict[bytes, Array]) -> Array:
        return self.likelihood(x, cache)

    @property
    def has_smooth_weight(self) -> bool:
        return self.likelihood.is_smooth

    def weight_gradient(self, x: Array) -> tuple[Array, Array]:
        return self.likelihood.with_gradient(x)

    @cached_property
    def _gaps(self) -> Program:
        return Program(self.columns.inputs, [self.graphs.gaps])

    def gaps(self, u: Array, cache: dict[bytes, Array]) -> tuple[Array, int]:
        [gaps], calls = self._lenient(self._gaps, u, cache)
        return gaps, calls

    @cached_property
    def _unions(self) -> dict[bool, Program]:
        """The gaps of the event's branches under True, and of its negation's under False."""
        with without_compiler():
            gaps = {want: folded(union_gaps(self.graphs.event, want)) for want in (True, False)}
        return {want: Program(self.columns.inputs, [x]) for want, x in gaps.items()}

    def union_size(self, of_failure: bool = True) -> int:
        return shape_of(self._unions[of_failure].outputs[0])[0]

    def union_gaps(self, u: Array, cache: dict[bytes, Array], of_failure: bool = True) -> tuple[Array, int]:
        [gaps], calls = self._lenient(self._unions[of_failure], u, cache)
        return gaps, calls

    @cached_property
    def _union_gradient(self) -> Program | None:
        chosen = pt.tensor(dtype="bool", shape=(self.union_size(),))
        return differentiated(pt.where(chosen, self._unions[True].outputs[0], 0.0).sum(), self.columns, [chosen])

    def union_gradient(self, u: Array, branch: Array) -> tuple[Array, Array]:
        return gradient(self._union_gradient, self.columns, u, [branch[:, None] == np.arange(self.union_size())])

    @cached_property
    def _conditions(self) -> tuple[Program, CutSets | None]:
        with without_compiler():
            gaps, found = cut_sets(self.graphs.event)
            return Program(self.columns.inputs, [folded(gaps)]), found

    @property
    def cut_sets(self) -> CutSets | None:
        return self._conditions[1]

    def condition_gaps(self, u: Array, cache: dict[bytes, Array]) -> tuple[Array, int]:
        [gaps], calls = self._lenient(self._conditions[0], u, cache)
        return gaps, calls

    def gaps_from(self, u: Array, kept: Array) -> Array:
        program = self._program_for({"gaps": self._conditions[0].outputs[0]})
        return self._values(program, u, np.zeros((len(u), self.idle.dim)), kept)[0]

    @cached_property
    def work(self) -> int:  # type: ignore[override]
        return self._plain.work + self.weight_work + self.dim

    @cached_property
    def _states(self) -> Program:
        return Program(self.columns.inputs, self.discrete_variables)

    def states(self, u: Array) -> Array:
        return side_by_side(self._states(self.columns.split(u), len(u)), len(u))

    def compact_states(self, u: Array) -> Array:
        if len(self.marginals) == len(self.discrete):
            return self.marginals.states(u)
        return np.clip(self.states(u), -1, 127).astype(np.int8)

    def state_columns(self, name: str) -> Array | None:
        """Return where a variable is among the discrete columns, if the event or the data read it."""
        columns = self.columns.of(name)
        return np.searchsorted(self.discrete, columns) if len(columns) else None

    @cached_property
    def baseline(self) -> Baseline:
        free = {name: self.graphs.variables[name] for name in self.graphs.free}
        return Baseline(free, self.columns, self.idle, self.informed)

    @cached_property
    def _margin_gradient(self) -> Program | None:
        return differentiated(self.graphs.margin, self.columns)

    @cached_property
    def _branch_gradient(self) -> Program | None:
        branch = pt.scalar(dtype="int64")
        assert self.graphs.gaps is not None
        return differentiated(self.graphs.gaps[branch], self.columns, [branch])

    @property
    def differentiable(self) -> bool:
        return self._margin_gradient is not None

    def gradient(self, u: Array, branch: Array | None = None) -> tuple[Array, Array]:
        if branch is None:
            return gradient(self._margin_gradient, self.columns, u)
        return gradient(self._branch_gradient, self.columns, u, [branch])

    @cached_property
    def _branch_scores(self) -> Program:
        if self.union_size() > 1:
            return self._unions[True]
        with without_compiler():
            score = unscaled_score(self.graphs.event) if self.smoothed else self.graphs.margin
            return Program(self.columns.inputs, [folded(score[None])])

    @cached_property
    def _branch_score_gradient(self) -> Program | None:
        chosen = pt.tensor(dtype="bool", shape=(self.union_size(),))
        return differentiated(pt.where(chosen, self._branch_scores.outputs[0], 0.0).sum(), self.columns, [chosen])

    def branch_scores(self, u: Array, cache: dict[bytes, Array]) -> tuple[Array, int]:
        [scores], calls = self._lenient(self._branch_scores, u, cache, self.most_calls)
        return scores, calls

    @property
    def has_smooth_scores(self) -> bool:
        return self._branch_score_gradient is not None

    def branch_score_gradient(self, u: Array, branch: Array) -> tuple[Array, Array]:
        return gradient(self._branch_score_gradient, self.columns, u, [branch[:, None] == np.arange(self.union_size())])

    def _program_for(self, variables: Mapping[str, Variable]) -> Program:
        return Program([*self.columns.inputs, *self.idle.inputs, *self.graphs.kept], list(variables.values()))

    @cached_property
    def _report(self) -> Program:
        return self._program_for(self.graphs.variables)

    def _values(self, program: Program, u: Array, idle: Array, kept: Array) -> list[Array]:
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.kept_shapes)])
        costly = [
            kept[:, a:b].reshape(len(u), *shape).astype(x.type.dtype)
            for x, shape, a, b in zip(self.graphs.kept, self.kept_shapes, ends, ends[1:], strict=False)
        ]
        return program(self.columns.split(u) + self.idle.split(idle) + costly, len(u), Session())

    def layout(self) -> dict[str, tuple[tuple[int, ...], str]]:
        """Return the shape and type of each reported variable, without calling a black box."""
        return {name: (typical(x).shape, x.type.dtype) for name, x in self.graphs.variables.items()}

    def report_at(self, u: Array) -> dict[str, Array]:
        """Compute the reported variables that need no costly function, with all other normals at zero."""
        cheap = {name: x for name, x in self.graphs.variables.items() if not any(map(is_opaque, operations([x])))}
        kept = self._none_kept(len(u))
        return dict(
            zip(
                cheap,
                self._values(self._program_for(cheap), u, np.zeros((len(u), self.idle.dim)), kept),
                strict=True,
            )
        )

    def input_at(self, name: str, u: Array) -> Array:
        """Compute one of the free variables under the event, which must need no costly function."""
        program = self._program_for({name: self.graphs.inputs[name]})
        return self._values(program, u, np.zeros((len(u), self.idle.dim)), self._none_kept(len(u)))[0]

    def informed_at(self, x: Array) -> str:
        """Show the variables that have data and that the event reads, at one point of the informed columns."""
        names = [name for name in self.graphs.inputs if np.isin(self.columns.of(name), self.informed).any()]
        if not names:
            return "values that the event does not read"
        kept = self._none_kept(1)
        program = self._program_for({name: self.graphs.inputs[name] for name in names})
        values = self._values(
            program, self.joined(x[None], np.zeros(len(self.noise))), np.zeros((1, self.idle.dim)), kept
        )
        shown = (np.array2string(value[0], precision=3, threshold=20) for value in values)
        return ", ".join(f"{name} = {text}" for name, text in zip(names, shown, strict=True))

    def report(self, u: Array, kept: Array, rng: np.random.Generator, may_call: bool = True) -> dict[str, Array]:
        """Compute the reported variables, drawing afresh whatever neither the event nor the data read.

        Unless ``may_call``, those that would call a black box are NaN.
        """
        idle, variables = rng.standard_normal((len(u), self.idle.dim)), self.graphs.variables
        if may_call:
            return dict(zip(variables, self._values(self._report, u, idle, kept), strict=True))
        nodes = {name: toposort([x], blockers=self.graphs.kept) for name, x in variables.items()}
        cheap = {
            name: x
            for name, x in variables.items()
            if not any(is_opaque(n.op) and not isinstance(n.op, Solver) for n in nodes[name])
        }
        values = dict(zip(cheap, self._values(self._program_for(cheap), u, idle, kept), strict=True))
        return {name: values.get(name, np.full((len(u), *shape_of(x)), np.nan)) for name, x in variables.items()}
