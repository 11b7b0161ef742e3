import threading
import time
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import costly_problems
import numpy as np
import pymc as pm
import pytensor
import pytest
from helpers import as_fit, assert_right, assert_same, quietly, sample, studies
from matplotlib.figure import Figure
from pytensor import ifelse
from scipy import stats

import pymc_rare as pmr
from pymc_rare.simulators.function import UserFunction

sf = stats.norm.sf
PROBLEMS = costly_problems.STANDARD | costly_problems.OTHERS


@pytest.fixture(autouse=True)
def less_free_sampling(monkeypatch):
    monkeypatch.setattr("pymc_rare.methods.surrogate.study.FREE_CALLS", (15_000, 15_000))


class Curved:
    """Fails with the probability sf(3), and notes its calls."""

    def __init__(self, stop_at=0):
        self.calls, self.stop_at = [], stop_at

    def __call__(self, x):
        if len(self.calls) + 1 == self.stop_at:
            raise KeyboardInterrupt
        self.calls.append(tuple(x))
        return np.tanh((3 - x.sum() / 2**0.5) / 3) * (2 + np.sin(x[0]))


def run(function, limit=0.0, box=None, **options):
    with pm.Model():
        margin = pm.Deterministic("margin", pmr.blackbox(function, **box or {})(pm.Normal("x", shape=2)))
        return quietly(margin < limit, **options)


@pytest.mark.parametrize("name", ["four-branch", "truss", "two solvers", *studies("pumps", "fleet", "calibrated")])
def test_few_calls(name):
    model, event = (problem := PROBLEMS[name]).model()
    result = sample(event, model=model, max_calls=problem.calls)
    assert_right(result, problem.probability, cov=0.12)
    assert pmr.estimate(result).calls <= problem.calls


def test_the_result_says_what_it_rests_on(tmp_path):
    result = run(solver := Curved(), max_calls=36, progressbar=True)
    result.to_netcdf(tmp_path / "result.nc")
    found = pmr.estimate(result := az.from_netcdf(tmp_path / "result.nc"))
    assert_right(result, sf(3))
    assert found.calls == len(solver.calls) == len(set(solver.calls)) <= 36 and "assumes smooth" in str(found)
    draws, history = result["posterior"], result["surrogate"]
    assert (draws["margin"] < 0).all() and draws["x"].sum("x_dim_0").mean() == pytest.approx(3.283 * 2**0.5, abs=0.05)
    assert history["probability"][-1] == pytest.approx(found.probability) and history["real_failures"] > 3
    ax = pmr.plot_learning(result, Figure().add_subplot()).axes[0]
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), history["calls"])


def test_the_correction_removes_what_the_surrogate_cannot_follow():
    """One run's correction has a standard deviation of 0.2, so several runs are judged together."""
    settings = {"max_calls": 300, "method": "surrogate"}
    results = [run(lambda x: 3 - x[0] + 0.4 * np.sin(1e4 * x[1]), random_seed=seed, **settings) for seed in range(6)]
    found, truth = list(map(pmr.estimate, results)), sf(3 + 0.4 * np.sin(np.linspace(0, 2 * np.pi, 1000))).mean()
    assert all(x.surrogate == "corrected" and abs(np.log(x.probability / truth)) < 4 * x.cov for x in found)
    assert all(x.converged or x.cov > 0.3 for x in found)
    assert np.mean([result["surrogate"]["correction"] for result in results]) > 1.15
    assert np.mean([x.probability for x in found]) == pytest.approx(truth, rel=0.25)


def test_a_failure_region_that_ends_far_in_is_found():
    result = run(lambda x: abs(x[0] - 6.25) - 0.25, max_calls=100)  # A plane would be 4% too high.
    assert_right(result, sf(6) - sf(6.5))


@pytest.mark.parametrize("gain", [1.0, 2.5])
def test_a_fit_is_checked_against_the_surrogate_in_the_likelihood(gain):
    fit = as_fit({"x": np.random.default_rng(0).normal(1.6, 0.2**0.5, 1000)})
    with pm.Model():
        x = pm.Normal("x")
        pm.Normal("y", pmr.blackbox(lambda x: gain * x)(x), 0.5, observed=2.0)
        result = quietly(x > 3, posterior=fit, max_calls=16)
    assert any("do not follow" in note for note in pmr.diagnose(result)) == (gain != 1)


def test_a_hidden_jump_is_reported():
    model, event = costly_problems.HIDDEN_JUMP["hidden jump"].model()
    result = quietly(event, model=model, max_calls=120)
    assert any("contradicted" in x or "still unsure" in x for x in pmr.diagnose(result))


