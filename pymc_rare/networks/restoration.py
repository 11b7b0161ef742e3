"""The recovery of a damaged flow network (Paredes et al., 2022, section 4.4).

At each step, at most ``budget`` edges are repaired so as to maximise the served demand c, which is a maximum flow. The
network is unresilient if

    c(0) < robustness × intact,  or  c(rapidity) < intact,

where ``intact`` is the demand served without damage. ``repairs.py`` has the greedy planner and the event's score.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_rare.arrays import TINY, Array
from pymc_rare.checks import check_count, check_number
from pymc_rare.extras import need
from pymc_rare.model.graph.ops import Batched, Monotone, Solver
from pymc_rare.networks.closed_links import warn_if_closed
from pymc_rare.networks.flow import FlowNetwork
from pymc_rare.networks.highs import make_model, solve
from pymc_rare.networks.layout import EDGE, attribute, binary, vector, wrong_length
from pymc_rare.networks.names import described, edges_of
from pymc_rare.simulators.blackbox import blackbox


class _Planner:
    """The mixed-integer program that picks a step's repairs. Columns: flows, supplies, demands, repairs."""

    def __init__(self, flow: FlowNetwork, capacity: Array, intact: float, budget: int) -> None:
        layout, edges = flow.layout, flow.layout.edges
        # No edge need carry more than is served in all. Flows are in units of that.
        limit = np.minimum(capacity, intact) / intact
        every, nodes = sparse.eye_array(edges), sparse.eye_array(layout.nodes)
        inflow = nodes.tocsc()[:, layout.heads] - nodes.tocsc()[:, layout.tails]
        opened = sparse.diags_array(limit)
        matrix = sparse.block_array(
            [
                [inflow, nodes, -nodes, None],
                [every, None, None, -opened],
                [-every, None, None, -opened],
                [None, None, None, np.ones((1, edges))],
            ]
        )
        lower = np.concatenate([-limit * ~layout.is_one_way, np.zeros(2 * layout.nodes + edges)])
        upper = np.concatenate(
            [limit, np.minimum(flow.supply / intact, 1), np.minimum(flow.demand / intact, 1), np.ones(edges)]
        )
        gain = np.concatenate([np.zeros(edges + layout.nodes), np.full(layout.nodes, 1e6), np.full(edges, -0.01)])
        rows = np.append(np.zeros(layout.nodes), np.full(2 * edges + 1, -np.inf)), np.zeros(matrix.shape[0])
        self.solver, self.budget = make_model(matrix, gain, (lower, upper), rows), budget
        self.columns, self.count_row = (
            np.arange(len(gain) - edges, len(gain), dtype=np.int32),
            matrix.shape[0] - 1,
        )
        self.solver.changeColsIntegrality(edges, self.columns, np.ones(edges, np.uint8))
        for name, value in (("mip_rel_gap", 0.0), ("mip_abs_gap", 1e-3), ("mip_feasibility_tolerance", 1e-9)):
            self.solver.setOptionValue(name, value)

    def repaired(self, up: Array) -> Array:
        """Return the states after the fewest repairs, within the budget, that serve the most."""
        self.solver.clearSolver()  # So that a tie is broken the same way whatever came before.
        self.solver.changeColsBounds(len(up), self.columns, 1.0 * up, np.ones(len(up)))
        self.solver.changeRowBounds(self.count_row, -np.inf, float(up.sum() + self.budget))
        solve(self.solver)
        return np.array(self.solver.getSolution().col_value)[self.columns] > 0.5


class _Unresilient(Solver, Monotone):
    """The Op of ``Restoration.unresilient``, with its score."""

    def __init__(self, restoration: "Restoration", steps: int, floor: float) -> None:
        super().__init__(partial(restoration._breaks, steps, floor), (), "bool")
        self.score = partial(restoration._scores, steps, floor)

    def critical(self, inputs: Sequence[Variable], scores: Callable[[bool], list[Variable]], want: bool) -> Variable:
        score = Batched(self.score, ())(*scores(False))
        return score if want else Batched(_negated, ())(score)


def _negated(score: Array) -> Array:
    """Return the score of the opposite event. A score of exactly 0 becomes positive."""
    return np.where(score == 0, TINY, -score)


