"""One run at a time on a checkpoint."""

import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pymc as pm
import pytest
from helpers import assert_same, quietly

import pymc_rare as pmr
from pymc_rare.runtime import locking


def run(path, during=lambda: None):
    """Run a model whose simulator does something at each batch."""
    with pm.Model(model=None):
        margin = pmr.blackbox(lambda x: during() or 1 - x, batched=True)(pm.Normal("x"))
        return quietly(margin, method="mc", draws=100, chains=1, max_calls=100, checkpoint=path)


@pytest.mark.parametrize("name", ["run.npz", "link.npz"])
def test_a_second_thread_is_refused_before_any_call(name, tmp_path):
    path = tmp_path / "run.npz"
    (tmp_path / "link.npz").symlink_to(path)
    errors, calls = [], []

    def second_run():
        with ThreadPoolExecutor(1) as pool:
            errors.append(pool.submit(run, tmp_path / name, lambda: calls.append(1)).exception())

    assert_same(run(path, second_run), run(None))
    assert errors and all("in use by another run" in str(error) for error in errors)
    assert not calls
    assert sorted(os.listdir(tmp_path)) == ["link.npz", "run.npz"]


HOLDER = """
import os, runpy, sys
with runpy.run_path(sys.argv[1])["locked"](sys.argv[2]):
    if os.fork() == 0:
        print("held", flush=True)
    sys.stdin.read()
    os._exit(0)
"""


def test_another_process_is_refused_until_the_holder_is_killed_although_its_child_lives_on(tmp_path):
    path = tmp_path / "run.npz"
    command = [sys.executable, "-c", HOLDER, locking.__file__, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        with pytest.raises(RuntimeError, match="in use by another run"):
            run(path)
        assert not path.exists()
        holder.kill()
        assert holder.wait() == -signal.SIGKILL
        assert_same(run(path), run(None))


def test_a_run_that_raised_leaves_no_lock(tmp_path):
    with pytest.raises(ZeroDivisionError):
        run(tmp_path / "run.npz", lambda: 1 / 0)
    assert_same(run(tmp_path / "run.npz"), run(None))


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gets_a_warning(code, tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(code, os.strerror(code))

    expected = run(None)
    monkeypatch.setattr("fcntl.flock", no_locks)
    with pytest.warns(RuntimeWarning, match="cannot be locked"):
        assert_same(run(tmp_path / "run.npz"), expected)


def test_only_its_own_unfinished_files_are_removed(tmp_path):
    own, other = tmp_path / ".run.abcd1234.part", tmp_path / ".run.2.abcd1234.part"
    own.touch()
    other.touch()
    run(tmp_path / "run")
    assert other.exists() and not own.exists()
