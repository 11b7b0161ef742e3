"""A fault of the machine or of the package stops the run, and is not stored. Every fault here is an imitation."""

import errno
import multiprocessing
import os
import signal
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pymc as pm
import pytest
from helpers import assert_same, quietly

import pymc_rare as pmr
from pymc_rare.faults import is_fault
from pymc_rare.simulators import external, guard, processes, store

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The imitations use Linux's shell and signals.")


def system_error(number):
    return OSError(number, os.strerror(number))


def raising(error):
    def simulator(*args, **kwargs):
        raise error

    return simulator


def program(script, **options):
    return pmr.external(["sh", "-c", script], {"in.txt": "$x"}, printed_number, **options)


def printed_number(folder):
    return float((folder / "stdout.txt").read_text())


def run(box, **options):
    with pm.Model():
        x = pm.Normal("x")
        margin = box(x=x) if isinstance(box, external.External) else box(x)
        return quietly(margin, method="mc", draws=4, chains=1, max_calls=4, **options)


@pytest.fixture
def handling(tmp_path):
    return {"on_error": "safe", "store": tmp_path / "calls.db"}


def assert_stops(box, remedy, **options):
    with pytest.raises(Exception, match=f"(?s)not counted or stored as a failed call.*{remedy}"):
        run(box, **options)
    assert box.op.function.handling.store.to_dataframe().empty


def assert_all_fail(box):
    assert len(pmr.failed_calls(run(box))) == len(box.op.function.handling.store.to_dataframe()) == 4


def hides_a_full_disk(x):
    try:
        raise system_error(errno.ENOSPC)
    except OSError:
        raise ArithmeticError("no result")  # noqa: B904


class Unsendable(Exception):
    def __init__(self, code, reason):
        super().__init__(f"{code}: {reason}")


def raises_what_cannot_be_sent(x):
    raise Unsendable(1, "no result") from MemoryError()


FAULTS = {
    "disk": (raising(system_error(errno.ENOSPC)), "disk is full"),
    "quota": (raising(system_error(errno.EDQUOT)), "disk is full"),
    "translated": (raising(OSError(errno.ENOSPC, "Nicht genug Speicherplatz")), "disk is full"),
    "hidden": (hides_a_full_disk, "disk is full"),
    "group": (raising(ExceptionGroup("tasks", [system_error(errno.EMFILE)])), "ulimit -n"),
    "memory": (raising(MemoryError()), "out of memory"),
    "unsendable": (raises_what_cannot_be_sent, "out of memory"),
    "processes": (raising(system_error(errno.EAGAIN)), "ulimit -u"),
    "mount": (raising(system_error(errno.ESTALE)), "check its disk"),
    "server": (raising(system_error(errno.ETIMEDOUT)), "server cannot be reached"),
    "package": (lambda x: __import__("no_such_solver"), "install it"),
    "program": (lambda x: subprocess.run(["/no/such/solver"]), "install it"),
    "killed": (raising(subprocess.CalledProcessError(-signal.SIGKILL, "solver")), "from outside"),
}


@pytest.mark.parametrize("timeout", [None, 30])
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_in_a_function_stops_the_run(name, timeout, handling):
    simulator, remedy = FAULTS[name]
    assert_stops(pmr.blackbox(simulator, timeout=timeout, **handling), remedy)


def does_without_a_package(x):
    try:
        __import__("no_such_solver")
    except ImportError:
        return 1 / 0


@pytest.mark.parametrize(
    "simulator",
    [
        lambda x: Path("/no/such/results.txt").read_text(),
        lambda x: subprocess.run(["sh", "-c", "exit 1"], check=True),
        lambda x: sys.exit(2),
        lambda x: os._exit(1),
        does_without_a_package,
    ],
)
def test_a_functions_own_failure_is_still_a_failed_call(simulator, handling):
    assert_all_fail(pmr.blackbox(simulator, timeout=30, **handling))


def test_a_fault_that_the_caller_is_handling_is_not_the_simulators(handling):
    try:
        raise MemoryError
    except MemoryError:
        assert_all_fail(pmr.blackbox(lambda x: 1 / 0, **handling))


def test_exceptions_that_cause_each_other_are_read_to_the_end():
    first, second = ValueError(), ValueError()
    first.__cause__, second.__cause__ = second, first
    assert not is_fault(first)


