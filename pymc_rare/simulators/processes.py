"""Run a function or a program in a child process that can be timed, and that leaves nothing behind."""

import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import cloudpickle
import psutil

from pymc_rare.faults import fault, is_fault, our_own
from pymc_rare.simulators import guard
from pymc_rare.simulators.meter import current_meter

#: Elsewhere a child is spawned, which a daemonic process such as a Dask worker may not do.
FORKS = sys.platform == "linux"
START_POLL_SECONDS = 0.005
_FORKING = threading.Lock()
#: The leases that this process has seen to exist.
_seen_leases: set[str] = set()

_START_REMEDY = "A process for the call could not be started: check the limits of the machine, and its Python."
_SPAWN_REMEDY = f'{_START_REMEDY} On Windows and macOS, a script needs if __name__ == "__main__":.'
_SEND_REMEDY = "The call could not pass between processes: let the black box return only numbers, or drop timeout=."


class Died(RuntimeError):
    """The process of a call ended without an answer."""


class RunEnded(RuntimeError):
    """The lease of the run that wanted a call is gone."""


def kill_descendants(pid: int) -> None:
    """Kill all that a process has started, and wait until they are gone."""
    with suppress(psutil.Error):
        descendants = psutil.Process(pid).children(recursive=True)
        for process in descendants:
            with suppress(psutil.Error):
                process.kill()
        for process in descendants:
            _let_end(process)


def _let_end(process: psutil.Process) -> None:
    """Wait up to a second for a process that is ending, and leave its exit code to be collected."""
    end = time.monotonic() + 1
    with suppress(psutil.Error):
        while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < end:
            time.sleep(0.002)


def _kill_group(pid: int) -> None:
    """Kill a process that leads a group, its descendants, and the orphans that are still in its group."""
    kill_descendants(pid)
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


@contextmanager
def leased() -> Iterator[str]:
    """Make the file whose removal ends all calls of a run, whichever thread or process started them."""
    with our_own("Set TMPDIR to a folder that can be written."):
        handle, path = tempfile.mkstemp(prefix="pymc-rare-")
    os.close(handle)
    _seen_leases.add(path)
    try:
        yield path
    finally:
        Path(path).unlink(missing_ok=True)


def _lease() -> str:
    """Return the run's lease, unless this process has never seen it: it may have another machine's or its own /tmp."""
    lease = current_meter().lease
    if os.path.exists(lease):
        _seen_leases.add(lease)
    return lease if lease in _seen_leases else ""


def _wait(is_over: Callable[[float], bool], timeout: float | None, lease: str) -> None:
    """Wait until ``is_over``, which may itself wait for the seconds that it is given."""
    end = time.monotonic() + (timeout or float("inf"))
    while True:
        over = is_over(max(0.0, min(guard.POLL_SECONDS, end - time.monotonic())))
        if lease and not os.path.exists(lease):
            error = RunEnded(f"The file {lease}, which exists for as long as the run lasts, is gone.")
            raise fault(error, "If old temporary files are deleted here, set TMPDIR to a folder where they are not.")
        if over:
            return
        if time.monotonic() >= end:
            raise TimeoutError(f"The call took longer than timeout={timeout:g} seconds, and was stopped.")


def run_program(command: Sequence[str], folder: Path, out: IO[bytes], err: IO[bytes], timeout: float | None) -> int:
    """Run a program in a folder, without a shell, and return its exit code."""
    lease = _lease()
    guarded = [sys.executable, "-I", "-S", guard.__file__, str(os.getpid()), lease, *command]
    not_started = folder / guard.NOT_STARTED_FILE
    with our_own(_START_REMEDY):
        not_started.touch()
        process = subprocess.Popen(
            guarded, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True
        )

    def is_over(seconds: float) -> bool:
        with suppress(subprocess.TimeoutExpired):
            process.wait(seconds)
        return process.returncode is not None

    def has_started(seconds: float) -> bool:
        return is_over(min(seconds, START_POLL_SECONDS)) or not not_started.exists()

    try:
        _wait(has_started, None, lease)  # Starting is no part of a call's time.
        _wait(is_over, timeout, lease)
        if not_started.exists():
            message = f"{sys.executable} ended with exit code {process.returncode} before the program began."
            raise fault(RuntimeError(message), _START_REMEDY)
        return process.returncode
    finally:
        _kill_group(process.pid)
        process.kill()
        process.wait()


