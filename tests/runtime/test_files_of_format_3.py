"""The checkpoints, results and store that release 0.2.0 saved: every route, early and late."""

import shutil
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from helpers import assert_consistent
from released_runs import CALLS, LATER_CALLS, Call, costly, levels
from scipy import stats

import pymc_rare as pmr
from pymc_rare.problem.ledger import Ledger
from pymc_rare.runtime.checkpoint import read_checkpoint

FOLDER = Path(__file__).parent.parent / "fixtures" / "format-3"
ALL_CALLS = CALLS | LATER_CALLS


def stage_of(path):
    return int(path.stem.rpartition("-")[2])


def checkpoints():
    """Yield each file with its call. All but the last of a call are left to the studies."""
    for name, call in ALL_CALLS.items():
        paths = sorted(FOLDER.glob(f"{name}-*.npz"), key=stage_of)
        for path in paths:
            yield pytest.param(path, call, id=path.stem, marks=[] if path == paths[-1] else [pytest.mark.study])


@pytest.fixture
def paid(monkeypatch):
    """The calls of each batch that a study is charged for."""
    calls, charge = [], Ledger.charge
    monkeypatch.setattr(Ledger, "charge", lambda self, visits, n: calls.append(n) or charge(self, visits, n))
    return calls


@pytest.mark.parametrize(("path", "call"), list(checkpoints()))
def test_a_checkpoint_goes_on_to_the_right_answer(path, call, tmp_path, paid):
    result, truth = call(checkpoint=shutil.copy(path, tmp_path))
    found, held = pmr.estimate(result), read_checkpoint(path)[1].calls
    assert not found.findings
    if found.method == "form":
        assert found.probability == pytest.approx(truth, rel=1e-3)
    else:
        assert_consistent(result, truth)
    assert held <= found.calls <= call.options.get("max_calls", np.inf)
    if found.surrogate is None:  # Its free evaluations are charged too.
        assert sum(paid) == found.calls - held


def test_a_store_answers_every_call_of_its_checkpoint(tmp_path):
    store = pmr.CallStore(shutil.copy(FOLDER / "stored.db", tmp_path))
    before = store.to_dataframe()
    np.testing.assert_allclose(before["output"], before["x[0]"] + before["x[1]"])
    call = Call(partial(costly, store.path), {"max_calls": 24})
    assert_consistent(*call(checkpoint=shutil.copy(FOLDER / "stored-5.npz", tmp_path)))
    assert len(before) == 24 and store.to_dataframe()[:24].equals(before)


def test_a_search_for_levels_is_repeated_from_its_files(tmp_path, paid):
    shutil.copytree(FOLDER / "levels", tmp_path, dirs_exist_ok=True)
    found = levels(checkpoint=tmp_path / "levels.npz")
    assert np.all((found["lower"] < stats.norm.isf([1e-2, 1e-3])) & (found["upper"] > stats.norm.isf([1e-2, 1e-3])))
    assert found["calls"].values.tolist() == [4000, 4000] and not sum(paid)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.nc")), ids=lambda path: path.stem)
def test_a_result_opens_whole(path):
    result, (fresh, truth) = az.from_netcdf(path), ALL_CALLS[path.stem]()
    assert_consistent(result, truth)
    assert pmr.diagnose(result) == []
    assert {group: set(result[group].data_vars) for group in result} == {
        group: set(fresh[group].data_vars) for group in fresh
    }