@pytest.mark.parametrize("rule", ["raise", "safe"])
@pytest.mark.parametrize("options", [{}, {"method": "form"}, {"max_calls": 30}])
def test_a_fault_at_an_unlikely_draw_is_not_excused(rule, options):
    def simulator(x):
        if (x > 3.5).any():
            raise MemoryError
        return 4 - x

    with pm.Model(), pytest.raises(MemoryError, match="as the black box simulator was called on"):
        quietly(pmr.blackbox(simulator, batched=True, on_error=rule)(pm.Normal("x")), **options)


def test_a_fault_in_the_likelihood_does_not_make_a_draw_impossible():
    def simulator(x):
        if (x > 1).any():
            raise system_error(errno.ENOSPC)
        return x

    with pm.Model(), pytest.raises(OSError, match="disk is full"):
        x = pm.Normal("x")
        pm.Normal("reading", pmr.blackbox(simulator, batched=True, on_error="safe")(x), 1, observed=1.0)
        quietly(x > 3)


def test_a_call_that_is_killed_from_outside_stops_the_run(handling):
    box = pmr.blackbox(lambda x: signal.raise_signal(signal.SIGKILL), timeout=30, **handling)
    assert_stops(box, "from outside")


def test_a_result_that_cannot_be_sent_stops_the_run(handling):
    box = pmr.blackbox(lambda x: {"sag": 1.0, "lock": threading.Lock()}, outputs=["sag"], timeout=30, **handling)
    with pm.Model(), pytest.raises(TypeError, match="not counted or stored"):
        quietly(box(pm.Normal("x"))["sag"], method="mc", max_calls=40)


def test_a_fork_that_fails_stops_the_run(handling, monkeypatch):
    monkeypatch.setattr(os, "fork", raising(system_error(errno.EAGAIN)))
    assert_stops(pmr.blackbox(abs, timeout=30, **handling), "ulimit -u")


def test_a_worker_that_may_not_start_a_child_stops_the_run(handling, monkeypatch):
    """Dask's workers are daemons, and on macOS a child is spawned."""
    monkeypatch.setattr(processes, "FORKS", False)
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    assert_stops(pmr.blackbox(abs, timeout=30, **handling), "distributed.worker.daemon")


@pytest.mark.parametrize(
    ("script", "remedy"),
    [
        ("no-such-solver", "install it"),
        ("kill -KILL $$", "from outside"),
        ("echo No space left on device >&2; exit 1", "disk is full"),
        ("echo License checkout failed; echo aborting >&2; exit 1", "licence server"),
        ("echo Out of memory >&2", "out of memory"),
        ("echo 'severe (41): insufficient virtual memory' >&2; exit 41", "out of memory"),
        ("echo 'No space left on device' >&2; seq -f '#%g at output.f90:212' 60 >&2; exit 2", "disk is full"),
    ],
)
def test_a_fault_in_a_program_stops_the_run(script, remedy, handling, tmp_path):
    assert_stops(program(script, folder=tmp_path, **handling), remedy)


@pytest.mark.parametrize("script", ["exit 1", "echo diverged", "ulimit -c 0; kill -SEGV $$", "rm std*.txt; exit 1"])
def test_a_programs_own_failure_is_still_a_failed_call(script, handling, tmp_path):
    assert_all_fail(program(script, folder=tmp_path, **handling))


@pytest.mark.parametrize("step", ["tempfile.mkdtemp", "pathlib.Path.write_bytes", "pathlib.Path.touch"])
def test_a_disk_that_is_full_before_a_program_starts_stops_the_run(step, handling, tmp_path, monkeypatch):
    box = program("echo 1", folder=tmp_path, **handling)
    monkeypatch.setattr(step, raising(system_error(errno.ENOSPC)))
    assert_stops(box, "disk is full")


@pytest.mark.parametrize("script", ["exit 1", "printf 1.2", "sleep 60"])
def test_nothing_is_believed_of_a_program_that_ends_on_a_full_disk(script, handling, tmp_path, monkeypatch):
    """It may have failed in silence, waited for space, or written only the 1.2 of 1.2e-5."""
    box = program(script, folder=tmp_path, timeout=0.2, **handling)
    monkeypatch.setattr(tempfile, "TemporaryFile", raising(system_error(errno.ENOSPC)))
    assert_stops(box, "disk is full")


