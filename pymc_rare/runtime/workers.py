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
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from typing import Any

import cloudpickle
import psutil
from threadpoolctl import ThreadpoolController

from pymc_rare.faults import fault, our_own
from pymc_rare.model.numeric.program import ROW_RUNNER
from pymc_rare.model.numeric.rows import PYTENSOR_LOCK
from pymc_rare.simulators.processes import kill_descendants

#: By run and then by thread. A model may hold compiled functions and solvers, which threads cannot share.
_problems: dict[str, dict[int, Any]] = {}
_MISSING = "pymc_rare: this worker does not have the problem"
#: How often to ask a Dask cluster for its workers while no task ends, and so how long it may have none in silence.
POLL_SECONDS = 3.0
_EXECUTOR_REMEDY = "The workers could not be started or reached: check the executor and its machines, or use cores=1."


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS, whose sums depend on its number of threads, and whose threads would compete with workers."""
    return _thread_pools().limit(limits=1)


def _loaded(payload: bytes) -> Any:
    with our_own("A worker could not load the model: give it the same packages as the client."):
        problem = cloudpickle.loads(payload)
    for function in problem.functions:
        function.check_store_is_shared()
    return problem


def _call(key: str, payload: bytes | None, parent: int, job: Callable[..., Any], sealed: "_Sealed") -> Any:
    if (problem := _problems.get(key, {}).get(threading.get_ident())) is None:
        if payload is None:
            return _MISSING
        with PYTENSOR_LOCK:
            for old in [x for x in list(_problems) if x != key][:-3]:
                _problems.pop(old, None)
            problem = _problems.setdefault(key, {})[threading.get_ident()] = _loaded(payload)
    try:
        with nullcontext() if os.getpid() == parent else one_blas_thread():  # A thread is under its parent's limit.
            return job(problem, *sealed.arguments)
    except (SystemExit, KeyboardInterrupt) as error:  # On these, Dask would shut the worker down.
        return error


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


def _result(task: Any) -> Any:
    """Return what a task returned. If it was lost with its worker or its executor, that is a fault."""
    try:
        result = task.result()
    except Exception as error:
        if isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker":
            fault(error, "If a black box killed it, give that box on_error= or timeout=, so that only the call dies.")
        elif task.cancelled():
            fault(error, _EXECUTOR_REMEDY)
        raise
    if isinstance(result, BaseException):
        raise result
    return result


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
            message = (
                f"The model cannot be sent to other processes ({error}). Open files, locks and connections inside "
                "your black box rather than outside it, or use cores=1."
            )
            raise TypeError(message) from error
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
            with our_own(_EXECUTOR_REMEDY):
                self._start()
        pending: dict[int, Any] = {}
        ended: queue.SimpleQueue[int] = queue.SimpleQueue()

        def submit(i: int, payload: Any) -> None:
            with our_own(_EXECUTOR_REMEDY):
                pending[i] = self._submit(payload, job, tasks[i])
            pending[i].add_done_callback(lambda _: ended.put(i))

        # A user's executor may start a task on a thread or process that has not had the problem yet.
        payload, self._is_first = self._payload if self._is_first and not self.own else None, False
        try:
            for i in range(len(tasks)):
                submit(i, payload)
            while pending:
                i = self._next(ended)
                result = _result(pending.pop(i))
                if _is_missing(result):
                    submit(i, self._payload)
                else:
                    yield i, result
        finally:
            self._abandoned += [future for future in pending.values() if not (future.done() or future.cancel())]

    def _next(self, ended: queue.SimpleQueue[int]) -> int:
        """Wait for a task to end. A cluster may get new workers at any time, so having none is only warned of."""
        empty_polls = 0
        while True:
            with suppress(queue.Empty):
                return ended.get(timeout=POLL_SECONDS)
            with our_own(_EXECUTOR_REMEDY):
                is_empty = is_dask(self.executor) and not self.executor.nthreads()
            empty_polls = empty_polls + 1 if is_empty else 0
            if empty_polls == 2:  # After one, a worker may just be restarting.
                message = (
                    f"The Dask cluster has no workers at {time.strftime('%X')}, so the run is waiting. Add a worker, "
                    "or press Ctrl-C to get what has been learned so far."
                )
                warnings.warn(message, RuntimeWarning, stacklevel=2)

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
