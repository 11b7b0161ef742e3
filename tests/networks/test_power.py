"""Power grids against an independent solver's values, hand calculations and crude Monte Carlo."""

import pickle
import sys

import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_right, quietly, sample
from matpowercaseframes import CaseFrames
from scipy import stats

import pymc_rare as pmr
from pymc_rare.model.numeric.program import Program
from pymc_rare.networks import PowerGrid, highs

pytestmark = pytest.mark.filterwarnings("ignore:With nothing failed")

#: Case, capacity by bus number, failed branches, and the blackout size from an independent linear program.
STATES = [
    ("case14", {7: 0.0}, [], 4.188217),
    ("case14", {2: 0.8, 3: 0.8, 6: 0.4, 4: 0.0}, [], 18.455598),
    ("case14", {2: 0.8, 3: 0.0, 6: 0.4}, [3, 6], 36.370656),
    ("case14", {1: 0.8, 2: 0.0, 3: 0.0, 6: 0.0}, [], 55.318163),
    ("case14", {1: 0.8, 2: 0.0, 3: 0.0, 8: 0.0}, [1, 7], 70.475739),
    ("case14", {}, list(range(20)), 50.926641),
    ("case30", {8: 0.0}, [], 15.856237),
    ("case30", {2: 0.0, 22: 0.0, 23: 0.8, 4: 0.0, 14: 0.0}, [], 36.314896),
    ("case30", {13: 0.8, 22: 0.8, 23: 0.8, 27: 0.8, 21: 0.0}, [11, 29, 31], 9.249471),
    ("case30", {1: 0.8, 2: 0.0, 13: 0.8, 22: 0.4, 23: 0.8, 27: 0.4, 4: 0.0}, [20], 46.934461),
    ("case30", {1: 0.0, 2: 0.0, 13: 0.0, 22: 0.0, 23: 0.0, 27: 0.0}, [], 100.0),
    ("case30", {}, list(range(41)), 86.839323),
    ("case57", {1: 0.0}, [], 16.707141),
    ("case57", {6: 0.8, 8: 0.8, 9: 0.8, 12: 0.8, 15: 0.0}, [8], 13.274749),
    ("case57", {1: 0.8, 6: 0.4, 8: 0.8, 9: 0.0, 12: 0.0}, [40], 49.358157),
    ("case57", {1: 0.8, 3: 0.0, 8: 0.0, 9: 0.8, 12: 0.0}, [14, 44], 74.176527),
    ("case57", {1: 0.8, 3: 0.4, 6: 0.4, 24: 0.0, 51: 0.0}, [7, 10, 22, 26, 30, 33, 53, 67, 73], 7.286629),
    ("case57", {1: 0.8, 3: 0.8, 6: 0.4, 8: 0.8, 12: 0.4, 7: 0.0, 22: 0.0, 30: 0.0, 34: 0.0, 39: 0.0, 48: 0.0, 52: 0.0,
     53: 0.0}, [5, 14, 18, 29, 33, 38, 59, 64, 65], 20.632276),
    ("case118", {59: 0.0}, [], 6.529939),
    ("case118", {}, list(range(186)), 37.765205),
    ("case300", {}, [], 0.071282),
    ("case300", {7049: 0.0}, [], 0.125892),
    ("case300", {138: 0.0}, [], 4.344845),
    ("case300", {}, list(range(411)), 81.437380),
]  # fmt: skip
TRIANGLE = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
 10 3 0 0 0 0 1 1 0 1 1 1.1 0.9;
 20 1 0 0 0 0 1 1 0 1 1 1.1 0.9;
 30 1 100 0 0 0 1 1 0 1 1 1.1 0.9;
];
mpc.gen = [
 10 100 0 0 0 1 100 1 150 0 0 0 0 0 0 0 0 0 0 0 0;
 30 0 0 0 0 1 100 {spare} 500 0 0 0 0 0 0 0 0 0 0 0 0;
];
mpc.branch = [
 10 30 0 0.1 0 {rating} 0 0 0 {shift} {status} -360 360;
 10 20 0 0.1 0 80 0 0 0 0 1 -360 360;
 20 30 0 0.1 0 80 0 0 0 0 1 -360 360;
];
"""


@pytest.fixture
def triangle(tmp_path):
    def make(text=TRIANGLE, **changes):
        (tmp_path / "triangle.m").write_text(
            text.format(**{"spare": 0, "rating": 40, "shift": 0, "status": 1} | changes)
        )
        return PowerGrid.from_matpower(tmp_path / "triangle.m")

    return make


def size(function, shares, ups):
    inputs = [pt.dvector(), pt.dvector()]
    return Program(inputs, [function(*inputs)])([np.array([shares], float), np.array([ups], float)], 1)[0][0]


def test_blackout_sizes():
    grids = {name: PowerGrid.from_matpower(problems.matpower_case(name)) for name, *_ in STATES}
    for name, capacity, failed, expected in STATES:
        grid = grids[name]
        shares, ups = (
            [capacity.get(bus, 1) for bus in grid.to_graph()],
            ~np.isin(np.arange(grid.n_branches), failed),
        )
        assert size(grid.blackout, shares, ups) == pytest.approx(expected, abs=1e-5)


def test_angles_service_flags_and_phase_shifters(triangle):
    # The direct line takes two thirds of the flow, so its 40 MW let 60 through. Without it, 80 get through.
    grid = triangle()
    assert (grid.n_buses, grid.n_branches, grid.generator_buses.tolist()) == (3, 3, [0])
    assert size(grid.blackout, [1, 1, 1], [1, 1, 1]) == pytest.approx(40)
    assert size(pickle.loads(pickle.dumps(grid)).blackout, [1, 1, 1], [0, 1, 1]) == pytest.approx(20)
    assert size(triangle(status=0).blackout, [1, 1, 1], [1, 1, 1]) == pytest.approx(20)
    assert size(triangle(spare=1).blackout, [1, 1, 1], [1, 1, 1]) == 0
    # A shift of 0.03 rad drives 10 MW round the loop, against the direct line.
    assert size(triangle(shift=np.degrees(0.03)).blackout, [1, 1, 1], [1, 1, 1]) == pytest.approx(25)


def test_a_cascade_by_hand(triangle):
    grid = triangle(rating=70)
    assert size(grid.cascade, [1, 1, 1], [1, 1, 1]) == 0
    assert size(grid.cascade, [1, 1, 1], [0, 1, 1]) == 100
    assert size(grid.cascade, [0.5, 1, 1], [0, 1, 1]) == 25
    assert size(triangle(rating=60).cascade, [1, 1, 1], [1, 1, 1]) == 100
    assert size(triangle(rating=60, shift=np.degrees(0.03)).cascade, [1, 1, 1], [1, 1, 1]) == 0


def test_a_failed_solve_is_retried_cold_and_then_raised():
    with pytest.raises(RuntimeError, match="Infeasible"):
        highs.solve(highs.make_model(np.ones((1, 1)), np.ones(1), (np.zeros(1), np.ones(1)), (np.full(1, 2.0),) * 2))
    solver = highs.make_model(
        np.array([[1.0, 2], [3, 1]]),
        np.ones(2),
        (np.zeros(2), np.full(2, 9.0)),
        (np.zeros(2), np.array([4.0, 7])),
    )

    class Stumbling:
        runs = 0

        def __getattr__(self, name):
            return getattr(solver, name)

        def run(self):
            Stumbling.runs += 1
            return solver.run() if Stumbling.runs > 1 else None

    assert highs.solve(Stumbling()) == pytest.approx(3)
    assert Stumbling.runs == 2


def test_chan_table_7_2_on_14_buses():
    problem = problems.blackout(*problems.BLACKOUTS[0][:4])
    model, event = problem.model()
    result = sample(event, model=model, max_calls=12_000)
    assert_right(result, problem.probability, 0.1)
    assert result["posterior"]["generator"].values.tolist() == [1, 2, 3, 6, 8]


@pytest.mark.parametrize("kind", ["overload", "efficiency"])
@pytest.mark.study
def test_cascades_on_case39_match_crude_monte_carlo(kind):
    grid = PowerGrid.from_matpower(problems.matpower_case("case39"))
    with pm.Model():
        event = problems.cascade_event(kind, grid)
        crude, found = (
            pmr.estimate(quietly(event, method="mc", max_calls=300_000)),
            pmr.estimate(quietly(event, max_calls=10_000)),
        )
    assert crude.cov < 0.2
    assert abs(np.log(found.probability / crude.probability)) < 4 * np.hypot(crude.cov, found.cov)


def test_bad_cases_and_states(triangle, monkeypatch):
    for old, new, message in [
        ("20 30 0 0.1", "20 40 0 0.1", "Row 3 of mpc.branch.*bus 40"),
        ("10 20 0 0.1", "10 20 0 0", "Row 2.*no reactance"),
        ("mpc.gen", "mpc.other", "not a readable MATPOWER case"),
        ("mpc.version", "mpc = scale_load(2, mpc);\nmpc.version", "line 2: scale_load.*MATLAB code"),
        ("10 20 0 0.1", "10 20 0 NaN", "Row 2 of mpc.branch.*column 4"),
    ]:
        with pytest.raises(ValueError, match=message):
            triangle(TRIANGLE.replace(old, new))
    grid = triangle()
    with pytest.raises(ValueError, match=r"branches_up has shape \(2,\)"):
        grid.blackout(np.ones(3), np.ones(2))
    with pytest.raises(ValueError, match="between 0.*and 1"):
        size(grid.blackout, [1, 2, 1], [1, 1, 1])
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(ImportError, match="pip install highspy"):
        grid.blackout(None, None)


def intact(function, **options):
    return Program([], [function(None, None, **options)])([], 1)[0][0]


def test_a_shifter_that_no_shedding_can_bear_is_set_to_zero(triangle):
    grid = triangle(shift=60)
    assert intact(grid.blackout) == pytest.approx(40)
    assert size(triangle(TRIANGLE.replace("1 150 0", "1 0 0"), shift=60).blackout, [1, 1, 1], [1, 1, 1]) == 100


@pytest.mark.parametrize("name", ["case57", "case118", "case300"])
def test_derived_ratings_bear_the_intact_grid(name):
    grid = PowerGrid.from_matpower(problems.matpower_case(name), negative_loads="inject")
    assert intact(grid.cascade) == 0 == intact(grid.blackout)


def test_a_loss_in_the_intact_grid_is_reported_with_its_cause(triangle, tmp_path):
    negative = TRIANGLE.replace("20 1 0 0", "20 1 -45 0").replace("1 150 0", "1 60 0")
    with pytest.warns(UserWarning, match="loses 40%.*45 MW of negative loads.*exceeds the units' capacity by 40"):
        triangle(negative, rating=99).blackout(None, None)
    injecting = PowerGrid.from_matpower(tmp_path / "triangle.m", negative_loads="inject")
    for function in (injecting.blackout, injecting.cascade):
        assert intact(function) == 0 and size(function, [1, 0, 1], [1, 1, 1]) == pytest.approx(40)
    with pytest.warns(UserWarning, match="most of all 10-30, to 167%"):
        triangle().cascade(None, None)
    with pytest.raises(ValueError, match="'ignore' or 'inject'"):
        PowerGrid.from_matpower(tmp_path / "triangle.m", negative_loads="keep")


def test_dc_lines_and_dispatchable_loads(triangle):
    linked = triangle(
        TRIANGLE + "mpc.dcline = [10 30 1 45 45 0 0 1 1 0 45 0 0 0 0 0 0; 10 30 0 9 9 0 0 1 1 0 9 0 0 0 0 0 0];"
    )
    assert intact(linked.blackout) == 0 == intact(linked.cascade)
    assert size(linked.blackout, [1, 1, 1], [0, 0, 0]) == pytest.approx(55)
    flexible = triangle(TRIANGLE + "mpc.gen(2, [2 8 9 10]) = [-20 1 0 -50];")
    assert flexible.demand.tolist() == [0, 0, 150] and intact(flexible.blackout) == pytest.approx(60)


def test_a_shunt_draws_as_a_load_does(triangle, tmp_path):
    grid = triangle(TRIANGLE + "mpc.bus(3, 5) = 50; mpc.bus(2, 5) = -30;", rating=100)
    assert grid.demand.tolist() == [0, 0, 150]
    assert size(grid.blackout, [1, 1, 1], [1, 1, 0]) == pytest.approx(100 * 50 / 150)
    injecting = PowerGrid.from_matpower(tmp_path / "triangle.m", negative_loads="inject")
    assert size(injecting.blackout, [0, 1, 1], [1, 1, 1]) == pytest.approx(100 * 120 / 150)


def test_the_demand_of_a_case_with_large_shunts():
    path = problems.matpower_case("case145")
    drawn = CaseFrames(str(path)).bus[["PD", "GS"]].clip(lower=0).to_numpy().sum()
    assert PowerGrid.from_matpower(path).demand.sum() == pytest.approx(drawn)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("mpc.dcline = [10 30 1 45 44 0 0 1 1 0 45 0 0 0 0 1 0];", "losses of the DC lines"),
        ("mpc.branch(2, 13) = 4;", "angles.*row 2"),  # That lets 70 MW through, and its rating 80.
        ("mpc.if.map = [1 1]; mpc.if.lims = [1 -10 10];", "left out: mpc.if"),
    ],
)
def test_what_the_model_leaves_out_is_reported(triangle, more, message):
    with pytest.warns(UserWarning, match=message):
        triangle(TRIANGLE + more)


@pytest.mark.filterwarnings("error")
def test_angle_limits_that_cannot_bind_are_not_reported(triangle):
    assert triangle(TRIANGLE + "mpc.branch(:, 12:13) = [-5 5; 0 0; -30 30];").n_branches == 3


def test_outages_by_unit_and_a_scaled_load(triangle):
    grid = triangle(spare=1, rating=70)
    assert grid.unit_capacity.tolist() == [150, 500] and grid.unit_names == ["unit at bus 10", "unit at bus 30"]
    for function in (grid.blackout, grid.cascade):
        assert intact(function, units_up=[0.5, 0]) == pytest.approx(25)
        assert intact(function, units_up=[0, 0.1], load=2) == pytest.approx(75)
        assert intact(function, units_up=[0, 0.1], load=[9, 9, 0.8]) == pytest.approx(37.5)
        assert intact(function, load=0) == 0
    with pytest.raises(ValueError, match="load scales the demand"):
        intact(grid.blackout, load=-1.0)


def test_adequacy_of_the_ieee_rts_at_part_load():
    grid, load = PowerGrid.from_matpower(problems.matpower_case("case24_ieee_rts")), 0.9
    outage = {0: 0, 12: 0.02, 20: 0.1, 50: 0.01, 76: 0.02, 100: 0.04, 155: 0.04, 197: 0.05, 350: 0.08, 400: 0.12}
    units, law = grid.unit_capacity.round().astype(int), np.ones(1)
    for mw in units[units != 100]:
        law = np.append(law * outage[mw], np.zeros(mw)) + np.append(np.zeros(mw), law * (1 - outage[mw]))
    # Bus 7 has the three units of 100 MW, a load of 125 MW, and one line of 175 MW.
    usable = np.minimum(100 * np.arange(4), 125 * load + 175)
    truth = stats.binom.pmf(np.arange(4), 3, 0.96) @ [law[np.arange(len(law)) + x < 2850 * load].sum() for x in usable]
    with pm.Model():
        up = pm.Bernoulli("up", [1 - outage[mw] for mw in units])
        result = quietly(grid.blackout(None, None, units_up=up, load=load) > 1e-5, max_calls=4000)
    assert_right(result, truth)
    assert set(pmr.importance(result)["name"].values[:3]) == {"unit at bus 18", "unit at bus 21", "unit at bus 23 (3)"}


def test_declared_states_in_the_wrong_length_or_order():
    grid = PowerGrid.from_matpower(problems.matpower_case("case9"))
    with pm.Model():
        with pytest.raises(ValueError, match="bus_failure has shape.*generator_buses: 6"):
            grid.component_states(bus_failure=np.full(9, 0.01))
        _, up = grid.component_states(branch_failure=[0.01] * 9)
        with pytest.warns(UserWarning, match="follows the rows of the case file"):
            pmr.networks.cut_off(grid.to_graph(), up)
