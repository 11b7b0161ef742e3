"""``max_calls`` bounds real calls wherever they are, and ``calls`` counts them."""

import time

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import assert_right, quietly, sample
from scipy import stats

import pymc_rare as pmr
from pymc_rare.runtime.progress import ProgressBar

sf = stats.norm.sf


class Counter:
    calls = 0

    def __call__(self, x):
        self.calls += len(x)
        return x.reshape(len(x), -1).sum(axis=1)


def in_a_deterministic(box, x):
    pm.Deterministic("other case", box(2 * x))
    return box(x) > 2


def only_reported(box, x):
    pm.Deterministic("other case", box(2 * x))
    return x.sum() > 2


def in_a_loop(box, x):
    return pytensor.scan(lambda own: box(own), sequences=x, return_updates=False).sum() > 2


MODELS = {
    "two uses": (lambda box, x: box(x[:1]) + box(x[1:]) > 2, 2),
    "written twice": (lambda box, x: (box(2 * x) > 4) | (box(2 * x) > 5), 1),
    "in a loop": (in_a_loop, 2),
    "in a deterministic": (in_a_deterministic, 1.25),
    "only reported": (only_reported, 1.25),
}


@pytest.mark.parametrize("method", ["mc", "subset"])
@pytest.mark.parametrize("name", MODELS)
def test_the_cap_and_the_count_cover_every_use(name, method):
    (event, cost), counter = MODELS[name], Counter()
    with pm.Model():
        result = quietly(
            event(pmr.blackbox(counter, batched=True), pm.Normal("x", shape=2)),
            method=method,
            draws=500,
            max_calls=6000,
        )
    assert_right(result, sf(2**0.5), rel=0.35)
    assert pmr.estimate(result).calls == pmr.summary(result)["calls"][:2].sum() <= 6000
    assert counter.calls <= pmr.estimate(result).calls and (
        counter.calls == pmr.estimate(result).calls or name == "only reported"
    )
    if method == "mc":
        assert float(result["reliability"]["lineages"]) / pmr.estimate(result).probability > 0.95 * 6000 / cost
    if "other case" in (draws := result["posterior"]):
        np.testing.assert_allclose(draws["other case"], 2 * draws["x"].sum("x_dim_0"))


def test_reported_variables_repeat_draws_or_are_nan_when_calls_are_few():
    with pm.Model():
        x, box = pm.Normal("x"), pmr.blackbox(counter := Counter(), batched=True)
        pm.Deterministic("other case", box(2 * x))
        draws = quietly(box(x) > -9, method="mc", draws=100, max_calls=50)["posterior"]["other case"]
        assert draws.shape == (2, 100) and len(np.unique(draws)) == 10 and counter.calls == 50
        result = quietly(box(x) > -9, method="mc", max_calls=2)
        assert np.isnan(result["posterior"]["other case"]).all() and "No calls were left" in pmr.diagnose(result)[-1]
        with pytest.raises(ValueError, match="takes 2 calls"):
            quietly(box(x) > box(-x), method="mc", max_calls=3)


def test_a_likelihoods_calls_count_and_cannot_pass_the_cap():
    with pm.Model():
        x, box = pm.Normal("x"), pmr.blackbox(counter := Counter(), batched=True)
        pm.Normal("reading", box(x), 1, observed=0.0)
        result = quietly(x > 1.5, method="subset", draws=500)
        assert_right(result, sf(1.5 * 2**0.5), rel=0.35)
        assert pmr.estimate(result).calls == counter.calls
        counter.calls, result = 0, None
        result = quietly(x > 1.5, method="subset", max_calls=1200)
    assert pmr.estimate(result).calls == counter.calls <= 1200 and not pmr.estimate(result).converged
    assert "use method='surrogate'" in pmr.diagnose(result)[-1]


@pytest.mark.parametrize("batched", [False, True])
def test_named_outputs_and_their_gradients(batched):
    def solve(a, x):
        return {"sag": a * x.sum(axis=-1), "field": x**2, "log": "ignored"}

    def slopes(a, x):
        return {"sag": (x.sum(axis=-1), np.multiply.outer(a, [1, 1])), "field": (None, 2 * x[..., None] * np.eye(2))}

    a, x = pt.dscalar(), pt.tensor(shape=(2,))
    out = pmr.blackbox(solve, batched, outputs={"sag": (), "field": 2}, gradient=slopes)(a, x)
    total = out["sag"] + out["field"] @ np.array([1.0, 10.0])
    found = pytensor.function([a, x], [total, *pt.grad(total, [a, x])], mode="FAST_COMPILE")(2.0, [3.0, 4.0])
    assert np.hstack(found).tolist() == [183, 7, 8, 82]


def test_a_gradient_spares_the_differences():
    with pm.Model():
        x, options = pm.Normal("x", shape=60), {"batched": True, "gradient": lambda x: np.ones(x.shape)}
        plain, fast = (
            sample(pmr.blackbox(Counter(), **own)(x) > 30, method="form") for own in ({"batched": True}, options)
        )
    assert pmr.estimate(fast).probability == pytest.approx(sf(30 / 60**0.5), rel=1e-3)
    assert pmr.estimate(fast).calls < pmr.estimate(plain).calls - 60


def test_the_bar_moves_with_each_slow_call_and_shows_the_time_left(monkeypatch):
    shown, update = [], ProgressBar.update

    def watched(bar, *args, **kwargs):
        update(bar, *args, **kwargs)
        shown.append((bar._display.tasks[0].completed, bar._display.tasks[0].fields["left"]))

    monkeypatch.setattr(ProgressBar, "update", watched)
    with pm.Model():
        quietly(
            pmr.blackbox(lambda x: time.sleep(0.2) or x)(pm.Normal("x")),
            method="mc",
            chains=1,
            max_calls=5,
            progressbar=True,
        )
    assert [calls for calls, _ in shown[:5]] == [1, 2, 3, 4, 5] and shown[0][1] > shown[4][1] == "0:00:00"
