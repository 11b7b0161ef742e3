"""Dask clusters that lose their workers, or whose workers do not see the client's files."""

import sys
import threading
import time
import warnings
from contextlib import contextmanager

import pymc as pm
import pytest
from distributed import Client, LocalCluster
from helpers import assert_same, quietly

import pymc_rare as pmr
from pymc_rare.runtime import driver, workers


@contextmanager
def cluster_of(count):
    """Yield a client whose workers are threads of this process."""
    settings = {"protocol": "tcp", "host": "127.0.0.1", "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=count, processes=False, **settings) as cluster, Client(cluster) as client:
        yield client


def run(box, **options):
    with pm.Model():
        return quietly(box(pm.Normal("x")), method="mc", draws=4, chains=1, max_calls=4, **options)


def solver(x):
    box = pmr.external(
        ["sh", "-c", "sleep 0.1; cat in.txt"],
        {"in.txt": "$x"},
        lambda folder: float((folder / "stdout.txt").read_text()),
        on_error="failed",
    )
    return box(x=x)


@pytest.mark.parametrize("box", [solver, pmr.blackbox(lambda x: time.sleep(0.1) or x, timeout=30, on_error="failed")])
def test_a_worker_with_a_private_tmp_gives_the_same_result(box, tmp_path, monkeypatch):
    expected = run(box)

    @contextmanager
    def on_another_machine():
        yield str(tmp_path / "lease")

    monkeypatch.setattr(driver, "leased", on_another_machine)
    with cluster_of(2) as client:
        assert_same(run(box, executor=client), expected)


def test_a_store_that_a_worker_cannot_see_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "calls.db"
    loaded = workers._loaded
    monkeypatch.setattr(workers, "_loaded", lambda payload: path.unlink(missing_ok=True) or loaded(payload))
    with cluster_of(1) as client, pytest.raises(FileNotFoundError, match="disk that all workers share"):
        run(pmr.blackbox(abs, store=path, on_error="safe"), executor=client)
    assert not path.exists()


def test_a_cluster_without_workers_is_warned_of_and_waited_for(monkeypatch):
    monkeypatch.setattr(workers, "POLL_SECONDS", 0.05)
    box = pmr.blackbox(lambda x: x)
    shown = []
    with cluster_of(1) as client, warnings.catch_warnings():
        client.cluster.scale(0)
        while client.nthreads():
            time.sleep(0.01)

        def add_a_worker(message, *rest):
            shown.append(str(message))
            client.cluster.scale(1)

        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "The Dask cluster has no workers")
        warnings.showwarning = add_a_worker
        assert_same(run(box, executor=client), run(box))
    assert len(shown) == 1


@pytest.mark.filterwarnings("ignore:The Dask cluster has no workers")
def test_a_client_that_is_closed_stops_the_run(monkeypatch):
    monkeypatch.setattr(workers, "POLL_SECONDS", 0.05)
    with cluster_of(0) as client, pytest.raises(Exception, match="check the executor"):
        run(pmr.blackbox(lambda x: x, on_error="safe"), executor=closing_soon(client))


def closing_soon(client):
    """Close a client once it has been given work."""

    def close():
        while len(client.futures) < 2:
            time.sleep(0.01)
        time.sleep(0.1)
        client.close()

    threading.Thread(target=close, daemon=True).start()
    return client


def test_a_simulator_that_exits_does_not_shut_a_worker_down():
    with cluster_of(1) as client:
        with pytest.raises(SystemExit):
            run(pmr.blackbox(lambda x: sys.exit(3)), executor=client)
        assert client.nthreads()
