"""A resumed checkpoint puts its saved particles to the simulator itself, and not to the store."""

import errno
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pymc as pm
import pytest
from helpers import assert_same, quietly

import pymc_rare as pmr

CASES = {
    "surrogate": {"max_calls": 20},
    "sampling": {"method": "mc", "max_calls": 40},
    "discrete": {"method": "mc", "max_calls": 40},
    "likelihood": {"method": "surrogate", "max_calls": 12, "draws": 200},
}


def run(folder, case, shift=0.0, calls=None, **options):
    def simulator(x):
        if calls is not None:
            calls.extend(x)
        return x + shift

    box = pmr.blackbox(simulator, batched=True, store=folder / "calls.db")
    with pm.Model():
        x = pm.Poisson("x", 2) if case == "discrete" else pm.Normal("x")
        if case == "likelihood":
            pm.Normal("reading", box(x), 1, observed=1.0)
        event = (x if case == "likelihood" else box(x)) > 2.5
        return quietly(event, checkpoint=folder / "run.npz", **CASES[case] | options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("case", CASES)
def test_a_changed_simulator_is_refused_and_the_same_one_costs_two_calls(case, tmp_path):
    first = run(tmp_path, case)
    saved, calls = contents(tmp_path), []
    with pytest.raises(ValueError, match="now gives other values.*new store"):
        run(tmp_path, case, shift=1.0)
    assert contents(tmp_path) == saved
    assert_same(run(tmp_path, case, calls=calls), first)
    assert 1 <= len(calls) <= 2


def test_a_checkpoint_of_another_call_is_refused_for_free(tmp_path):
    run(tmp_path, "likelihood")
    (tmp_path / "calls.db").unlink()
    calls = []
    with pytest.raises(ValueError, match="random_seed"):
        run(tmp_path, "likelihood", calls=calls, random_seed=2)
    assert not calls


def test_a_changed_simulator_leaves_no_answer_in_a_new_store(tmp_path):
    run(tmp_path, "sampling")
    (tmp_path / "calls.db").unlink()
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match="now gives other values"):
        run(tmp_path, "sampling", shift=1.0, executor=pool)
    assert pmr.CallStore(tmp_path / "calls.db").to_dataframe().empty


def test_a_call_that_timed_out_on_a_busy_machine_does_not_cost_the_checkpoint(tmp_path):
    def call(delay):
        box = pmr.blackbox(
            lambda x: time.sleep(delay * (x > 0.5)) or 3 - x,
            store=tmp_path / "calls.db",
            timeout=0.3,
            on_error="failed",
        )
        with pm.Model():
            return quietly(box(pm.Normal("x")), method="mc", chains=1, max_calls=6, checkpoint=tmp_path / "run.npz")

    first = call(delay=60)
    assert len(pmr.failed_calls(first))
    assert_same(call(delay=0), first)


@pytest.mark.parametrize("draw", [pm.Normal, partial(pm.Poisson, mu=40)])
def test_a_run_that_stopped_in_its_first_stage_checks_its_store(draw, tmp_path):
    def call(factor, most=np.inf):
        seen = []

        def simulator(x):
            seen.append(x)
            if len(seen) > most:
                raise OSError(errno.ENOSPC, "No space left on device")
            return factor * x

        with pm.Model():
            event = pmr.blackbox(simulator, store=tmp_path / "calls.db")(draw("x")) > 2
            return quietly(event, method="mc", max_calls=100, checkpoint=tmp_path / "run.npz")

    with pytest.raises(OSError):
        call(1, most=5)
    with pytest.raises(ValueError, match="now gives other values"):
        call(2)
    assert pmr.estimate(call(1)).calls > 5


def test_a_change_is_seen_in_an_output_that_does_not_set_the_margin(tmp_path):
    def call(factor, seconds):
        box = pmr.blackbox(
            lambda x: {"head": x, "speed": factor * x, "seconds": seconds + 0 * x},
            outputs={"head": (), "speed": (), "seconds": ()},
            batched=True,
        )
        with pm.Model():
            out = box(pm.Normal("x"))
            return quietly((out["head"] > 2) | (out["speed"] > 9), method="mc", max_calls=100, checkpoint=path)

    path = tmp_path / "run.npz"
    assert_same(call(1, seconds=3), call(1, seconds=4))
    with pytest.raises(ValueError, match="now gives other values"):
        call(1.3, seconds=3)


def test_a_change_is_seen_where_most_calls_fail(tmp_path):
    def call(factor):
        box = pmr.blackbox(lambda x: np.where(x > -1.5, np.nan, factor * x), batched=True, on_error="failed")
        with pm.Model():
            return quietly(box(pm.Normal("x")) > 4, method="mc", max_calls=100, checkpoint=tmp_path / "run.npz")

    call(1)
    with pytest.raises(ValueError, match="now gives other values"):
        call(2)


def test_a_change_is_seen_from_a_state_of_a_switch_that_fails_anyway(tmp_path):
    def call(shift, batches=np.inf):
        seen = []

        def simulator(x):
            seen.append(x)
            if len(seen) > batches:
                raise KeyboardInterrupt
            return x + shift

        with pm.Model():
            box = pmr.blackbox(simulator, batched=True, store=tmp_path / "calls.db")
            event = (box(pm.Normal("x")) > 4.5) | (pm.Bernoulli("fault", 1e-6) > 0)
            return quietly(event, max_calls=10_000, checkpoint=tmp_path / "run.npz")

    call(0.0, batches=2)
    with pytest.raises(ValueError, match="now gives other values"):
        call(0.5)