def test_auto_gives_way_to_sampling_and_the_method_by_name_refuses():
    result = run(lambda x: float(x[0] > 1) > 0, limit=0.5, max_calls=3000)
    assert_right(result, sf(-1))
    assert "gave way to sampling since" in result["reliability"].attrs["reason"] and not pmr.estimate(result).surrogate
    assert pmr.estimate(result).calls <= 3000
    with pytest.raises(ValueError, match="only yes or no"):
        run(lambda x: x[0] > 1, method="surrogate")
    with pytest.raises(ValueError, match="does not rest on a surrogate"):
        pmr.plot_learning(result)
    with pm.Model():
        x = pm.Normal("x", shape=2)
        looped = pytensor.scan(lambda own: pmr.blackbox(np.sin)(own), sequences=x, return_updates=False).sum()
        for event, cause in ((x[0] > 3, "has no pmr.blackbox"), (looped, "inside a loop")):
            with pytest.raises(ValueError, match=cause):
                quietly(event, method="surrogate")


def test_a_run_that_gave_way_takes_more_calls(tmp_path):
    options = {"limit": 0.5, "checkpoint": tmp_path / "run.npz"}
    old, new = (pmr.estimate(run(lambda x: bool(x[0] < 1), max_calls=calls, **options)) for calls in (600, 3000))
    assert new.cov < 0.7 * old.cov and 2000 < new.calls <= 3000 and abs(new.probability / sf(1) - 1) < 4 * new.cov


def test_a_loose_target_is_cheap():
    found = pmr.estimate(result := run(Curved(), target_cov=0.2))
    assert_right(result, sf(3), cov=0.2, rel=0.2)
    assert found.calls < 150


def test_stored_calls_serve_another_threshold_and_prior(tmp_path):
    def study(solver, spread, limit, calls):
        with pm.Model():
            box = pmr.blackbox(solver, store=tmp_path / "calls.db")
            return quietly(box(pm.Normal("x", 0, spread, shape=2)) > limit, max_calls=calls)

    study(lambda x: np.exp(x.sum() / 4), 1.0, np.exp(1), 24)
    result = study(lambda x: np.exp(x.sum() / 4), 1.1, np.exp(1.3), 4)
    assert_right(result, sf(5.2 / 1.1 / 2**0.5))
    assert pmr.estimate(result).calls == 4 and result["surrogate"]["stored_calls"] == 24


def test_an_interrupted_run_resumes_and_takes_more_calls(tmp_path):
    expected, path = run(Curved(), max_calls=20), tmp_path / "run.npz"
    stopped = pmr.estimate(run(Curved(stop_at=18), max_calls=20, checkpoint=path))
    assert not stopped.converged and stopped.interval[0] < sf(3) < stopped.interval[1] < 0.1
    assert_same(run(Curved(), max_calls=20, checkpoint=path), expected)
    more = pmr.estimate(run(solver := Curved(), max_calls=36, checkpoint=path))
    assert more.cov < pmr.estimate(expected).cov and more.calls == 20 + len(solver.calls) - 2 <= 36


def test_batches_fill_the_executor(tmp_path):
    def margin(x):
        (own := tmp_path / str(threading.get_ident())).touch()
        time.sleep(0.1)
        (tmp_path / "seen" / f"{time.monotonic()} {len(list(tmp_path.iterdir())) - 1}").touch()
        own.unlink()
        return np.tanh(3 - x[0])

    (tmp_path / "seen").mkdir()
    with ThreadPoolExecutor(6) as pool:
        run(margin, max_calls=24, executor=pool)
    running = np.array(sorted(tuple(map(float, x.name.split())) for x in (tmp_path / "seen").iterdir()))[:, 1]
    assert running[12:].max() == 6


@pytest.mark.parametrize(("rule", "truth"), [("failed", sf(3) + sf(2.8)), ("safe", sf(3))])
def test_a_region_without_answers_is_learned(rule, truth):
    with pm.Model():
        box = pmr.blackbox(lambda x: np.nan if x < -2.8 else 3 - x, on_error=rule)
        assert_right(quietly(box(pm.Normal("x")), max_calls=32), truth)


