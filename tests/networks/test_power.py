"""Power grids against an independent solver's values, hand calculations and crude Monte Carlo."""

import pickle
import sys

import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_right, quietly, sample

import pymc_rare as pmr
from pymc_rare.model.numeric.program import Program
from pymc_rare.networks import PowerGrid, highs

#: Case, capacity by bus number, failed branches, and the blackout size from an independent linear program.
STATES = [
    ("case14", {7: 0.0}, [], 4.188217),
    ("case14", {2: 0.8, 3: 0.8, 6: 0.4, 4: 0.0}, [], 18.455598),
    ("case14", {2: 0.8, 3: 0.0, 6: 0.4}, [3, 6], 36.370656),
    ("case14", {1: 0.8, 2: 0.0, 3: 0.0, 6: 0.0}, [], 55.318163),
    ("case14", {1: 0.8, 2: 0.0, 3: 0.0, 8: 0.0}, [1, 7], 70.475739),
    ("case14", {}, [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19], 50.926641),
    ("case30", {8: 0.0}, [], 15.856237),
    ("case30", {2: 0.0, 22: 0.0, 23: 0.8, 4: 0.0, 14: 0.0}, [], 36.314896),
    ("case30", {13: 0.8, 22: 0.8, 23: 0.8, 27: 0.8, 21: 0.0}, [11, 29, 31], 9.249471),
    ("case30", {1: 0.8, 2: 0.0, 13: 0.8, 22: 0.4, 23: 0.8, 27: 0.4, 4: 0.0}, [20], 46.934461),
    ("case30", {1: 0.0, 2: 0.0, 13: 0.0, 22: 0.0, 23: 0.0, 27: 0.0}, [], 100.0),
    ("case30", {}, [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26,
     27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 40], 86.839323),
    ("case57", {1: 0.0}, [], 16.707141),
    ("case57", {6: 0.8, 8: 0.8, 9: 0.8, 12: 0.8, 15: 0.0}, [8], 13.274749),
    ("case57", {1: 0.8, 6: 0.4, 8: 0.8, 9: 0.0, 12: 0.0}, [40], 49.358157),
    ("case57", {1: 0.8, 3: 0.0, 8: 0.0, 9: 0.8, 12: 0.0}, [14, 44], 74.176527),
    ("case57", {1: 0.8, 3: 0.4, 6: 0.4, 24: 0.0, 51: 0.0}, [7, 10, 22, 26, 30, 33, 53, 67, 73], 7.286629),
    ("case57", {1: 0.8, 3: 0.8, 6: 0.4, 8: 0.8, 12: 0.4, 7: 0.0, 22: 0.0, 30: 0.0, 34: 0.0, 39: 0.0, 48: 0.0, 52: 0.0,
     53: 0.0}, [5, 14, 18, 29, 33, 38, 59, 64, 65], 20.632276),
    ("case118", {59: 0.0}, [], 6.529939),
    ("case118", {}, [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26,
     27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55,
     56, 57, 58, 59, 60, 61, 62, 63, 64, 65, 66, 67, 68, 69, 70, 71, 72, 73, 74, 75, 76, 77, 78, 79, 80, 81, 82, 83, 84,
     85, 86, 87, 88, 89, 90, 91, 92, 93, 94, 95, 96, 97, 98, 99, 100, 101, 102, 103, 104, 105, 106, 107, 108, 109, 110,
     111, 112, 113, 114, 115, 116, 117, 118, 119, 120, 121, 122, 123, 124, 125, 126, 127, 128, 129, 130, 131, 132, 133,
     134, 135, 136, 137, 138, 139, 140, 141, 142, 143, 144, 145, 146, 147, 148, 149, 150, 151, 152, 153, 154, 155, 156,
     157, 158, 159, 160, 161, 162, 163, 164, 165, 166, 167, 168, 169, 170, 171, 172, 173, 174, 175, 176, 177, 178, 179,
     180, 181, 182, 183, 184, 185], 37.765205),
    ("case300", {}, [], 0.071286),
    ("case300", {7049: 0.0}, [], 0.126173),
    ("case300", {138: 0.0}, [], 4.345082),
    ("case300", {}, [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26,
     27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55,
     56, 57, 58, 59, 60, 61, 62, 63, 64, 65, 66, 67, 68, 69, 70, 71, 72, 73, 74, 75, 76, 77, 78, 79, 80, 81, 82, 83, 84,
     85, 86, 87, 88, 89, 90, 91, 92, 93, 94, 95, 96, 97, 98, 99, 100, 101, 102, 103, 104, 105, 106, 107, 108, 109, 110,
     111, 112, 113, 114, 115, 116, 117, 118, 119, 120, 121, 122, 123, 124, 125, 126, 127, 128, 129, 130, 131, 132, 133,
     134, 135, 136, 137, 138, 139, 140, 141, 142, 143, 144, 145, 146, 147, 148, 149, 150, 151, 152, 153, 154, 155, 156,
     157, 158, 159, 160, 161, 162, 163, 164, 165, 166, 167, 168, 169, 170, 171, 172, 173, 174, 175, 176, 177, 178, 179,
     180, 181, 182, 183, 184, 185, 186, 187, 188, 189, 190, 191, 192, 193, 194, 195, 196, 197, 198, 199, 200, 201, 202,
     203, 204, 205, 206, 207, 208, 209, 210, 211, 212, 213, 214, 215, 216, 217, 218, 219, 220, 221, 222, 223, 224, 225,
     226, 227, 228, 229, 230, 231, 232, 233, 234, 235, 236, 237, 238, 239, 240, 241, 242, 243, 244, 245, 246, 247, 248,
     249, 250, 251, 252, 253, 254, 255, 256, 257, 258, 259, 260, 261, 262, 263, 264, 265, 266, 267, 268, 269, 270, 271,
     272, 273, 274, 275, 276, 277, 278, 279, 280, 281, 282, 283, 284, 285, 286, 287, 288, 289, 290, 291, 292, 293, 294,
     295, 296, 297, 298, 299, 300, 301, 302, 303, 304, 305, 306, 307, 308, 309, 310, 311, 312, 313, 314, 315, 316, 317,
     318, 319, 320, 321, 322, 323, 324, 325, 326, 327, 328, 329, 330, 331, 332, 333, 334, 335, 336, 337, 338, 339, 340,
     341, 342, 343, 344, 345, 346, 347, 348, 349, 350, 351, 352, 353, 354, 355, 356, 357, 358, 359, 360, 361, 362, 363,
     364, 365, 366, 367, 368, 369, 370, 371, 372, 373, 374, 375, 376, 377, 378, 379, 380, 381, 382, 383, 384, 385, 386,
     387, 388, 389, 390, 391, 392, 393, 394, 395, 396, 397, 398, 399, 400, 401, 402, 403, 404, 405, 406, 407, 408, 409,
     410], 81.436368),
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


def test_a_failed_solve_is_retried_cold_and_then_raised(triangle):
    with pytest.raises(RuntimeError, match="Infeasible") as caught:
        size(triangle(shift=60).blackout, [1, 1, 1], [1, 1, 1])
    assert "raised this on" in caught.value.__notes__[0]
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
        ("mpc.version", "mpc.bus(:, 3) = 1;\nmpc.version", "MATLAB code"),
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
