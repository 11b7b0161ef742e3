"""Closed links and demands of EPANET models, against the EPANET toolkit that comes with WNTR."""

import warnings
from itertools import product

import numpy as np
import pymc as pm
import pytest
from helpers import assert_right, sample
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

import pymc_rare as pmr
from pymc_rare import networks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MODEL = """[JUNCTIONS]
A 0 2
B 0 10
[RESERVOIRS]
R 50
[PIPES]
1 R A 100 200 100
2 A B 100 200 100 Open
10 R B 100 200 100 0 Closed
3a R B 100 200 100
4 R A 100 200 100 0 CV
P1 R B 100 200 100
[PUMPS]
P2 R A POWER 1
P3 R A POWER 1 SPEED 0
[OPTIONS]
Units LPS
"""
TRIANGLE = """[JUNCTIONS]
A 0 0
B 0 10
[RESERVOIRS]
R 50
[PIPES]
1 R A 100 200 100
2 A B 100 200 100
3 R B 100 200 100 0 Closed
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "net.inp").write_text(text)
        return networks.read_epanet(tmp_path / "net.inp")

    return read


def assert_agrees_with_epanet(graph, folder):
    """Compare what is closed, and the demands, with EPANET's solution at time 0."""
    epanet = ENepanet(version=2.2)
    epanet.ENopen(str(folder / "net.inp"), str(folder / "net.rpt"), str(folder / "net.bin"))
    try:
        epanet.ENopenH()
        epanet.ENinitH(0)
        epanet.ENrunH()
        for *_, name, own in graph.edges(keys=True, data=True):
            index = epanet.ENgetlinkindex(name)
            if own["type"] == "Pump":  # EPANET calls one at speed 0 open, but lets nothing through it.
                is_open = epanet.ENgetlinkvalue(index, EN.FLOW) > 1e-3
            else:  # The flow may close the check valve.
                is_open = name == "4" or epanet.ENgetlinkvalue(index, EN.STATUS)
            assert (name, own["status"]) == (name, "Open" if is_open else "Closed")
        for name in "AB":
            litres = epanet.ENgetnodevalue(epanet.ENgetnodeindex(name), EN.DEMAND)
            assert graph.nodes[name]["mean_demand"] == pytest.approx(litres / 1000)
    finally:
        epanet.ENclose()


@pytest.mark.parametrize(
    "more",
    [
        "",
        "[STATUS]\n2 10 Closed",
        "[STATUS]\nP1 P2 closed\n10 open",
        "[STATUS]\nP2 0\nP3 1.2",
        "[CONTROLS]\nLINK 2 CLOSED AT TIME 0:00\nLINK 10 OPEN AT TIME 0\nLINK 1 CLOSED AT TIME 5",
        "[DEMANDS]\nMULTIPLY 3",
        "Demand Multiplier 2\n[DEMANDS]\nB 4\nmult 3",
        "[DEMANDS]\nMULTIPLY 3\n[OPTIONS]\nDemand Multiplier 2",
        "Demand Factor 2\nDemand Model DDA",
        "Patt night\n[PATTERNS]\nnight 0.5\n1 7",
    ],
)
def test_statuses_and_demands_are_epanets(read, tmp_path, more):
    assert_agrees_with_epanet(read(MODEL + more), tmp_path)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from(["0", "1", "2", "3a", "10", "9", "P1", "P2", "Q"]), min_size=2, max_size=2))
def test_any_range_is_epanets_or_is_empty(read, tmp_path, ends):
    try:
        graph = read(f"{MODEL}[STATUS]\n{ends[0]} {ends[1]} Closed")
    except ValueError as error:
        assert "line 19: no link lies in the range" in str(error)
        text = (tmp_path / "net.inp").read_text()
        graph = read(MODEL)
        (tmp_path / "net.inp").write_text(text)
    assert graph.edges["R", "A", "4"]["status"] == "Open"
    assert_agrees_with_epanet(graph, tmp_path)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("[STATUS]\n1 0", "line 19: '0' does not open or close a pipe"),
        ("[DEMANDS]\nR 5", "line 19: only a junction has a demand"),
    ],
)
def test_what_epanet_passes_over_gives_a_warning(read, tmp_path, more, message):
    with pytest.warns(UserWarning, match=message):
        graph = read(MODEL + more)
    assert graph.nodes["R"]["demand"] == 0
    assert_agrees_with_epanet(graph, tmp_path)


