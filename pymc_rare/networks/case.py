"""A power grid as a DC model needs it, from tables in MATPOWER's layout."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from pymc_rare.arrays import Array

#: The columns that are read of each table, counted from 0.
BUS_NUMBER, BUS_TYPE, LOAD, SHUNT = 0, 1, 2, 4
UNIT_BUS, DISPATCH, UNIT_STATUS, MOST_POWER, LEAST_POWER = 0, 1, 7, 8, 9
FROM_BUS, TO_BUS, REACTANCE, RATING, TAP, SHIFT, BRANCH_STATUS = 0, 1, 3, 5, 8, 9, 10
LEAST_ANGLE, MOST_ANGLE = 11, 12
LINK_STATUS, LINK_FLOW, LEAST_FLOW, MOST_FLOW, FIXED_LOSS, LOSS_SHARE = 2, 3, 9, 10, 15, 16
READ_COLUMNS = {
    "bus": (BUS_NUMBER, BUS_TYPE, LOAD, SHUNT),
    "gen": (UNIT_BUS, DISPATCH, UNIT_STATUS, MOST_POWER),
    "branch": (FROM_BUS, TO_BUS, REACTANCE, RATING, TAP, SHIFT, BRANCH_STATUS),
    "dcline": (FROM_BUS, TO_BUS, LINK_STATUS, LINK_FLOW, LEAST_FLOW, MOST_FLOW),
}
REFERENCE_BUS, ISOLATED_BUS = 3, 4
#: A derived rating is this many times the flow, or unlimited under the second number of MW.
HEADROOM, NO_FLOW = 2.0, 1e-8


@dataclass(frozen=True)
class Tables:
    """What a reader found. A name may be empty, and so may a list of them."""

    source: str  #: For messages.
    base: float
    bus: Array
    gen: Array
    branch: Array
    dcline: Array = field(default_factory=lambda: np.zeros((0, MOST_FLOW + 1)))
    bus_names: Sequence[str] = ()
    unit_names: Sequence[str] = ()
    branch_names: Sequence[str] = ()
    unread: Sequence[str] = ()  #: The names of other tables that bear on the flows.


@dataclass(frozen=True)
class Links:
    """The DC lines in service. Each carries any flow within its limits, without loss."""

    tails: Array
    heads: Array
    least: Array
    most: Array
    planned: Array


@dataclass(frozen=True)
class Case:
    """In MW and radians. Buses are positions in the bus table."""

    numbers: Array  #: Each bus's number in the file.
    demand: Array
    injection: Array  #: The negative loads, if they count as supply.
    ignored: float  #: Their sum, if they do not.
    unit_buses: Array
    unit_capacity: Array  #: 0 for a unit that is out of service.
    unit_dispatch: Array
    generator_buses: Array
    tails: Array
    heads: Array
    in_service: Array
    reactance: Array
    susceptance: Array  #: MW per radian.
    shift: Array
    capacity: Array
    links: Links
    has_ratings: bool  #: If not, ``capacity`` is derived from the flows.

    def by_bus(self, by_unit: Array) -> Array:
        """Sum values of the units over each bus, along the last axis."""
        units = len(self.unit_buses)
        at = sparse.csr_array((np.ones(units), (self.unit_buses, np.arange(units))), (len(self.numbers), units))
        return (at @ by_unit.T).T

    @property
    def generation(self) -> Array:
        """The most that each bus's units can generate."""
        return self.by_bus(self.unit_capacity)

    def incidence(self) -> sparse.csr_array:
        """Return the matrix from bus angles to the angle across each branch."""
        return incidence(self.tails, self.heads, len(self.numbers))

    def islands(self, live: Array) -> Array:
        """Label each bus by the island that these branches make it part of."""
        across = abs(self.incidence()[live])
        return sparse.csgraph.connected_components(across.T @ across)[1]

    def flows(self, injection: Array, is_reference: Array) -> Array:
        """Solve the DC power flow of the intact grid. Each island's reference bus takes up its imbalance."""
        across, weight, island = self.incidence(), self.susceptance * self.in_service, self.islands(self.in_service)
        order = np.lexsort((self.generation <= 0, ~is_reference))
        free = np.setdiff1d(np.arange(len(island)), order[np.unique(island[order], return_index=True)[1]])
        laplacian, angle = (across.T @ sparse.diags_array(weight) @ across).tocsc(), np.zeros(len(island))
        injection = injection - incidence(self.links.tails, self.links.heads, len(island)).T @ self.links.planned
        angle[free] = sparse.linalg.spsolve(
            laplacian[free][:, free], (injection + across.T @ (weight * self.shift))[free]
        )
        return weight * (across @ angle - self.shift)


def incidence(tails: Array, heads: Array, buses: int) -> sparse.csr_array:
    """Return a matrix with a row for each line: 1 at its tail, and -1 at its head."""
    entries = np.repeat([1.0, -1.0], len(tails)), (np.tile(np.arange(len(tails)), 2), np.append(tails, heads))
    return sparse.csr_array(entries, shape=(len(tails), buses))


