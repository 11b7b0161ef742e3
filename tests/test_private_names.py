"""A release of PyMC may drop any private name. That must break neither the import nor an answer."""

import ast
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from helpers import transported
from scipy import stats

import pymc_rare as pmr
from pymc_rare import compat
from pymc_rare.model.lowering.variables import changes_law


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_private_name_of_another_package_is_imported():
    names = {name for path in Path(pmr.__path__[0]).rglob("*.py") for name in imported_names(path)}
    assert "pymc" in names
    assert [name for name in names if "._" in name and not name.startswith("pymc_rare.")] == []


def test_the_users_transforms_are_told_from_pymcs_own():
    transforms = pm.distributions.transforms
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        pm.Uniform("share", 0, scale)
        pm.Uniform("cut", 0, 1, default_transform=transforms.Interval(0, 0.5))
        pm.Normal("positive", default_transform=transforms.log, initval=1)
        assert {rv.name for rv in model.free_RVs if changes_law(model, rv)} == {"cut", "positive"}
    assert len(model.values_to_rvs) == 4


def test_a_users_cdf_without_pymcs_private_function(monkeypatch):
    monkeypatch.setattr(compat, "import_module", lambda name: SimpleNamespace())
    u = np.array([[-3.0], [0.0], [4.0]])
    truth = stats.gumbel_r.ppf(stats.norm.cdf(u[:, 0]))

    def quantiles(**functions):
        with pm.Model():
            return transported(pm.CustomDist("x", logcdf=lambda x: -pt.exp(-x), **functions), u)

    np.testing.assert_allclose(np.ravel(quantiles(logp=lambda x: -x - pt.exp(-x))), truth, rtol=1e-3)
    with suppress(*() if compat.PYMC6 else [NotImplementedError]):  # With only a CDF, PyMC 5 may refuse.
        np.testing.assert_allclose(np.ravel(quantiles()), truth, rtol=1e-3)
