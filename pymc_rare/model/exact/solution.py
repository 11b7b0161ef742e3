"""The exact probability of a Boolean event given the parameters θ, and what is left to sample.

With one more standard normal z, the event Φ(z) <= P(F | θ) has the probability E[P(F | θ)], and given it θ has its law
given failure. That is an ordinary continuous problem. So the default method samples it, with the data and with all its
checks, even where rare values of θ hold the probability.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_rare.arrays import Array, normal_between
from pymc_rare.decision_diagrams.construction import Limits, TooLarge, build_diagram
from pymc_rare.decision_diagrams.diagram import BLOCK, FALSE, Diagram, pick
from pymc_rare.decision_diagrams.quantities import NotSolvable, Quantity
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.exact.components import Chances, Components
from pymc_rare.model.exact.logic import Logic
from pymc_rare.model.graph.ops import Batched
from pymc_rare.model.graphs import UNSMOOTHED, Graphs
from pymc_rare.model.lowering.columns import Columns
from pymc_rare.model.lowering.noise import Block
from pymc_rare.model.numeric.program import Program
from pymc_rare.problem.population import Population

#: The exceedance curve has up to this many thresholds between failure and certainty, and a third as many beyond.
THRESHOLDS = 24
#: How many states of each of three kinds the diagram is checked on.
CHECKS = 200
#: Since its calls are cheap and its variance small, the problem of the parameters is taken further than others.
DEFAULT_COV = 0.01
#: Which parameters act on which components is found out only if that takes at most this many chances.
MOST_PAIRS = 5_000_000


@dataclass(frozen=True)
class Conditional:
    """P(F | values of some variables), as a batched function."""

    diagram: Diagram
    chances: Chances

    def blocks(self, values: Sequence[Array], n: int) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Yield some of the n rows at a time, with the edges, the chance and the PMFs of each of their cases."""
        own = self.chances.components
        step = max(1, BLOCK // (own.cases * len(own.states) * (own.states.max() + 1)))
        for rows in (slice(start, min(n, start + step)) for start in range(0, n, step)):
            edges = self.chances.edges([x[rows] if len(x) > 1 else x for x in values], rows.stop - rows.start)
            yield rows, edges, *self.chances.pmfs(edges)

    def by_root(self, values: Sequence[Array], n: int) -> Array:
        """Return the probability of the event, and then that of each of its other thresholds."""
        parts = [chance[:, None] * self.diagram.probabilities(pmfs) for *_, chance, pmfs in self.blocks(values, n)]
        return np.minimum(np.concatenate(parts).reshape(n, -1, len(self.diagram.roots)).sum(axis=1), 1.0)

    def __call__(self, *values: Array) -> Array:
        """Return Φ⁻¹ of the event's probability."""
        return np.clip(special.ndtri(self.by_root(values, max(map(len, values)))[:, 0]), -40, 40)


class _ParameterProblem(CompiledProblem):
    default_cov = DEFAULT_COV
    chances: Chances

    def _nan_error(self, u: Array, kept: Array) -> ValueError:
        return self.chances.domain_error(self.columns.split(u)[:-1], f" at {self.inputs_at(u, kept)}")


def _thresholds(quantity: Quantity, origin: float, sign: int) -> Array:
    """Return thresholds of the margin, sign × (origin - quantity), at which to give the exceedance curve."""
    values = [quantity.offset, origin, *(weight for term in quantity.terms for weight, _ in term)]
    lowest, highest = (sign * (origin - quantity.extreme(end)) for end in (sign, -sign))
    if not np.isfinite(values).all() or highest <= 0:
        return np.zeros(0)
    step = highest / THRESHOLDS if np.any(np.mod(values, 1)) else np.ceil(highest / THRESHOLDS)
    found = np.minimum(step * np.arange(-THRESHOLDS // 3, THRESHOLDS + 1), highest)
    return np.unique(found[(found >= lowest) & (found != 0)])


def _may_jump(x: Variable) -> bool:
    """Tell whether a variable is a condition, a whole number, a rounded one, or the result of a loop."""
    op = x.owner and getattr(x.owner.op, "scalar_op", x.owner.op)
    rounding = scalar.Floor, scalar.Ceil, scalar.Trunc, scalar.RoundHalfToEven, scalar.RoundHalfAwayFromZero
    stepping = HasInnerGraph, scalar.Sign, scalar.IntDiv, scalar.Mod, *rounding
    return isinstance(op, stepping) or op is not None and getattr(x.type, "dtype", "float")[0] in "biu"


class Solution:
    """A problem's event as a decision diagram. Making one raises ``NotSolvable`` if that cannot be done."""

    def __init__(self, problem: CompiledProblem, components: Components, limits: Limits) -> None:
        self.whole, self.components, logic = problem, components, Logic(components.draws)
        roots, thresholds = [logic.arithmetic.truth(logic(problem.graphs.event))], np.zeros(0)
        if (compared := problem.comparison) and (quantity := logic.compared_with_constant(problem.graphs.event)):
            sign = 1 if compared.is_above else -1
            thresholds = _thresholds(quantity, compared.origin, sign)
            for level in compared.origin - sign * thresholds:
                roots.append(logic.arithmetic.at_least(quantity, level, strict=sign < 0) ^ (sign < 0))
        try:
            self.diagram = build_diagram(logic.circuit.gates, roots, components.states.tolist(), limits)
        except TooLarge as error:
            raise NotSolvable(str(error)) from None
        self.thresholds = np.append(0.0, thresholds)  #: Of the margin, for each root of the diagram.
        self.parameters = Columns(components.parameters, [block.normals for block in components.parameters])
        self.parameter_columns = problem.columns.positions(self.parameters.inputs)
        self.conditional = Conditional(self.diagram, Chances(components, self.parameters.inputs))
        self._medians = self.parameters.split(np.zeros((1, self.parameters.dim)))
        self.work = components.cases * (self.diagram.size + 10 * len(components.states))  #: For one value of them.
        self._check()

    def _check(self) -> None:
        """Compare the diagram with the graph itself, on failed states, their neighbours, and states of any kind."""
        own, rng = self.components, np.random.default_rng(0)
        *_, pmfs = next(self.conditional.blocks(self._medians, 1))
        even = (np.arange(pmfs.shape[2]) < own.states[:, None]) / own.states[:, None]
        laws, row = np.stack([0.999 * pmfs.mean(axis=0) + 0.001 * even, even]), np.arange(CHECKS) % 4 // 3
        states, any_states = (
            pick(laws[row], rng),
            pick(even / laws[0].clip(1e-9) ** rng.uniform(-1, 1, (CHECKS, 1, 1)), rng),
        )
        self.diagram.condition(laws, row, states, rng)
        neighbours, changed = states.copy(), pick(1 / (1e-9 + laws[0][np.arange(len(even)), states]), rng)
        neighbours[np.arange(CHECKS), changed] += rng.integers(1, np.maximum(own.states[changed], 2))
        states = np.concatenate([states, neighbours, any_states]) % own.states
        [written] = Program(own.draws, [self.whole.graphs.event])(own.split(states, own.draws), len(states))
        if (written != self.diagram.holds(states)).any():
            raise NotSolvable("its diagram differs from its graph in some states, as when rounding decides a tie")

    @cached_property
    def curve(self) -> Array | None:
        """The probability at each of the ``thresholds``, if nothing is left to sample."""
        if self.diagram.roots[0] == FALSE:
            return np.zeros(1)
        if self.parameters.dim:
            tested = [*(level.component for level in self.diagram.levels), *np.flatnonzero(self.components.is_cause)]
            if len(self.whole.informed) or not self.dependence or self.dependence[0][:, tested].any() or self.jumps:
                return None
        if np.isnan(found := self.conditional.by_root(self._medians, 1)[0]).any():
            raise self.conditional.chances.domain_error(self._medians, "")
        return found

    @cached_property
    def rounding(self) -> float:
        """The relative error of a fixed probability that comes from rare states between common ones.

        The chance of such a state is a difference of two cumulative probabilities, and so has lost digits.
        """
        if self.components.states.max() < 3 or self.curve is None:
            return 0.0
        [(_, edges, chance, pmfs)] = self.conditional.blocks(self._medians, 1)
        lower, upper = special.ndtr(edges[..., :-1]), special.ndtr(-edges[..., 1:])
        raised = pmfs + 1e-15 * np.nan_to_num(np.minimum(lower, upper))
        excess = chance @ self.diagram.probabilities(raised)[:, 0] - self.curve[0]
        return float(excess / max(self.curve[0], 1e-300))

    @cached_property
    def dependence(self) -> tuple[Array, Array] | None:
        """Which components each parameter's column reaches in the graph, and which it moves near the median.

        The first is traced by making that column NaN. Both are unknown if they would take too long.
        """
        own, dim = self.components, self.parameters.dim
        if dim * own.cases * len(own.states) * own.states.max() > MOST_PAIRS:
            return None
        point, chosen = 0.3 * np.sin(1 + np.arange(dim)), np.eye(dim + 1, dim, -1, bool)
        try:
            traced, near = (
                self.conditional.chances.edges(self.parameters.split(x), dim + 1).reshape(
                    dim + 1, own.cases, len(own.states), -1
                )
                for x in (np.where(chosen, np.nan, point), point + 0.3 * chosen)
            )
        except (ValueError, IndexError, np.linalg.LinAlgError):  # Not every Op takes NaN.
            return None
        reaches, moves = np.isnan(traced[1:]).any(axis=(1, 3)), (near[1:] != near[0]).any(axis=(1, 3))
        return None if (moves & ~reaches).any() else (reaches, moves)

    @cached_property
    def jumps(self) -> bool:
        """Whether the chances jump with the parameters, or are flat at first. Either can hide a way of failing."""
        if self.whole.has_fixed_draws and self.parameters.dim == 1:  # Each draw is then looked at.
            return False
        if self.dependence and (self.dependence[0].any(axis=1) & ~self.dependence[1].any(axis=1)).any():
            return True
        jumping = [x for x in ancestors(self.components.steps, blockers=self.components.causes) if _may_jump(x)]
        return any(x in self.parameters.slices for x in ancestors(jumping, blockers=self.components.causes))

    @cached_property
    def problem(self) -> CompiledProblem:
        """What is left to sample: the parameters in their order, and then z."""
        whole, z = self.whole, pt.tensor("z", dtype="float64", shape=())
        index = Batched(self.conditional, ())
        index.work = self.work
        margin = z - index(*self.parameters.inputs) if self.parameters.inputs else z
        names = {block.owner for block in self.parameters.blocks}
        columns = Columns([*self.parameters.blocks, Block(z, "")], [margin])
        inputs = {
            name: x
            for name, x in whole.graphs.inputs.items()
            if name in names and all(y in columns.slices for y in ancestors([x]) if y in whole.columns.slices)
        }
        graphs = Graphs(margin <= 0, margin, whole.graphs.log_weight, {}, inputs)
        problem = _ParameterProblem(graphs, columns, Columns([], []), None, whole.likelihood)
        problem.chances = self.conditional.chances
        problem.posterior_draws, problem.notes = whole.posterior_draws, [x for x in whole.notes if x != UNSMOOTHED]
        return problem

    def completed(self, failures: Population, rng: np.random.Generator) -> Population:
        """Turn failures of ``problem`` into failures of the whole, with components drawn given their parameters."""
        own, u = self.components, np.empty((len(failures), self.whole.dim))
        is_sampled, shape = self.curve is None, (len(u), self.parameters.dim)
        u[:, self.parameter_columns] = points = failures.u[:, :-1] if is_sampled else rng.standard_normal(shape)
        u[:, own.columns] = rng.standard_normal((len(u), len(own.columns)))
        values, n = self.parameters.split(points), len(u) if self.parameters.dim else 1
        for rows, edges, chance, pmfs in self.conditional.blocks(values, n):
            draws = np.arange(len(u))[rows if self.parameters.dim else slice(None)]
            point, row = (draws - rows.start) % n, (draws - rows.start) % n * own.cases
            if own.cases > 1:
                row += pick((chance * self.diagram.probabilities(pmfs)[:, 0]).reshape(-1, own.cases)[point], rng)
            latent = u[draws[:, None], own.columns]
            before = sum((latent > edges[row, :, k] for k in range(1, pmfs.shape[2])), np.zeros(latent.shape, np.int8))
            states = before.copy()
            states[:, own.is_cause] = own.cause_states[row % own.cases]
            self.diagram.condition(pmfs, row, states, rng)
            draw, component = changed = np.nonzero(states != before)
            bounds = (edges[row[draw], component, states[changed] + end] for end in (0, 1))
            u[draws[draw], own.columns[component]] = normal_between(rng.standard_normal(len(draw)), *bounds)
        found = self.whole.evaluate_margin(u, {})
        root = failures.root if is_sampled else np.arange(len(u))
        return Population(u, found.score, found.margin, failures.log_weight, found.kept, root)

    def given(self, inputs: Sequence[Variable]) -> Conditional | None:
        """Return the probability as a function of some variables of the graph, if no other parameter is left."""
        own = self.components
        reached = set(ancestors(own.steps, blockers=[*inputs, *own.causes]))
        in_logic = set(ancestors([self.whole.graphs.event], blockers=own.draws))
        if reached & set(self.parameters.inputs) or any(x in in_logic or x in own.draws or not x.owner for x in inputs):
            return None
        return Conditional(self.diagram, Chances(own, inputs))
