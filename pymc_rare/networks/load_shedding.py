"""DC optimal power flow with load shedding (Chan, 2024, section 7.3.1).

The linear program maximises the total served load, over loads d, generation g, flows f and bus angles θ, subject to

    f = susceptance × (θᵢ - θⱼ - shift) and |f| <= capacity    on each working branch, and f = 0 on the others,
    g - d = the net flow out                                   at each bus,
    0 <= d <= demand and 0 <= g <= the capacity that is left.

The result is 100 (1 - Σ d / Σ demand). Failures change only bounds, so one HiGHS model serves all states.
"""

import threading
from typing import Any

import numpy as np
from scipy import sparse

from pymc_rare.arrays import Array
from pymc_rare.networks.highs import make_model, solve
from pymc_rare.networks.matpower import Case


class _Model:
    """Columns: served loads, generation, flows, angles. Rows: each branch's flow law, each bus's balance."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.loads, self.plants = np.flatnonzero(case.demand), np.flatnonzero(case.generation)
        buses, branches, across = len(case.numbers), len(case.tails), case.incidence()
        at = sparse.eye_array(buses, format="csc")
        # Angles are in units that keep the flow laws' coefficients near 1.
        law = sparse.diags_array(case.susceptance / np.median(np.abs(case.susceptance))) @ across
        matrix = sparse.block_array(
            [
                [None, None, sparse.eye_array(branches), -law],
                [-at[:, self.loads], at[:, self.plants], -across.T, None],
            ]
        )
        self.live = case.in_service.copy()
        self.lower, self.upper = self._bounds(np.ones(buses), self.live)
        self.offset = -case.susceptance * case.shift
        free, rows = np.full(buses, np.inf), self._rows(self.live, np.arange(branches))
        self.solver = make_model(
            matrix,
            1.0 * (np.arange(matrix.shape[1]) < len(self.loads)),
            (np.append(self.lower, -free), np.append(self.upper, free)),
            (np.append(rows[0], np.zeros(buses)), np.append(rows[1], np.zeros(buses))),
        )
        # Exact steepest-edge weights cost more to set up than the few pivots of a warm start save.
        self.solver.setOptionValue("simplex_dual_edge_weight_strategy", 1)

    def _bounds(self, share: Array, live: Array) -> tuple[Array, Array]:
        """Return the bounds of the served loads, the generation and the flows."""
        case, limit = self.case, np.where(live, self.case.capacity, 0.0)
        made = np.where(share[self.plants] > 0, case.generation[self.plants], 0) * share[self.plants]
        upper = np.concatenate([(case.demand * (share > 0))[self.loads], made, limit])
        return np.append(np.zeros(len(upper) - len(limit)), -limit), upper

    def _rows(self, live: Array, rows: Array) -> tuple[Array, Array]:
        """Return the bounds of these branches' flow laws. A branch that is out has none."""
        return np.where(live[rows], self.offset[rows], -np.inf), np.where(live[rows], self.offset[rows], np.inf)

    def served(self, share: Array, up: Array) -> float:
        """Return the most load that can be served in one state of the buses and branches."""
        case = self.case
        live = case.in_service & (up > 0) & (share[case.tails] > 0) & (share[case.heads] > 0)
        lower, upper = self._bounds(share, live)
        columns, rows = (
            np.flatnonzero(upper != self.upper).astype(np.int32),
            np.flatnonzero(live != self.live),
        )
        self.solver.changeColsBounds(len(columns), columns, lower[columns], upper[columns])
        for row, low, high in zip(rows.tolist(), *self._rows(live, rows), strict=True):
            self.solver.changeRowBounds(row, low, high)
        self.upper, self.live = upper, live
        return solve(self.solver)


class LoadShedding:
    """The percentage of demand that cannot be served, for a batch of states."""

    __name__ = "blackout"

    def __init__(self, case: Case) -> None:
        self.case, self._local = case, threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return LoadShedding, (self.case,)

    def __call__(self, bus_capacity: Array, branches_up: Array) -> Array:
        if not hasattr(self._local, "model"):
            self._local.model = _Model(self.case)
        model = self._local.model
        del self._local.model  # An interrupt must not leave a model whose bounds are half changed.
        # Each solve starts from the basis of the batch's most typical state, which takes a third fewer pivots
        # than starting from the state before.
        states = np.column_stack([bus_capacity, branches_up])
        typical = np.abs(states - states.mean(axis=0)).sum(axis=1).argmin()
        first = model.served(bus_capacity[typical], branches_up[typical])
        basis, served = model.solver.getBasis(), np.full(len(states), first)
        for row in np.flatnonzero(np.arange(len(states)) != typical):
            model.solver.setBasis(basis)
            served[row] = model.served(bus_capacity[row], branches_up[row])
        self._local.model = model
        return 100 * np.round(np.clip(1 - served / self.case.demand.sum(), 0, 1), 8)
