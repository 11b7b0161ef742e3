import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
import pytest
from distributed import Client, LocalCluster
from helpers import assert_same, quietly

import pymc_rare as pmr
from pymc_rare.runtime import workers


def slow_run(log, dies=None, **kwargs):
    """Run a closure that takes a millisecond a row, and notes which processes called it."""

    def margin(x):
        (log / str(os.getpid())).touch()
        if dies and os.getpid() != parent and not dies.exists():
            dies.touch()
            os._exit(1)
        time.sleep(0.001 * len(x))
        return 2.5 - x.sum(axis=1) / np.sqrt(3)

    parent = os.getpid()
    log.mkdir()
    with pm.Model():
        event = pmr.blackbox(margin, batched=True)(pm.Normal("x", shape=3))
        result = quietly(event, method="subset", draws=600, chains=1, **kwargs)
    return result, {int(file.name) for file in log.iterdir()} - {parent}


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    result, others = slow_run(tmp_path_factory.mktemp("serial") / "log", cores=None)
    assert not others
    return result


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_slow_black_box_is_spread_over_cores_within_one_chain(serial, tmp_path, monkeypatch, start):
    monkeypatch.setattr(workers, "start_method", lambda: start)
    monkeypatch.setattr(workers.Workers, "startup", 0.1)
    before = set(multiprocessing.active_children())
    result, others = slow_run(tmp_path / "log", cores=2)
    assert_same(result, serial)
    assert others and set(multiprocessing.active_children()) <= before


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_any_executor_gives_the_same_result_and_stays_open(serial, tmp_path, kind):
    with kind(2) as executor:
        result, others = slow_run(tmp_path / "log", executor=executor)
        assert executor.submit(abs, -1).result() == 1
    assert_same(result, serial)
    assert bool(others) == (kind is ProcessPoolExecutor)


def test_dask_gives_the_same_result_although_a_worker_dies(serial, client, tmp_path):
    result, others = slow_run(tmp_path / "log", dies=tmp_path / "died", executor=client)
    assert_same(result, serial)
    assert (tmp_path / "died").exists() and len(others) >= 2


@pytest.mark.parametrize("method", ["auto", "subset", "apim", "cross_entropy"])
def test_chains_on_workers_give_the_same_result(method, client, monkeypatch):
    model, event = problems.STRUCTURAL["RP14"].model()
    sent, run = [], workers.Workers.run
    monkeypatch.setattr(workers.Workers, "startup", 0.0)
    monkeypatch.setattr(workers.Workers, "run", lambda *a: sent.append(1) or run(*a))
    alone = quietly(event, model=model, method=method)
    for where in ({"cores": 2}, {"executor": client}):
        sent.clear()
        assert_same(quietly(event, model=model, method=method, **where), alone)
        assert sent


def test_a_quick_job_starts_no_process(monkeypatch):
    started = []
    monkeypatch.setattr(workers.Workers, "_start", started.append)
    with pm.Model():
        assert pmr.estimate(quietly(pm.Normal("x") > 3, cores=2)).converged and not started


def test_errors_from_workers_and_models_that_cannot_be_sent(monkeypatch):
    monkeypatch.setattr(workers.Workers, "startup", 0.0)
    lock = threading.Lock()
    with pm.Model():
        x = pm.Normal("x")
        with pytest.raises(TypeError, match="cannot be sent to other processes"):
            quietly(pmr.blackbox(lambda x: time.sleep(1e-3) or lock.locked() + 3 - x)(x), cores=2)
        with pytest.raises(ZeroDivisionError, match="raised this on the input"):
            quietly(pmr.blackbox(lambda x: time.sleep(1e-4) or 3 - x / 1 * (1 // int(x < 2.8)))(x), cores=2)


def test_threads_do_not_share_a_compiled_function(monkeypatch):
    class Unshareable:
        def __init__(self):
            self.threads = set()

        def __call__(self, x):
            self.threads.add(threading.get_ident())
            assert len(self.threads) == 1
            return time.sleep(0.02) or 1 - x

        def __reduce__(self):
            return type(self), ()

    with pm.Model(), ThreadPoolExecutor(4) as pool:
        x = pm.Normal("x", shape=(2, 2))
        margin = pmr.blackbox(Unshareable(), batched=True)(pm.math.logsumexp(pt.linalg.eigh(x @ x.T)[0]) - 8)
        options = {"method": "subset", "draws": 100, "chains": 4}
        assert_same(quietly(margin, executor=pool, **options), quietly(margin, **options))


def test_an_executor_gets_the_first_rows_at_once():
    with pm.Model(), ThreadPoolExecutor(4) as pool:
        box = pmr.blackbox(lambda x: time.sleep(0.5) or -x)(pm.Normal("x"))
        start = time.perf_counter()
        quietly(box, method="mc", draws=4, chains=1, max_calls=4, executor=pool)
        assert time.perf_counter() - start < 0.95


FORK_AFTER_HIGHS = """
import multiprocessing
import numpy as np
from pymc_rare.networks import highs

def solve():
    rng, ones = np.random.default_rng(0), np.ones(40)
    solver = highs.make_model(rng.random((8, 40)), rng.random(40), (0 * ones, ones), (np.zeros(8), np.full(8, 5.0)))
    solver.changeColsIntegrality(40, np.arange(40, dtype=np.int32), np.ones(40, np.uint8))
    solver.setOptionValue("threads", 2)
    return highs.solve(solver)

first = solve()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(solve).get(30) == first == solve()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks by default.")
def test_highs_with_threads_survives_a_fork():
    assert subprocess.run([sys.executable, "-c", FORK_AFTER_HIGHS], timeout=120).returncode == 0
