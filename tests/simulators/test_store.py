import multiprocessing
import sqlite3
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import assert_same, quietly
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_rare as pmr

FIXTURES = Path(__file__).parents[1] / "fixtures"


class Solver:
    def __init__(self):
        self.calls = []

    def __call__(self, load, x):
        self.calls.append((float(load), *x))
        return 1 - load - x.sum()


def run(function, path, size=2, calls=20, **options):
    with pm.Model():
        margin = pmr.blackbox(function, store=path, **options)(pm.Normal("load"), pm.Normal("x", shape=size))
        return quietly(margin, method="mc", draws=calls // 2, max_calls=None if calls % 2 else calls)


def test_every_call_is_stored_exactly_and_never_made_again(tmp_path):
    first = run(solver := Solver(), tmp_path / "calls.db", calls=21)
    table = pmr.CallStore(tmp_path / "calls.db").to_dataframe()
    assert list(table) == ["load", "x[0]", "x[1]", "output", "status", "message", "seconds", "finished"]
    np.testing.assert_array_equal(table[["load", "x[0]", "x[1]"]], solver.calls)
    np.testing.assert_allclose(table["output"], 1 - np.sum(solver.calls, axis=1))
    again = run(solver := Solver(), tmp_path / "calls.db", calls=21)
    assert not solver.calls and (pmr.estimate(first).calls, pmr.estimate(again).calls) == (20, 0)
    assert pmr.estimate(again).probability == pmr.estimate(first).probability


KILLED = """
import os, signal, sys, pymc as pm, pymc_rare as pmr
calls = []
def margin(x):
    calls.append(x)
    if len(calls) == 14:
        os.kill(os.getpid(), signal.SIGKILL)
    return 1 - x
with pm.Model():
    pm.sample_rare(pmr.blackbox(margin, store=sys.argv[1])(pm.Normal("x")), method="mc", progressbar=False)
"""


def test_a_kill_loses_only_the_call_in_flight(tmp_path):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path / "calls.db"]).returncode == -9
    assert len(pmr.CallStore(tmp_path / "calls.db").to_dataframe()) == 13


def add_rows(path, start):
    for x in range(start, start + 15):
        pmr.CallStore(path).add({"x": [x]}, [2.0 * x])


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_several_processes_write_at_once(tmp_path):
    with ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as pool:
        list(pool.map(add_rows, [tmp_path / "calls.db"] * 3, [0, 10, 20]))
    table = pmr.CallStore(tmp_path / "calls.db").to_dataframe().sort_values("x")
    np.testing.assert_array_equal(table[["x", "output"]], np.outer(np.arange(35), [1, 2]))


def test_a_file_that_is_not_this_functions_store_is_refused_and_kept(tmp_path):
    run(Solver(), path := tmp_path / "calls.db")
    saved, solver = path.read_bytes(), Solver()
    for change in ({"size": 3}, {"size": (2, 1)}, {"shape": 1}):
        with pytest.raises(ValueError, match=r"another function's calls: load of shape \(\), x of shape \(2,\)"):
            run(solver, path, **change)
    assert path.read_bytes() == saved

    def changed(statement):
        path.write_bytes(saved)
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(statement)
        return path.read_bytes()

    files = {
        "newer release": changed("PRAGMA user_version = 2"),
        "is not a store": changed("PRAGMA application_id = 0"),
        "damaged: a call": changed("UPDATE calls SET outputs = x'00'"),
        "damaged or not": b"load,x\n" * 100,
        "damaged": saved[: len(saved) // 2],
    }
    for reason, content in files.items():
        path.write_bytes(content)
        for use in (lambda: run(solver, path), pmr.CallStore(path).to_dataframe):
            with pytest.raises(ValueError, match=reason):
                use()
        assert path.read_bytes() == content and not solver.calls


def test_two_functions_cannot_share_a_store(tmp_path):
    with pm.Model(), pytest.raises(ValueError, match="share the store"):
        a, b = (pmr.blackbox(f, store=tmp_path / "calls.db")(pm.Normal(f.__name__)) for f in (np.sin, np.cos))
        quietly(a > b)


def test_a_users_own_runs_are_matched_by_name(tmp_path):
    store, calls = pmr.CallStore(tmp_path / "calls.db"), []
    store.add(pd.DataFrame({"b": [2.0, 0.0], "a": [1.0, 0.0]}), pd.DataFrame({"low": [-1, np.nan], "high": [3, 0]}))
    box = pmr.blackbox(
        lambda a, b: calls.append(a) or {"high": a + b, "low": a - b}, outputs=["high", "low"], store=store
    )
    assert [box(1.0, 2.0)[name].eval(mode="FAST_COMPILE") for name in ("high", "low")] == [3, -1] and not calls
    assert box(2.0, 1.0)["low"].eval(mode="FAST_COMPILE") == 1
    assert store.to_dataframe()[["a", "low", "status"]].values[-1].tolist() == [2.0, 1.0, "ok"]
    assert store.forget_failed() == 1 and len(store.to_dataframe()) == 2
    for inputs, outputs, message in (
        ({"a": [1]}, [1, 2], "rows"),
        ({"a": ["1,5"]}, [1], "numbers"),
        ([np.nan], [1], "gap"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            store.add(inputs, outputs)


def test_a_failed_call_is_made_again_only_without_on_error(tmp_path):
    def broken(load, x):
        raise OSError("no licence")

    first = run(broken, path := tmp_path / "calls.db", calls=21, on_error="failed")
    again = run(solver := Solver(), path, calls=21, on_error="failed")
    assert not solver.calls and len(pmr.failed_calls(again)) == len(pmr.failed_calls(first)) == 20
    assert_same(run(solver, path, calls=21), run(Solver(), None, calls=21))
    assert (pmr.CallStore(path).to_dataframe()["status"] == "ok").all()


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5, unique=True))
def test_numbers_keep_all_their_digits(tmp_path_factory, numbers):
    store = pmr.CallStore(tmp_path_factory.mktemp("store") / "it's; a --file.db")
    store.add({"x'); DROP TABLE calls; --": numbers}, numbers[::-1])
    assert store.to_dataframe().values[:, :2].T.tolist() == [numbers, numbers[::-1]]


def test_a_store_of_format_1_opens():
    table = pmr.CallStore(FIXTURES / "store-1.db").to_dataframe()
    assert table[["x[0]", "x[1]", "output", "status"]].values[0].tolist() == [0.1, 0.2, 0.3, "ok"]
