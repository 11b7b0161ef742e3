"""Converted networks against pandapower's own DC flow. ``make extras`` installs it."""

import numpy as np
import pytest

from pymc_rare.networks import PowerGrid
from pymc_rare.networks.case import case_flows, make_case
from pymc_rare.networks.pandapower_tables import tables_of

pandapower = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore")


def shed(grid, branches=None, **options):
    return float(grid.blackout(None, branches, **options).eval(mode="FAST_COMPILE"))


@pytest.mark.parametrize(
    "name", ["case14", "case300", "case89pegase", "example_simple", "example_multivoltage", "create_cigre_network_mv"]
)
def test_pandapower_flows(name):
    net = getattr(pytest.importorskip("pandapower.networks"), name)()
    flows = case_flows(make_case(tables := tables_of(net), True), tables)
    pandapower.rundcpp(net)
    theirs = np.nan_to_num(np.append(net.res_line["p_from_mw"], net.res_trafo["p_hv_mw"]))
    np.testing.assert_allclose(flows[: len(theirs)], theirs, atol=1e-6)


def test_pandapower_ratings_units_and_names():
    net = pandapower.create_empty_network()
    a, b, c = (
        pandapower.create_bus(net, 100 / 3**0.5, name=name, index=i) for name, i in (("A", 7), ("B", 3), ("C", 9))
    )
    pandapower.create_ext_grid(net, a)
    pandapower.create_line_from_parameters(net, a, b, 1, 0.1, 0.4, 0, max_i_ka=0.3, parallel=2, name="North")
    pandapower.create_switch(net, b, c, "b")
    pandapower.create_load(net, c, 50, scaling=2)
    pandapower.create_sgen(net, b, 10, name="Wind")
    grid = PowerGrid.from_pandapower(net)
    assert (grid.branch_names, grid.unit_names, grid.n_buses) == (
        ["North"],
        ["ext_grid 0", "Wind"],
        2,
    ) and net.res_bus.empty
    assert [shed(grid), shed(grid, [0]), shed(grid, units_up=[1, 0])] == pytest.approx([30, 90, 40])
    pandapower.create_dcline(net, a, c, 5, 0, 0, 1, 1, max_p_mw=20)
    assert shed(PowerGrid.from_pandapower(net)) == pytest.approx(10)
    with pytest.raises(TypeError, match="Expected a pandapower network"):
        PowerGrid.from_pandapower("net.json")


def test_pandapower_islands_and_units_that_consume():
    net = pandapower.create_empty_network()
    a, b = pandapower.create_buses(net, 2, 110)
    pandapower.create_ext_grid(net, a)
    pandapower.create_loads(net, [a, b], [10, 30])
    pandapower.create_gens(net, [a, b], [-2, 25])
    pandapower.create_sgen(net, a, -5)
    pandapower.create_storage(net, b, -2, 10)
    pandapower.create_line_from_parameters(net, a, b, 1, 0.1, 0.4, 0, max_i_ka=0.3, in_service=False)
    grid = PowerGrid.from_pandapower(net)
    assert grid.demand.tolist() == [17, 30] and grid.unit_capacity.tolist() == [np.inf, 0, 25, 0, 2]
    assert shed(grid) == pytest.approx(100 * 3 / 47)


def two_buses():
    """An external grid, and a load of 80 MW at the end of a line of 100 MW."""
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 2, 100 / 3**0.5)
    pandapower.create_ext_grid(net, 0, min_p_mw=-1e3, max_p_mw=1e3)
    pandapower.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.4, 0, max_i_ka=1, max_loading_percent=100)
    pandapower.create_load(net, 1, 80)
    return net


def served_by_pandapower(net):
    """Return the MW of its first load that pandapower's DC optimal power flow can serve."""
    net.load["controllable"] = net.load.index == 0
    net.load[["min_p_mw", "max_p_mw"]] = np.column_stack([0 * net.load["p_mw"], net.load["p_mw"]])
    pandapower.create_poly_cost(net, 0, "load", cp1_eur_per_mw=-1)
    pandapower.rundcopp(net)
    return net.res_load["p_mw"][0]


LIMITS = {"min_p_mw": 0, "max_p_mw": 15}
ELEMENTS = {
    "ward": lambda net: pandapower.create_ward(net, 1, 3, 0, 7, 0),
    "xward": lambda net: pandapower.create_xward(net, 1, 3, 0, 7, 0, 1, 1, 1),
    "shunt": lambda net: pandapower.create_shunt(net, 1, 0, p_mw=5, step=2, max_step=3),
    "load by impedance": lambda net: pandapower.create_load(net, 1, 9, const_z_p_percent=60),
    "motor": lambda net: pandapower.create_motor(net, 1, 8, 0.9, efficiency_percent=80),
    "fixed sgen": lambda net: pandapower.create_sgen(net, 1, 0, controllable=False, **LIMITS),
    "sgen by default": lambda net: pandapower.create_sgen(net, 1, 4, scaling=0.5, **LIMITS),
    "free sgen": lambda net: pandapower.create_sgen(net, 1, 0, controllable=True, **LIMITS),
    "fixed gen": lambda net: pandapower.create_gen(net, 1, 3, controllable=False, **LIMITS),
    "gen by default": lambda net: pandapower.create_gen(net, 1, 3, **LIMITS),
    "fixed storage": lambda net: pandapower.create_storage(net, 1, -2, 9, min_p_mw=-15, max_p_mw=0),
    "free storage": lambda net: pandapower.create_storage(net, 1, 0, 9, min_p_mw=-15, max_p_mw=0, controllable=True),
    "impedance": lambda net: pandapower.create_impedance(net, 0, 1, 0, 0.0006, sn_mva=5),
    "reversed DC line": lambda net: pandapower.create_dcline(net, 1, 0, -5, 0, 0, 1, 1, max_p_mw=15),
    "DC line away": lambda net: pandapower.create_dcline(net, 0, 1, -5, 0, 0, 1, 1, max_p_mw=15),
}


@pytest.mark.parametrize("element", ELEMENTS)
def test_the_load_shed_is_that_of_pandapowers_optimal_flow(element):
    net = two_buses()
    net.load["p_mw"] = 150.0
    ELEMENTS[element](net)
    grid = PowerGrid.from_pandapower(net)
    assert shed(grid) / 100 * grid.demand.sum() == pytest.approx(150 - served_by_pandapower(net), abs=1e-3)


def test_the_demand_of_a_case_with_large_shunts():
    net = pytest.importorskip("pandapower.networks").case145()
    drawn = np.maximum(np.append(net.load["p_mw"], net.shunt["p_mw"]), 0).sum()
    assert PowerGrid.from_pandapower(net).demand.sum() == pytest.approx(drawn)


def test_loads_by_phase_are_demand():
    net = two_buses()
    pandapower.create_asymmetric_load(net, 1, 5, 10, 15, scaling=2)
    pandapower.create_asymmetric_load(net, 1, 99, in_service=False)
    pandapower.create_asymmetric_sgen(net, 1, 1, 2, 3)
    assert PowerGrid.from_pandapower(net).demand.tolist() == [0, 80 + 60 - 6]
    assert len(net.load) == 1


def test_what_is_left_out_of_a_pandapower_network_is_reported():
    net = two_buses()
    pandapower.create_dcline(net, 0, 1, 5, 2, 0, 1, 1)
    pytest.importorskip("pandapower.control").ConstControl(net, "load", "p_mw", 0)
    with pytest.warns(UserWarning, match="left out: controller"), pytest.warns(UserWarning, match="losses of the DC"):
        PowerGrid.from_pandapower(net)