def test_only_open_opens_a_pipe(read):
    with pytest.warns(UserWarning, match="'Active' does not open"):
        assert read(MODEL + "[STATUS]\n10 Active").edges["R", "B", "10"]["status"] == "Closed"


def test_emitters_give_a_warning(read):
    with pytest.warns(UserWarning, match="line 20: the flow from emitters"):
        read(MODEL + "[EMITTERS]\nA 0\nB 0.5")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MODEL.replace("0 Closed", "0 Shut"), "line 9: 'Shut' is no status"),
        (MODEL.replace("100 Open", "100 Shut"), "line 8: the status or minor loss 'Shut'"),
        (MODEL + "[STATUS]\n1 2 10 Closed", "line 19: a status needs one link"),
        (MODEL + "[CONTROLS]\nLINK 1 CLOSED AT TIME O:00", "line 19: 'O:00' is no time"),
        (MODEL + "[DEMANDS]\nMULTIPLY -1", "line 19: the demand multiplier"),
    ],
)
def test_a_status_or_multiplier_that_is_not_understood_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_closed_links_stay_or_open_in_every_state(read):
    graph = read(TRIANGLE)
    keys = [key for *_, key in graph.edges]
    for state in product([0, 1], repeat=3):
        up = dict(zip(keys, state, strict=True))
        by_a = up["1"] and up["2"]
        for closed, is_fed in (("stay", by_a), ("open", by_a or up["3"])):
            lost = networks.demand_cut_off(graph, state, demand={"B": 7}, closed=closed)
            assert lost.eval(mode="FAST_COMPILE") == (0 if is_fed else 7)
    with pytest.raises(ValueError, match="'open' or 'stay'"):
        networks.demand_cut_off(graph, [1, 1, 1], closed=True)


@pytest.mark.parametrize("method", ["auto", "subset"])
def test_the_chance_of_losing_supply_with_a_link_that_stays_closed(read, method):
    with pm.Model():
        lost = networks.demand_cut_off(read(TRIANGLE), pm.Bernoulli("up", 0.999, shape=3), closed="stay")
        result = sample(lost > 0, method=method, draws=4000)
    assert_right(result, 1 - 0.999**2, rel=0.3)
    assert set(pmr.importance(result)["name"].values[:2]) == {"1", "2"}


def test_a_demand_behind_a_link_that_stays_closed_is_reported(read):
    with pytest.warns(UserWarning, match="no source reaches 100.00%.*closed links"):
        networks.demand_cut_off(read(TRIANGLE + "[STATUS]\n2 Closed"), [1, 1, 1], closed="stay")


@pytest.mark.parametrize(
    "call",
    [
        lambda graph, up: networks.demand_cut_off(graph, up),
        lambda graph, up: networks.cut_off(graph, up),
        lambda graph, up: networks.disconnected(graph, up),
        lambda graph, up: networks.disconnection_probability(graph, 0.1),
        lambda graph, up: networks.max_flow(graph, up, "R", "B"),
        lambda graph, up: networks.path_margin(graph, up, "R", ["B"]),
        lambda graph, up: networks.efficiency(graph, ["R"], ["B"], edges_up=up),
        lambda graph, up: networks.Restoration(graph, up, {"R": 1}, {"B": 1}, planner="greedy"),
    ],
)
def test_every_function_says_once_that_it_opens_a_closed_link(read, call):
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        call(read(TRIANGLE.replace("Closed", "Open")), np.ones(3))
        assert not caught
        call(read(TRIANGLE), np.ones(3))
    [warning] = caught
    assert "closed ('3')" in str(warning.message) and warning.filename == __file__
