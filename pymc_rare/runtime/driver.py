"""Advance a study stage by stage, here or on workers."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

from pymc_rare.engine.study import Chain, Study
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.numeric.program import ROW_RUNNER
from pymc_rare.problem.base import Problem
from pymc_rare.runtime.checkpoint import Checkpoint
from pymc_rare.runtime.progress import ProgressBar
from pymc_rare.runtime.rows import RowDistributor
from pymc_rare.runtime.workers import Workers, available_cores, one_blas_thread
from pymc_rare.simulators.meter import CallLog, Meter, OutOfCalls, current_meter, metered
from pymc_rare.simulators.processes import leased

#: A chain on a worker reports back after about this many seconds, or after every stage if there is a checkpoint.
REPORT_EVERY = 3.0
MOST_DEFAULT_CORES = 4


@dataclass(frozen=True)
class Runtime:
    """The arguments of ``sample_rare`` that say where the work runs."""

    cores: int | None = None
    executor: Any = None
    checkpoint: Any = None  #: The path of a file.
    progressbar: bool = False
    purpose: Any = None  #: What the checkpoint is to record of its run's place among several.

    def processes(self, problem: CompiledProblem) -> int:
        """Return the most worker processes to start."""
        if multiprocessing.current_process().daemon:  # Such a process may start no others.
            return 1
        # A user's simulator may not bear running twice at once, so that has to be asked for.
        return self.cores or (1 if problem.has_user_code else min(MOST_DEFAULT_CORES, available_cores()))

    @property
    def programs(self) -> int:
        """How many calls of an external program run at once, if there is no executor."""
        return self.cores or available_cores()

    def width(self, problem: CompiledProblem) -> int:
        """Return how many calls of a black box can run at once."""
        if self.executor is None and any(function.is_program for function in problem.functions):
            return self.programs
        return Workers(problem, self.processes(problem), self.executor).count


@contextmanager
def calling(problem: CompiledProblem, runtime: Runtime, meter: Meter) -> Iterator[RowDistributor]:
    """Count the calls of black boxes, and share them among workers. On leaving, no child process is left."""
    workers = Workers(problem, runtime.processes(problem), runtime.executor)
    meter.isolates = workers.are_several and not isinstance(runtime.executor, ThreadPoolExecutor)
    with ExitStack() as stack:
        distributor = stack.enter_context(
            closing(RowDistributor(stack.enter_context(closing(workers)), runtime.programs))
        )
        if any(function.may_start_processes for function in problem.functions):
            meter.lease = stack.enter_context(leased())
        stack.enter_context(metered(meter))
        stack.callback(ROW_RUNNER.reset, ROW_RUNNER.set(distributor))
        stack.enter_context(one_blas_thread())
        yield distributor


def _advance(problem: Problem, chain: Chain, seconds: float, meter: Meter) -> tuple[Chain, CallLog]:
    end = time.perf_counter() + seconds
    with metered(meter):
        chain.advance(problem)
        while chain.busy and time.perf_counter() < end:
            chain.advance(problem)
    return chain, meter.log


def drive(
    study: Study, problem: CompiledProblem, distributor: RowDistributor, checkpoint: Checkpoint | None, bar: ProgressBar
) -> bool:
    """Run a study to its end, or until Ctrl-C. Return False if a likelihood's calls used up the budget before that.

    Where a stage runs has no effect on its outcome.
    """
    workers, meter, busy_since = distributor.workers, current_meter(), time.perf_counter()
    # Only this process can hold a likelihood's calls to the budget.
    may_send = workers.are_several and not (problem.has_opaque_weight and meter.limit is not None)

    def after_stage() -> None:
        if checkpoint is not None:
            checkpoint.save(study)
        bar.update(study)

    meter.listener = lambda: bar.update(study)
    try:
        while (busy := [c for c in (study.at_work.pilot, *study.at_work.chains) if c.busy]) or study.plan(problem):
            # Rows use every worker and chains only one each, so rows come first.
            long = time.perf_counter() - busy_since >= 2 * workers.startup
            view = study.view(problem)  # Workers hold only the problem itself.
            if may_send and view is workers.problem and len(busy) > 1 and long and not distributor.dominates:
                tasks = [(chain, 0.0 if checkpoint else REPORT_EVERY, meter.for_worker()) for chain in busy]
                for i, (advanced, log) in sorted(workers.run(_advance, tasks), key=lambda x: x[0]):
                    vars(busy[i]).update(vars(advanced))
                    meter.add(log)
                after_stage()
                continue
            for chain in busy:
                chain.advance(view)
                after_stage()
        after_stage()
    except (KeyboardInterrupt, OutOfCalls) as stop:
        study.interrupt()
        return not isinstance(stop, OutOfCalls)
    finally:
        meter.listener = None
    return True
