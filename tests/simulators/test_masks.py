"""A masked value is a failed call, whatever number lies under the mask."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_right, quietly
from scipy import stats

import pymc_rare as pmr

FILL = -9999


def masked(x, dtype=float):
    """Mask the values over 2, as a netCDF file would."""
    return np.ma.masked_array(np.where(x > 2, FILL, x).astype(dtype), x > 2)


def value_or_masked(x):
    return np.ma.masked if x > 2 else x


class Variable:
    """Like a variable of an open netCDF file, it shows its mask only once it is read."""

    def __init__(self, x):
        self.x = x

    def __array__(self, dtype=None, copy=None):
        return masked(self.x)


FORMS = {
    "batched": (masked, {"batched": True}),
    "one at a time": (masked, {}),
    "in a child process": (value_or_masked, {"timeout": 60}),
    "integers": (lambda x: masked(x, int), {"batched": True}),
    "the constant": (value_or_masked, {}),
    "the constant for a vector": (lambda x: np.ma.masked if x > 2 else [x, x], {"shape": 2}),
    "the constant for a dict": (lambda x: np.ma.masked if x > 2 else {"a": x, "b": x}, {"outputs": ["a", "b"]}),
    "a list with the constant": (lambda x: list(map(value_or_masked, x)), {"batched": True}),
    "a list of arrays": (lambda x: [masked(np.full(2, own)) for own in x], {"batched": True, "shape": 2}),
    "nested tuples": (lambda x: ((x, x), (x, value_or_masked(x))), {"shape": (2, 2)}),
    "one of two outputs": (lambda x: {"a": masked(x), "b": x}, {"batched": True, "outputs": ["a", "b"]}),
    "a file's variable": (Variable, {"batched": True}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_masked_value_is_counted_and_stored_as_a_failed_call(form, tmp_path):
    function, options = FORMS[form]
    store = pmr.CallStore(tmp_path / "calls.db")
    with pm.Model():
        out = pmr.blackbox(function, on_error="failed", store=store, **options)(pm.Normal("x", 1.5))
        event = (out["a"] if isinstance(out, dict) else out).sum() > 100
        result = quietly(event, method="mc", draws=30, chains=1, max_calls=30)
    calls = store.to_dataframe()
    is_masked = calls.iloc[:, 0] > 2
    assert 0 < is_masked.sum() == len(pmr.failed_calls(result)) < 30
    assert calls["status"].tolist() == np.where(is_masked, "nan", "ok").tolist()
    assert pmr.estimate(result).probability == pytest.approx(is_masked.mean())


def test_the_default_method_counts_the_masked_tail():
    with pm.Model():
        event = pmr.blackbox(masked, batched=True, on_error="failed")(pm.Normal("x", -1)) > 1.9
        assert_right(quietly(event, target_cov=0.025), stats.norm.sf(2.9))


def test_without_on_error_a_masked_value_ends_the_run():
    with pm.Model(), pytest.raises(ValueError, match="NaN"):
        quietly(pmr.blackbox(masked, batched=True)(pm.Normal("x")) > 1.9, method="mc")


def test_booleans_beside_a_mask_stay_booleans():
    box = pmr.blackbox(lambda x: np.ma.masked_array(x > 0, x > 2), batched=True)
    rows = box.op.function([np.array([-1.0, 1.0, 3.0])])
    np.testing.assert_array_equal(rows, [[0, True], [1, True], [np.nan, True]])


def test_a_masked_derivative_is_nan():
    x = pt.dscalar()
    slope = pt.grad(pmr.blackbox(lambda x: x**2 / 2, gradient=masked)(x), x)
    np.testing.assert_array_equal([slope.eval({x: at}, mode="FAST_COMPILE") for at in (1.0, 3.0)], [1, np.nan])


@pytest.mark.parametrize("outputs", [None, ["a"]])
def test_a_program_whose_result_is_masked_fails_and_keeps_its_folder(outputs, tmp_path):
    def read(folder):
        value = masked(np.loadtxt(folder / "in.txt"), int)
        return {"a": value} if outputs else value

    box = pmr.external(["true"], {"in.txt": "$x"}, read, outputs=outputs, folder=tmp_path, on_error="failed")
    with pm.Model():
        out = box(x=pm.Normal("x", 2))
        result = quietly((out["a"] if outputs else out) > 100, method="mc", draws=6, chains=1, max_calls=6)
    kept = sorted(float(path.read_text()) for path in tmp_path.glob("*/in.txt"))
    assert kept == sorted(pmr.failed_calls(result)["x"]) and min(kept) > 2


def test_masked_runs_of_the_users_own(tmp_path):
    store, x = pmr.CallStore(tmp_path / "calls.db"), np.array([1.0, 3.0])
    store.add(x, masked(x))
    store.add(x + 10, [1, np.ma.masked])
    assert store.to_dataframe()["status"].tolist() == ["ok", "nan", "ok", "nan"]
    with pytest.raises(ValueError, match="Row 1 of inputs is masked"):
        store.add(masked(x), x)
    assert len(store.to_dataframe()) == 4