class Restoration:
    """A flow network whose damaged edges are repaired, a few at each step, so as to serve the most demand.

    Each step maximises the demand served at that step, without looking ahead. Repairs that cannot raise it go
    to the augmenting path with the fewest damaged edges.

    Parameters
    ----------
    graph
        Any NetworkX graph.
    capacity
        A number per edge, in the order of ``list(graph.edges)``, or the name of an edge attribute.
    supply, demand
        Mappings from nodes to amounts, or the names of node attributes.
    budget
        Repairs per step.
    planner
        ``"milp"`` finds each step's best set by a mixed-integer program. ``"greedy"`` takes the best single edge
        in turn: far faster, and the same for a budget of 1, up to ties.

    Attributes
    ----------
    intact : float
        The demand that the undamaged network serves. Recovery and robustness are measured against it.

    Examples
    --------
    >>> network = pmr.networks.Restoration(nx.path_graph(3), [5, 5], {0: 4}, {1: 1, 2: 3}, planner="greedy")
    >>> print(network.intact)
    4.0
    """

    def __init__(
        self,
        graph: nx.Graph,
        capacity: Any = "capacity",
        supply: Any = "supply",
        demand: Any = "demand",
        *,
        budget: int = 1,
        planner: str = "milp",
    ) -> None:
        if planner not in ("milp", "greedy"):
            raise ValueError(f"planner must be 'milp' or 'greedy', not {planner!r}.")
        if planner == "milp":
            need("highspy", "power")
        amounts = [nx.get_node_attributes(graph, x) if isinstance(x, str) else x for x in (supply, demand)]
        if not all(amounts):
            raise ValueError(f"No node has a supply or none a demand, as {supply!r} and {demand!r} give them.")
        self._edges = edges_of(graph)
        self._flow = flow = FlowNetwork(graph, *amounts)
        warn_if_closed(graph)
        self._capacity = attribute(graph, capacity) if isinstance(capacity, str) else np.array(capacity, dtype=float)
        if self._capacity.shape != (flow.layout.edges,):
            raise wrong_length("capacity", self._capacity.shape, flow.layout.edges, EDGE)
        self._budget, self._exact, self._local = (
            check_count("budget", budget, 1),
            planner == "milp",
            threading.local(),
        )
        self.intact = float(flow(self._capacity[None])[0])
        if not 0 < self.intact < np.inf or (self._capacity < 0).any():
            raise ValueError(
                f"The intact network serves {self.intact}. Give it capacities of at least 0 and a finite demand."
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_local": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    @property
    def _network(self) -> Any:
        flow = self._flow
        return flow.graph, flow.blank, flow.ends, self._capacity, flow.layout.is_one_way, self.intact

    def _paths(self, steps: int, floor: float, edges_up: Array) -> Array:
        """Return the served demand at each step, a row per state. Rows that start below ``floor`` get no repairs."""
        from pymc_rare.networks.repairs import greedy_path, greedy_paths

        ups = binary(edges_up, len(self._capacity), "edges_up", EDGE) > 0
        paths = greedy_paths(self._network, ups, 0 if self._exact else steps, self._budget, floor)
        if not self._exact:
            return paths
        if not hasattr(self._local, "planner"):
            self._local.planner = _Planner(self._flow, self._capacity, self.intact, self._budget)
        paths = np.repeat(paths, steps + 1, axis=1)
        for path, up in zip(paths, ups, strict=True):
            for step in range(1, steps + 1):
                if floor <= path[0] and path[step] < self.intact:
                    spare, up = self._budget + up.sum(), self._local.planner.repaired(up)
                    path[step:] = greedy_path(self._network, up, 1, int(spare - up.sum()), 0.0)[1]
        return paths

    def _breaks(self, steps: int, floor: float, edges_up: Array) -> Array:
        """Tell which states serve less than ``floor`` at first, or have not recovered after ``steps`` steps."""
        paths = self._paths(steps, floor, edges_up)
        return (paths[:, 0] < floor) | (paths[:, -1] < self.intact)

    def _scores(self, steps: int, floor: float, scores: Array) -> Array:
        from pymc_rare.networks.repairs import critical_scores

        scores, failed = np.require(scores, float, ["C", "W"]), self._breaks(steps, floor, scores > 0)
        found = critical_scores(self._network, scores, failed, steps, self._budget, floor)
        return np.where(np.isnan(scores).any(axis=1), np.nan, found)

    def served(self, edges_up: Any, steps: int) -> Variable:
        """Return the path of served demand: just after the damage, then after each of ``steps`` steps.

        Examples
        --------
        >>> network = pmr.networks.Restoration(nx.path_graph(3), [5, 5], {0: 4}, {1: 1, 2: 3}, planner="greedy")
        >>> network.served([0, 0], steps=2).eval().tolist()
        [0.0, 1.0, 4.0]
        """
        steps = check_count("steps", steps, 0)
        box = blackbox(partial(self._paths, steps, 0.0), batched=True, shape=steps + 1)
        return described(box(vector(edges_up, len(self._capacity), "edges_up", EDGE)), self._edges)

    def unresilient(self, edges_up: Any, *, robustness: float, rapidity: int) -> Variable:
        """Return the event that the network misses its robustness target or its rapidity target.

        That is, less than the share ``robustness`` of ``intact`` is served just after the damage, or less than all of
        it after ``rapidity`` steps.

        ``sample_rare`` smooths the event by a latent score after Paredes et al. (2022, section 4.4): the lower of the
        scores at which the two targets break. Unlike there, repairs are planned anew, greedily, for the damage at each
        score.

        Examples
        --------
        >>> network = pmr.networks.Restoration(nx.path_graph(3), [5, 5], {0: 4}, {1: 1, 2: 3}, planner="greedy")
        >>> with pm.Model():
        ...     up = pm.Bernoulli("up", 0.999, shape=2)
        ...     idata = pm.sample_rare(network.unresilient(up, robustness=0, rapidity=1), random_seed=1)
        >>> print(f"{pmr.estimate(idata).probability:.0e}")
        1e-06
        """
        from pymc_rare.networks.repairs import SLACK

        share = check_number("robustness", robustness, lambda x: 0 <= x <= 1, "a share between 0 and 1")
        op = _Unresilient(self, check_count("rapidity", rapidity, 0), share * self.intact * (1 - SLACK))
        return described(op(vector(edges_up, len(self._capacity), "edges_up", EDGE)), self._edges)