def _check(tables: Tables) -> None:
    if not 0 < tables.base < np.inf:
        raise ValueError(f"The baseMVA of {tables.source} is {tables.base:g}. It must be above 0.")
    unlimited = {"gen": (MOST_POWER,), "branch": (RATING,), "dcline": (LEAST_FLOW, MOST_FLOW)}
    for name, columns in READ_COLUMNS.items():
        if (table := getattr(tables, name)).shape[1] <= max(columns):
            raise ValueError(
                f"mpc.{name} in {tables.source} has {table.shape[1]} columns, and needs {max(columns) + 1}."
            )
        for column in columns:
            is_bad = np.isnan(table[:, column]) if column in unlimited.get(name, ()) else ~np.isfinite(table[:, column])
            if is_bad.any():
                raise ValueError(
                    f"Row {is_bad.argmax() + 1} of mpc.{name} in {tables.source} lacks a number in column {column + 1}."
                )
    numbers = tables.bus[:, BUS_NUMBER]
    if len(np.unique(numbers)) < len(numbers) or (numbers % 1).any():
        raise ValueError(f"Bus numbers repeat in {tables.source}, or are not whole. Give every row of mpc.bus its own.")


def case_flows(case: Case, tables: Tables) -> Array:
    """Return the DC power flow of a case as its file has it: with its dispatch, shunts and negative loads."""
    bus = tables.bus
    injection = case.by_bus(case.unit_dispatch) - bus[:, LOAD] - bus[:, SHUNT]
    return case.flows(injection, bus[:, BUS_TYPE] == REFERENCE_BUS)


def make_case(tables: Tables, injects: bool) -> Case:
    """Check the tables, and make the model. If it ``injects``, negative loads count as supply."""
    _check(tables)
    bus, gen, branch, source = tables.bus, tables.gen, tables.branch, tables.source
    position, connected = {number: i for i, number in enumerate(bus[:, BUS_NUMBER])}, bus[:, BUS_TYPE] != ISOLATED_BUS

    def positions(table: str, column: int) -> Array:
        numbers = getattr(tables, table)[:, column]
        for row, number in enumerate(numbers, 1):
            if number not in position:
                raise ValueError(f"Row {row} of mpc.{table} in {source} names bus {number:g}, which mpc.bus lacks.")
        return np.array([position[number] for number in numbers], dtype=np.int64)

    at, tails, heads = positions("gen", UNIT_BUS), positions("branch", FROM_BUS), positions("branch", TO_BUS)
    running = (gen[:, UNIT_STATUS] > 0) & connected[at]
    in_service = (branch[:, BRANCH_STATUS] > 0) & connected[tails] & connected[heads]
    reactance = branch[:, REACTANCE] * np.where(branch[:, TAP] == 0, 1, branch[:, TAP])
    if len(zero := np.flatnonzero(in_service & (reactance == 0))):
        raise ValueError(f"Row {zero[0] + 1} of mpc.branch in {source} has no reactance. Give it a small one.")
    # MATPOWER writes a dispatchable load as a unit that can only consume.
    least = gen[:, LEAST_POWER] if gen.shape[1] > LEAST_POWER else np.zeros(len(gen))
    is_load = running & (least < 0) & (gen[:, MOST_POWER] == 0)
    # In a DC flow every voltage is 1 per unit, so a shunt draws a fixed power, as a load does.
    drawn = bus[:, [LOAD, SHUNT]] * connected[:, None]
    negative = np.maximum(-drawn, 0).sum(axis=1)
    demand = np.maximum(drawn, 0).sum(axis=1) + np.bincount(at[is_load], -least[is_load], len(bus))
    if not 0 < demand.sum() < np.inf:
        raise ValueError(f"{source} has no load, or an infinite one, so no share of it can be shed.")
    ends, dc = (positions("dcline", FROM_BUS), positions("dcline", TO_BUS)), tables.dcline
    on = (dc[:, LINK_STATUS] > 0) & connected[ends[0]] & connected[ends[1]]
    case = Case(
        numbers=bus[:, BUS_NUMBER].astype(int),
        demand=demand,
        injection=negative * injects,
        ignored=0.0 if injects else float(negative.sum()),
        unit_buses=at,
        unit_capacity=np.where(running, np.maximum(gen[:, MOST_POWER], 0), 0.0),
        unit_dispatch=gen[:, DISPATCH] * running,
        generator_buses=np.unique(at[running]),
        tails=tails,
        heads=heads,
        in_service=in_service,
        reactance=reactance,
        susceptance=tables.base / np.where(reactance == 0, np.inf, reactance),
        shift=np.radians(branch[:, SHIFT]),
        capacity=np.where(branch[:, RATING] > 0, branch[:, RATING], np.inf),
        links=Links(
            ends[0][on],
            ends[1][on],
            np.minimum(dc[on, LEAST_FLOW], 0),
            np.maximum(dc[on, MOST_FLOW], 0),
            dc[on, LINK_FLOW],
        ),
        has_ratings=bool(branch[:, RATING].any()),
    )
    if case.has_ratings:
        return case
    flows = np.abs(case_flows(case, tables))
    return replace(case, capacity=np.where(flows < NO_FLOW, np.inf, HEADROOM * flows))