def _serve(function: Callable[..., Any] | bytes, pipe: Any, parent: int, lease: str) -> None:
    """Answer the parent's calls, each with a result or an exception."""
    if hasattr(os, "setsid"):
        os.setsid()
    try:
        guard.watch(parent, lease)
        run = cloudpickle.loads(function) if isinstance(function, bytes) else function
    except Exception as error:
        pipe.send_bytes(_sendable(error))
        return
    pipe.send((True, None))
    while True:
        pipe.send_bytes(_answer(run, pipe))


def _answer(run: Callable[..., Any], pipe: Any) -> bytes:
    try:
        with our_own(_SEND_REMEDY):
            arguments = pipe.recv()
        result = run(*arguments)
        with our_own(_SEND_REMEDY):
            return cloudpickle.dumps((True, result))
    except BaseException as error:
        return _sendable(error)
    finally:
        _flush()


def _sendable(error: BaseException) -> bytes:
    stops_the_run = is_fault(error)  # Its traceback and its causes, which may show that, are not sent.
    error.add_note("In the call's own process:\n" + "".join(traceback.format_tb(error.__traceback__)))
    with suppress(Exception):
        copy = cloudpickle.loads(answer := cloudpickle.dumps((False, error)))[1]
        if is_fault(copy) == stops_the_run:
            return answer
    plain = RuntimeError(f"{type(error).__name__}: {error}")
    plain.__notes__ = error.__notes__
    return cloudpickle.dumps((False, plain))


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(Exception):
            stream.flush()


class Isolated:
    """A function that runs in a child process. That starts at the first call, and anew after one that killed it."""

    def __init__(self, function: Callable[..., Any], timeout: float | None) -> None:
        self.function, self.timeout = function, timeout
        self._process: psutil.Process | None = None

    def _start(self) -> None:
        self._lease, (self._pipe, theirs) = _lease(), multiprocessing.Pipe()
        with closing(theirs):
            self._process = psutil.Process(self._child(theirs))
        self._result(None)  # Starting is no part of a call's time.

    def _child(self, pipe: Any) -> int:
        """Start the child, and return its id."""
        given = pipe, os.getpid(), self._lease
        if FORKS:
            _flush()
            with _FORKING, warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*multi-threaded, use of fork", DeprecationWarning)
                pid = os.fork()
            if not pid:
                try:
                    _serve(self.function, *given)
                finally:
                    os._exit(1)
        else:
            spawned = multiprocessing.get_context("spawn").Process(
                target=_serve, args=(cloudpickle.dumps(self.function), *given)
            )
            spawned.start()
            pid = spawned.pid or 0
        return pid

    def _received(self, timeout: float | None) -> bytes:
        process = self._process
        assert process is not None

        def is_over(seconds: float) -> bool:  # Another child may hold the pipe open after this one has died.
            with our_own(_SEND_REMEDY), suppress(psutil.NoSuchProcess, BrokenPipeError):
                return self._pipe.poll(seconds) or not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
            return True

        try:
            _wait(is_over, timeout, self._lease)
            with suppress(EOFError, OSError):  # It may have died in the middle of its answer.
                if self._pipe.poll():
                    return self._pipe.recv_bytes()
            _let_end(process)  # Or the exit code might be that of our own kill.
        except BaseException:
            self.close()
            raise
        raise Died(f"The call's process died, with exit code {self.close()}.")

    def _result(self, timeout: float | None) -> Any:
        """Return what the child sends next, or raise it if it is an exception."""
        answer = self._received(timeout)
        with our_own(_SEND_REMEDY):
            is_result, value = cloudpickle.loads(answer)
        if not is_result:
            raise value
        return value

    def __call__(self, *arguments: Any) -> Any:
        if self._process is None:
            with our_own(_SPAWN_REMEDY):
                self._start()
        with our_own("The process for the calls ended between two of them: find what killed it, and run again."):
            self._pipe.send(arguments)
        return self._result(self.timeout)

    def close(self) -> int | None:
        """Kill the child, with all that it started, and return its exit code."""
        process, self._process = self._process, None
        if process is None:
            return None
        _kill_group(process.pid)
        with suppress(psutil.Error):
            process.kill()
        code = process.wait()
        self._pipe.close()  # Any sooner, and the child would print an error.
        return None if code is None else int(code)
