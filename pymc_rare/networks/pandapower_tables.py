"""A pandapower network as tables in MATPOWER's layout.

Reactances, taps, shifts and the effect of switches are taken from the case that pandapower builds for its own DC flow.
"""

import copy
import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_rare.arrays import Array
from pymc_rare.extras import need
from pymc_rare.networks import case
from pymc_rare.networks.case import Tables

UNITS = "ext_grid", "gen", "sgen", "storage"
UNSUPPORTED = "tcsc", "svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc"
#: The tables of loads by phase, with the sign of what they draw.
BY_PHASE = {"asymmetric_load": 1, "asymmetric_sgen": -1}
LOADS = "load", "motor", "shunt", "ward", "xward"
BRANCHES = "line", "trafo", "trafo3w", "impedance"
#: Any other table with a row in service gives a warning.
READ = "bus", "dcline", *UNITS, *LOADS, *BY_PHASE, *BRANCHES


def _column(table: pd.DataFrame, name: str, default: Any) -> Array:
    """Return a column as numbers, with a default where it is empty or absent."""
    values = np.full(len(table), np.nan)
    if name in table:
        values = table[name].astype("Float64").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def _names(net: Any, kind: str) -> list[str]:
    return [x if isinstance(x, str) and x else f"{kind} {i}" for i, x in net[kind]["name"].items()]


def _ratings(net: Any, kind: str, count: int) -> Array:
    """Return the MW of the rows that one table gives the case, or 0 for unlimited."""
    table = net.get(kind)
    if kind == "line":
        rated = 3**0.5 * net.bus["vn_kv"].loc[table["from_bus"]].to_numpy(float) * _column(table, "max_i_ka", 0)
    elif kind in ("trafo", "impedance"):
        rated = _column(table, "sn_mva", 0)
    elif kind == "trafo3w":
        rated = np.array([_column(table, f"sn_{side}_mva", 0) for side in ("hv", "mv", "lv")])
    else:
        return np.zeros(count)
    allowed = _column(table, "max_loading_percent", 100) / 100
    return np.ravel(rated * allowed * _column(table, "df", 1) * _column(table, "parallel", 1))


def _tables_in_service(net: Any) -> list[str]:
    """Return the names of the tables that have a row in service."""
    tables = {kind: table for kind, table in net.items() if isinstance(table, pd.DataFrame)}
    return [kind for kind, table in tables.items() if "in_service" in table and table["in_service"].any()]


def _sum_phases(net: Any) -> None:
    """Replace loads by phase, which pandapower's DC flow passes over, with ordinary loads."""
    for kind, sign in BY_PHASE.items():
        table = net[kind]
        if len(table):
            power = sign * table[["p_a_mw", "p_b_mw", "p_c_mw"]].sum(axis=1) * table["scaling"] * table["in_service"]
            need("pandapower", "pandapower").create_loads(net, table["bus"].to_numpy(), power.to_numpy(float))
            net[kind] = table.iloc[:0]


def _solved(net: Any) -> Any:
    """Return a copy after pandapower's DC flow, without the DC lines, which it would turn into generators.

    Each island is given a reference bus, or it would be left out with its load.
    """
    pandapower = need("pandapower", "pandapower")
    if not isinstance(net, pandapower.pandapowerNet):
        raise TypeError(
            f"Expected a pandapower network, not a {type(net).__name__}. Read a file with pandapower first."
        )
    if used := [kind for kind in _tables_in_service(net) if kind in UNSUPPORTED]:
        raise ValueError(f"The network has a {used[0]} in service, which has no DC model here. Take it out of service.")
    net = copy.deepcopy(net)
    net.dcline = net.dcline.iloc[:0]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _sum_phases(net)
            topology = need("pandapower.topology", "pandapower")
            unsupplied = topology.unsupplied_buses(net)
            for island in topology.connected_components(topology.create_nxgraph(net)):
                if island <= unsupplied:
                    pandapower.create_ext_grid(net, min(island))
            pandapower.rundcpp(net)
    except Exception as error:
        raise ValueError(
            f"pandapower's own DC flow fails on this network: {error}. See pandapower.diagnostic."
        ) from error
    return net


def _capacities(table: pd.DataFrame, kind: str, is_slack: Array) -> Array:
    """Return the most MW that each unit of a table can give, as pandapower's optimal power flow has it."""
    if kind == "storage":  # Its power is positive while it charges.
        setpoint = -_column(table, "p_mw", 0)
        limit = -_column(table, "min_p_mw", np.nan)
    else:
        setpoint = _column(table, "p_mw", 0)
        limit = _column(table, "max_p_mw", np.nan)
    setpoint = setpoint * _column(table, "scaling", 1)
    limit = np.where(np.isnan(limit), np.where(is_slack, np.inf, setpoint), limit)
    if kind == "ext_grid":  # There "controllable" is about the voltage.
        return limit
    is_controllable = _column(table, "controllable", kind == "gen") > 0
    return np.where(is_controllable, limit, setpoint)