def test_an_exception_surfaces_where_it_matters():
    def margin(x, breaks):
        return 3 - x[0] + 0 * (1 // int(not breaks(x)))

    with pytest.raises(ZeroDivisionError):
        run(lambda x: margin(x, lambda x: x[0] > 2.7), max_calls=60)
    with pytest.raises(ZeroDivisionError):
        run(lambda x: margin(x, lambda x: True), max_calls=60)


def test_a_box_that_reads_its_own_output():
    with pm.Model():
        step = pmr.blackbox(lambda x: 1.2 * x + 0.1)
        assert_right(sample(step(step(pm.Normal("x"))) > 4.54, max_calls=32), sf(3))


def test_an_infinite_margin_keeps_its_sign():
    result = run(lambda x: -np.inf if x[0] > 3 else 4 - x[0], max_calls=32)
    assert abs(np.log(pmr.estimate(result).probability / sf(3))) < 0.5


def test_a_box_under_an_ifelse_with_many_outputs():
    with pm.Model():
        x, field = pm.Normal("x"), pmr.blackbox(lambda x: x * np.linspace(0, 1, 12), shape=12)
        assert_right(quietly(ifelse(pm.Normal("y") > 0, field(x).max(), 0 * x) > 3, max_calls=20), sf(3) / 2)


@pytest.mark.parametrize(("value", "truth"), [(np.nan, sf(3)), (np.inf, 1 - sf(-3) * sf(-1.5))])
def test_one_output_that_is_not_finite_leaves_the_other_alone(value, truth):
    with pm.Model():
        y = pmr.blackbox(lambda x: [x[0], value if x[1] > 1.5 else 1.0], shape=2)(pm.Normal("x", shape=2))
        found = pmr.estimate(quietly(y[0] > 3 if np.isnan(value) else (y[0] > 3) | (y[1] > 100), max_calls=32))
    assert found.interval[0] < truth * 1.01 and truth / 1.01 < found.interval[1] < 3 * truth


def test_one_row_that_raises_far_out_spares_its_batch():
    function = UserFunction(lambda x: x + 0 * (1 // int(x.min() > -4)), True, ())
    np.testing.assert_array_equal(function([np.array([1.0, -5, 2, 3])], lenient=True)[:, 0], [1, np.nan, 2, 3])


def test_failures_in_a_large_store_are_not_overlooked(tmp_path):
    def margin(x):
        return 3 - x[..., 0] - 10 * (np.hypot(x[..., 0] + 1, x[..., 1] - 1.5) < 0.2)

    x = np.random.default_rng(0).normal(size=(3000, 2))
    pmr.CallStore(path := tmp_path / "calls.db").add({"x": x}, margin(x))
    assert pmr.estimate(run(margin, box={"store": path}, max_calls=4)).interval[1] > sf(3) + 0.02 * np.exp(-1.625)


@pytest.mark.parametrize("has_store", [False, True])
def test_a_simulator_that_goes_down_in_the_last_calls_is_reported(has_store, tmp_path):
    def margin(x):
        calls.append(x)
        return 3 - x[0] + 0 * (1 // (len(calls) <= 20))

    calls = []
    with pytest.raises(ZeroDivisionError):
        run(margin, box={"store": tmp_path / "calls.db" if has_store else None}, max_calls=25)
    calls.clear()
    assert any("raised an error" in note for note in pmr.diagnose(run(margin, max_calls=24)))


def beside_a_small_mode():
    """The data fix an angle but for its sign. The unlikely sign, with 0.25% of the posterior, gives most failures."""
    angle = pm.Normal("angle", 1.5, 1)
    pm.Normal("reading", angle**2, 0.1, observed=4.0)
    stress = pmr.blackbox(lambda load, angle: load + max(-angle, 0))(pm.Normal("load"), angle)
    x = np.linspace(-3, 3, 60_001)
    weight = stats.norm.pdf(x, 1.5) * stats.norm.pdf(4, x**2, 0.1)
    return stress > 4.5, np.average(sf(4.5 - np.maximum(-x, 0)), weights=weight)


@pytest.mark.parametrize("seed", [1, *studies(2, 3, 4)])
def test_a_small_mode_of_the_posterior_is_called(seed):
    with pm.Model():
        event, truth = beside_a_small_mode()
        assert_right(sample(event, max_calls=60, random_seed=seed), truth, rel=0.15)


def test_a_small_mode_that_was_never_called_is_reported(monkeypatch):
    monkeypatch.setattr("pymc_rare.surrogates.learning.find_regions", lambda *_: None)
    with pm.Model():
        result = quietly(beside_a_small_mode()[0], max_calls=20)
    assert any("no real call was made there" in finding for finding in pmr.diagnose(result))
