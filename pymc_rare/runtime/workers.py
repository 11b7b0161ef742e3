"""Run functions of a problem in other processes, sending the problem to each only once."""

import multiprocessing
import os
import queue
import signal
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any

import cloudpickle
import psutil
from threadpoolctl import ThreadpoolController

from pymc_rare.model.numeric.program import ROW_RUNNER
from pymc_rare.model.numeric.rows import PYTENSOR_LOCK
from pymc_rare.simulators.processes import kill_descendants

#: By run and then by thread. A model may hold compiled functions and solvers, which threads cannot share.
_problems: dict[str, dict[int, Any]] = {}
_MISSING = "pymc_rare: this worker does not have the problem"


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS, whose sums depend on its number of threads, and whose threads would compete with workers."""
    return _thread_pools().limit(limits=1)


def _call(key: str, payload: bytes | None, parent: int, job: Callable[..., Any], sealed: "_Sealed") -> Any:
    if (problem := _problems.get(key, {}).get(threading.get_ident())) is None:
        if payload is None:
            return _MISSING
        with PYTENSOR_LOCK:
            for old in [x for x in list(_problems) if x != key][:-3]:
                _problems.pop(old, None)
            problem = _problems.setdefault(key, {})[threading.get_ident()] = cloudpickle.loads(payload)
    if os.getpid() == parent:  # A thread, under the parent's own limit.
        return job(problem, *sealed.arguments)
    with one_blas_thread():
        return job(problem, *sealed.arguments)


def _start_worker(key: str, payload: bytes) -> None:
    # The parent decides what Ctrl-C means. SIG_IGN would be passed on to any program that a simulator starts.
    signal.signal(signal.SIGINT, lambda *_: None)
    ROW_RUNNER.set(None)  # A fork inherits the parent's.
    _problems[key] = {threading.get_ident(): cloudpickle.loads(payload)}

    def leave_with_parent() -> None:
        while (process := multiprocessing.parent_process()) and process.is_alive() and os.getppid() == first:
            time.sleep(0.5)
        os._exit(1)

    first = os.getppid()
    threading.Thread(target=leave_with_parent, daemon=True).start()


def _is_missing(result: Any) -> bool:
    return isinstance(result, str) and result == _MISSING


def is_dask(executor: Any) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


def start_method() -> str:
    """Follow the user's choice if there is one, and otherwise fork where ``pm.sample`` does."""
    return multiprocessing.get_start_method(allow_none=True) or ("fork" if sys.platform == "linux" else "spawn")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """The user's executor, or a pool of ``cores`` processes that starts at its first use."""

    def __init__(self, problem: Any, cores: int, executor: Any) -> None:
        self.problem, self.executor, self.own = problem, executor, executor is None
        self._cores, self._key = cores, uuid.uuid4().hex
        self._payload: Any = None
        self._is_first = True
        self._abandoned: list[Any] = []  #: Tasks that were still running when their batch ended.

    @property
    def are_several(self) -> bool:
        return not self.own or self._cores > 1

    @property
    def count(self) -> int:
        if self.own:
            return self._cores
        if is_dask(self.executor):
            return max(2, sum(self.executor.nthreads().values()))
        return getattr(self.executor, "_max_workers", None) or available_cores()

    @property
    def startup(self) -> float:
        """About how many seconds of work it takes for starting to pay."""
        if not self.own or self.executor is not None:
            return 0.0
        return 0.5 if start_method() == "fork" else 5.0

    def _start(self) -> None:
        try:
            self._payload = cloudpickle.dumps(self.problem)
        except Exception as error:
            raise TypeError(
                f"The model cannot be sent to other processes ({error}). Open files, locks and connections inside "
                "your black box rather than outside it, or use cores=1."
            ) from error
        if self.own:
            context = multiprocessing.get_context(start_method())
            start = (self._key, self._payload)
            self.executor = futures.ProcessPoolExecutor(self._cores, context, _start_worker, start)
        elif is_dask(self.executor):
            # As the result of a task it is fetched once per worker, and made again if its holder dies.
            self._payload = self.executor.submit(bytes, self._payload, key=f"pymc-rare-{self._key}")

    def _submit(self, payload: Any, job: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        if is_dask(self.executor):
            return self.executor.submit(
                _call, self._key, self._payload, os.getpid(), job, _Sealed(arguments), pure=False
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded, use of fork", DeprecationWarning)
            return self.executor.submit(_call, self._key, payload, os.getpid(), job, _Sealed(arguments))

    def run(self, job: Callable[..., Any], tasks: Sequence[Sequence[Any]]) -> Iterator[tuple[int, Any]]:
        """Yield each task's position with ``job(problem, *arguments)``, as it ends."""
        if self._payload is None:
            self._start()
        pending: dict[int, Any] = {}
        ended: queue.SimpleQueue[int] = queue.SimpleQueue()

        def submit(i: int, payload: Any) -> None:
            pending[i] = self._submit(payload, job, tasks[i])
            pending[i].add_done_callback(lambda _: ended.put(i))

        # A user's executor may start a task on a thread or process that has not had the problem yet.
        payload, self._is_first = self._payload if self._is_first and not self.own else None, False
        try:
            for i in range(len(tasks)):
                submit(i, payload)
            while pending:
                if _is_missing(result := pending.pop(i := ended.get()).result()):
                    submit(i, self._payload)
                else:
                    yield i, result
        except futures.BrokenExecutor as error:
            error.add_note("If a black box killed it, give that box on_error= or timeout=, so that only the call dies.")
            raise
        finally:
            self._abandoned += [future for future in pending.values() if not (future.done() or future.cancel())]

    def close(self) -> None:
        if self.own and self.executor is not None:
            processes = list((self.executor._processes or {}).values())
            self.executor.shutdown(wait=False, cancel_futures=True)
            for process in processes:  # After Ctrl-C one may be hours into a call.
                with suppress(psutil.Error):
                    psutil.Process(process.pid).suspend()  # Or it would take its children's death for a failed call.
                kill_descendants(process.pid)
                process.kill()
            for process in processes:
                process.join()
        elif self._abandoned and not is_dask(self.executor):  # Their child processes end with the run's lease.
            futures.wait(self._abandoned, timeout=0.5)
        _problems.pop(self._key, None)


class _Sealed:
    """Arguments that Dask is not to search for tasks."""

    def __init__(self, arguments: Sequence[Any]) -> None:
        self.arguments = arguments