def _units(given: Any, net: Any, position: Array) -> tuple[Array, Array]:
    """Return the generator table, and what each unit adds to the load that pandapower's case has at its bus."""
    rows, loads = [], []
    for kind in UNITS:
        table = given[kind]
        sign = -1 if kind == "storage" else 1
        made = sign * np.nan_to_num(net[f"res_{kind}"]["p_mw"].loc[table.index].to_numpy(float))
        is_slack = _column(table, "slack", kind == "ext_grid") > 0
        own = np.zeros((len(table), case.LEAST_POWER))
        own[:, case.UNIT_BUS] = position[table["bus"].to_numpy(int)]
        own[:, case.UNIT_STATUS] = table["in_service"]
        own[:, case.DISPATCH] = np.where(is_slack, made, np.maximum(made, 0))
        own[:, case.MOST_POWER] = _capacities(table, kind, is_slack)
        rows.append(own)
        # That case has netted static generators and storage against the load, and the others not.
        loads.append(own[:, case.DISPATCH] - made * (kind in ("ext_grid", "gen")))
    return np.concatenate(rows), np.concatenate(loads)


def _dc_lines(links: pd.DataFrame, position: Array) -> Array:
    """Return the table of DC lines. Without a ``min_p_mw``, ``max_p_mw`` is the limit in the planned direction."""
    planned = _column(links, "p_mw", 0)
    most = _column(links, "max_p_mw", np.abs(planned))
    is_reversed = (planned < 0) & np.isnan(_column(links, "min_p_mw", np.nan))
    table = np.zeros((len(links), case.LOSS_SHARE + 1))
    table[:, [case.FROM_BUS, case.TO_BUS]] = position[links[["from_bus", "to_bus"]].to_numpy(int)]
    table[:, case.LINK_STATUS] = links["in_service"]
    table[:, case.LINK_FLOW] = planned
    table[:, case.LEAST_FLOW] = np.where(is_reversed, -np.abs(most), _column(links, "min_p_mw", 0))
    table[:, case.MOST_FLOW] = np.where(is_reversed, 0, most)
    table[:, case.FIXED_LOSS] = _column(links, "loss_mw", 0)
    table[:, case.LOSS_SHARE] = _column(links, "loss_percent", 0) / 100
    return table


def tables_of(given: Any) -> Tables:
    net = _solved(given)
    lookups, position = net._pd2ppc_lookups, net._pd2ppc_lookups["bus"]
    bus, branch = (net._ppc[name].real.copy() for name in ("bus", "branch"))
    (gen, loads), branch_names = _units(given, net, position), [""] * len(branch)
    bus[:, case.LOAD] += np.bincount(gen[:, case.UNIT_BUS].astype(int), loads, len(bus))
    bus[np.abs(bus[:, case.LOAD]) < 1e-9, case.LOAD] = 0
    for kind, (start, stop) in lookups["branch"].items():
        branch[start:stop, case.RATING] = _ratings(net, kind, stop - start)
        if len(net.get(kind, ())) and (stop - start) % len(net[kind]) == 0 and kind != "switch":
            branch_names[start:stop] = _names(net, kind) * ((stop - start) // len(net[kind]))
    branch[:, case.RATING] = np.where(branch[:, case.RATING] > 0, branch[:, case.RATING], np.inf)
    dcline = _dc_lines(given.dcline, position)

    # A bus has the first index that was joined in it. One that pandapower added, as at an open switch, follows those.
    numbers, names = net.bus.index.max() + 1 + np.arange(len(bus)), np.full(len(bus), "", object)
    own = position[net.bus.index.to_numpy(int)][::-1]
    numbers[own], names[own] = net.bus.index[::-1], [x if isinstance(x, str) else "" for x in net.bus["name"][::-1]]
    kept = np.union1d(own, branch[:, [case.FROM_BUS, case.TO_BUS]].astype(int))
    bus[:, case.BUS_NUMBER] = numbers
    for table, columns in ((gen, [case.UNIT_BUS]), *((x, [case.FROM_BUS, case.TO_BUS]) for x in (branch, dcline))):
        table[:, columns] = numbers[table[:, columns].astype(int)]
    unit_names = [name for kind in UNITS for name in _names(given, kind)]
    base = float(net._ppc["baseMVA"])
    unread = [kind for kind in _tables_in_service(given) if kind not in READ]
    bus_names = list(names[kept])
    return Tables(
        "the pandapower network", base, bus[kept], gen, branch, dcline, bus_names, unit_names, branch_names, unread
    )