def test_a_file_or_a_program_that_is_not_on_the_worker_stops_the_run(handling, tmp_path):
    mesh = tmp_path / "mesh"
    mesh.touch(0o755)
    copying = program("echo 1", files=[mesh], folder=tmp_path, **handling)
    running = pmr.external([mesh], {"in.txt": "$x"}, printed_number, folder=tmp_path, **handling)
    mesh.unlink()
    assert_stops(copying, "files= can be read")
    assert_stops(running, "install it")


def test_a_store_that_cannot_be_read_stops_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(store.BoundStore, "find", raising(OSError("database is locked")))
    with pm.Model(), pytest.raises(OSError, match="not counted or stored"):
        quietly(pmr.blackbox(lambda x: 4 - x, store=tmp_path / "calls.db")(pm.Normal("x")))


def test_a_run_whose_lease_is_cleaned_away_stops(handling, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert_stops(program(f"rm '{tmp_path}'/pymc-rare-*; sleep 60", **handling), "TMPDIR")


def test_a_model_that_a_worker_cannot_load_stops_the_run(handling):
    class Simulator:
        def __call__(self, x):
            return 1.0

        def __reduce__(self):
            return int, ("another version",)

    with ThreadPoolExecutor(2) as pool:
        assert_stops(pmr.blackbox(Simulator(), **handling), "same packages", executor=pool)


@pytest.mark.parametrize(
    ("status", "message"),
    [
        ("error", "RuntimeError: [Errno 28] No space left on device The call's files are kept in calls"),
        ("error", "AssertionError: daemonic processes are not allowed to have children"),
        ("died", "Died: The call's process died, with exit code -9."),
    ],
)
def test_a_fault_that_an_older_release_stored_is_called_again(status, message, handling):
    run(pmr.blackbox(lambda x: np.nan, **handling))
    with closing(sqlite3.connect(handling["store"])) as database, database:
        database.execute("UPDATE calls SET status = ?, message = ?", (status, message))
    assert pmr.estimate(run(pmr.blackbox(lambda x: -1.0, **handling))).probability == 1
    assert set(pmr.CallStore(handling["store"]).to_dataframe()["status"]) == {"ok"}


def test_a_run_resumes_after_a_fault_as_if_there_had_been_none(handling, tmp_path):
    answers = iter(range(2))
    fills_up = pmr.blackbox(lambda x: x if next(answers, None) is not None else hides_a_full_disk(x), **handling)
    with pytest.raises(ArithmeticError):
        run(fills_up, checkpoint=tmp_path / "run.npz")
    resumed = run(pmr.blackbox(lambda x: x, **handling), checkpoint=tmp_path / "run.npz")
    assert pmr.estimate(resumed).probability == pmr.estimate(run(pmr.blackbox(lambda x: x))).probability
    assert set(pmr.CallStore(handling["store"]).to_dataframe()["status"]) == {"ok"}


def launcher(folder, script):
    """Return a stand-in for the python.exe of a Windows venv, which runs the real one as its child."""
    path = folder / "python"
    path.write_text(f"#!/bin/sh\n{script}\nexit $?\n")
    path.chmod(0o755)
    return str(path)


def test_a_program_runs_where_python_is_a_launcher(tmp_path, monkeypatch):
    box = program("sleep 0.1; cat in.txt", on_error="failed")
    expected = run(box, cores=4)
    monkeypatch.setattr(sys, "executable", launcher(tmp_path, f"'{sys.executable}' \"$@\""))
    assert_same(run(box, cores=4), expected)


def test_a_python_that_does_not_start_stops_the_run(handling, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", launcher(tmp_path, "false"))
    assert_stops(program("echo 1", folder=tmp_path, **handling), "its Python")


def test_a_program_behind_a_launcher_ends_with_its_caller(tmp_path):
    python = launcher(tmp_path, f"'{sys.executable}' \"$@\"")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as caller:
        command = [python, "-I", "-S", guard.__file__, str(caller.pid), "", "sh", "-c", "echo $$; exec sleep 60"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as guarded:
            solver = psutil.Process(int(guarded.stdout.readline()))
            time.sleep(3 * guard.POLL_SECONDS)
            assert solver.status() != psutil.STATUS_ZOMBIE
            caller.stdin.close()
            assert guarded.communicate(timeout=10)[0] == b""  # The pipe stays open while the solver runs.
