"""Power grids under DC power flow (Chan, 2024, chapter 7 and section 5.5.3)."""

from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from typing import Any

import networkx as nx
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_rare.arrays import Array
from pymc_rare.extras import need
from pymc_rare.networks.layout import binary, checked, vector
from pymc_rare.networks.load_shedding import LoadShedding
from pymc_rare.networks.matpower import Case, read_case
from pymc_rare.simulators.blackbox import blackbox

_BUS, _BRANCH = "bus, in the order of the case file", "branch, in the order of the case file"


def _cascade(case: Case, shares: Array, ups: Array) -> Array:
    from pymc_rare.networks.cascades import overload

    buses = case.demand, case.generation, np.maximum(case.dispatch, 0)
    branches = case.tails, case.heads, case.susceptance, case.shift, case.capacity
    served = overload(buses, branches, shares, (ups > 0) & case.in_service)
    return 100 * np.round(1 - served / case.demand.sum(), 8)


class _Checked:
    """A function of grid states, with their checks."""

    def __init__(self, name: str, case: Case, function: Callable[[Array, Array], Array]) -> None:
        self.__name__, self.case, self.function = name, case, function

    def __call__(self, shares: Array, ups: Array) -> Array:
        shares = np.ascontiguousarray(checked(shares, len(self.case.numbers), "bus_capacity", _BUS), float)
        if not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError("bus_capacity must lie between 0, for a failed bus, and 1.")
        return self.function(shares, binary(ups, len(self.case.tails), "branches_up", _BRANCH))


class PowerGrid:
    """A transmission grid. Make one with ``PowerGrid.from_matpower``.

    State vectors follow the case file's rows. ``bus_capacity`` is 0 for a failed bus, which loses its load,
    generators and branches, and otherwise the share of its generating capacity that is left (1 at a bus
    without any). ``branches_up`` is 1 for working and 0 for failed; a row that is out of service stays out.
    """

    def __init__(self, case: Case) -> None:
        self._case = case
        self._shedding = _Checked("blackout", case, LoadShedding(case))

    @classmethod
    def from_matpower(cls, path: str | PathLike[str]) -> "PowerGrid":
        """Read a MATPOWER ``.m`` case file.

        A branch's capacity is its rateA, where 0 means unlimited. If the whole column is 0, it is twice the
        branch's DC flow in the case as it stands, or unlimited where that flow is 0. Negative loads and shunts
        enter only that calculation.
        """
        return cls(read_case(path))

    def __repr__(self) -> str:
        return (
            f"<PowerGrid: {self.n_buses} buses, {self.n_branches} branches, {self._case.demand.sum():.0f} MW of load>"
        )

    @property
    def n_buses(self) -> int:
        return len(self._case.numbers)

    @property
    def n_branches(self) -> int:
        return len(self._case.tails)

    @property
    def generator_buses(self) -> Array:
        """The positions in the bus table of the buses with a generator in service."""
        return self._case.generator_buses.copy()

    def _apply(self, function: _Checked, bus_capacity: Any, branches_up: Any, cache: bool) -> Variable:
        shares = vector(bus_capacity, self.n_buses, "bus_capacity", _BUS)
        return blackbox(function, batched=True, cache=cache)(
            shares, vector(branches_up, self.n_branches, "branches_up", _BRANCH)
        )

    def blackout(self, bus_capacity: Any, branches_up: Any, *, cache: bool = True) -> Variable:
        """Return the least percentage of load that must be shed, by DC optimal power flow.

        Every island serves itself. Either state may be None for "all intact". The result is not monotone:
        repairing a branch can raise it.
        """
        need("highspy", "power")
        return self._apply(self._shedding, bus_capacity, branches_up, cache)

    def cascade(self, bus_capacity: Any, branches_up: Any, *, cache: bool = True) -> Variable:
        """Return the percentage of load lost in a cascade of overloads that no operator stops.

        Each island starts from the case's dispatch, and scales it down, or up in proportion to each plant's
        headroom, to meet its load; if it cannot, all its loads shed the same share. All overloaded branches
        then trip at once, and this repeats. The solver is dense: it suits a few hundred buses.
        """
        return self._apply(
            _Checked("cascade", self._case, partial(_cascade, self._case)), bus_capacity, branches_up, cache
        )

    def component_states(
        self,
        bus_failure: Any = 0.01,
        branch_failure: Any = 0.01,
        generator_shares: Sequence[float] = (0.0, 0.4, 0.8, 1.0),
        generator_probabilities: Any = (0.01, 0.19, 0.30, 0.50),
    ) -> tuple[Variable, Variable]:
        """Declare the states of all components in the current model; the defaults are those of Chan (2024).

        This adds ``generator_state``, an index into ``generator_shares`` for each bus with a generator;
        ``bus_up`` for each other bus; and ``branch_up``. Buses are labelled by their numbers in the file.
        Probabilities may be tensors, with one entry, or one row, per component.

        Returns
        -------
        bus_capacity, branches_up
            The arguments of ``blackout`` and ``cascade``.
        """
        model, case = pm.modelcontext(None), self._case
        plants = case.generator_buses
        others = np.setdiff1d(np.arange(self.n_buses), plants)
        labels = {
            "generator": case.numbers[plants],
            "bus": case.numbers[others],
            "branch": np.arange(self.n_branches),
        }
        dims = {kind: model.name_for(kind).replace("::", "_") for kind in labels}
        model.add_coords({dims[kind]: values.tolist() for kind, values in labels.items()})
        chances = pt.as_tensor_variable(
            np.asarray(generator_probabilities, float)
            if isinstance(generator_probabilities, tuple)
            else generator_probabilities
        )
        if chances.type.shape[-1] not in (None, len(generator_shares)):
            raise ValueError(f"generator_probabilities needs one entry per share: {len(generator_shares)}.")
        state = pm.Categorical("generator_state", chances, dims=dims["generator"])
        bus_up = pm.Bernoulli("bus_up", 1 - bus_failure, dims=dims["bus"])
        branch_up = pm.Bernoulli("branch_up", 1 - branch_failure, dims=dims["branch"])
        shares = pt.concatenate([pt.as_tensor(np.asarray(generator_shares, float))[state], bus_up])
        return shares[np.argsort(np.append(plants, others))], branch_up

    def to_graph(self) -> nx.MultiGraph:
        """Return the branches in service as a graph on bus numbers, whose edge keys are the branches' rows.

        Nodes have ``supply`` and ``demand``, and edges ``capacity`` and ``reactance``.
        """
        case, graph = self._case, nx.MultiGraph()
        for number, supply, demand in zip(case.numbers.tolist(), case.generation, case.demand, strict=True):
            graph.add_node(number, supply=float(supply), demand=float(demand))
        for row in np.flatnonzero(case.in_service).tolist():
            ends = case.numbers[[case.tails[row], case.heads[row]]].tolist()
            graph.add_edge(*ends, key=row, capacity=float(case.capacity[row]), reactance=float(case.reactance[row]))
        return graph
