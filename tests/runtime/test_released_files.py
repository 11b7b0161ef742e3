"""Files that an earlier release saved open whole, and its checkpoints resume."""

import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from helpers import assert_right
from released_runs import CALLS
from scipy import stats

import pymc_rare as pmr
from pymc_rare.problem.ledger import Ledger
from pymc_rare.runtime.checkpoint import read_checkpoint

FORMAT_1 = Path(__file__).parent.parent / "fixtures" / "format-1"


@pytest.mark.parametrize("path", sorted(FORMAT_1.glob("*.npz")), ids=lambda path: path.stem)
def test_a_checkpoint_resumes_to_the_result_of_an_unbroken_run(path, tmp_path, monkeypatch):
    call, paid, charge = CALLS[path.stem.rpartition("-")[0]], [], Ledger.charge
    expected, _ = call()
    monkeypatch.setattr(Ledger, "charge", lambda self, visits, calls: paid.append(calls) or charge(self, visits, calls))
    result, _ = call(checkpoint=shutil.copy(path, tmp_path))
    for name in ("probability", "interval", "cov", "calls"):
        np.testing.assert_allclose(result["reliability"][name], expected["reliability"][name], rtol=1e-6)
    assert pmr.diagnose(result) == pmr.diagnose(expected)
    assert sum(paid) == pmr.estimate(result).calls - read_checkpoint(path)[1].calls < pmr.estimate(result).calls


@pytest.mark.parametrize("path", sorted(FORMAT_1.glob("*.nc")), ids=lambda path: path.stem)
def test_a_result_opens_whole(path):
    result, (fresh, truth) = az.from_netcdf(path), CALLS[path.stem]()
    found = pmr.estimate(result)
    assert found.method == pmr.estimate(fresh).method and found.converged
    assert pmr.diagnose(result) == [] and len(pmr.summary(result)) == 3
    assert {group: set(result[group].data_vars) for group in result} == {
        group: set(fresh[group].data_vars) for group in fresh
    }
    if found.method == "form":
        assert found.probability == pytest.approx(truth, rel=1e-3)
        np.testing.assert_allclose(result["design_points"]["beta"], [3, 3.2], rtol=1e-4)
        return
    assert found.interval[0] < truth < found.interval[1]
    assert (result["sample_stats"]["margin"] <= 0).all()
    assert found.interval[0] < pmr.exceedance(result)["probability"].sel(threshold=0) < found.interval[1]
    assert len(pmr.importance(result).data_vars) >= 3


def test_a_saved_result_of_format_1_opens_whole():
    result = az.from_netcdf(FORMAT_1.parent / "result-1.nc")
    assert_right(result, 0.99 * stats.norm.sf(5) + 0.01 * stats.norm.sf(3))
    assert pmr.diagnose(result) == [] and len(pmr.summary(result)) == 3
    assert pmr.exceedance(result).sizes["threshold"] > 5 and result.posterior["load"].shape == (2, 100)
    assert pmr.importance(result)["failed_given_failure"].item() > 0.9
