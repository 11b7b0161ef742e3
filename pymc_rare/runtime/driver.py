"""Advance a study stage by stage, here or on workers."""

import multiprocessing
import time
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

#: A chain on a worker reports back after about this many seconds, or after every stage if there is a checkpoint.
REPORT_EVERY = 3.0
MOST_DEFAULT_CORES = 4


@dataclass(frozen=True)
class Runtime:
    """The arguments of ``sample_rare`` that say where the work runs. None of them changes the result."""

    cores: int | None = None
    executor: Any = None
    checkpoint: Any = None  #: The path of a file.
    progressbar: bool = False


def _advance(problem: Problem, chain: Chain, seconds: float) -> Chain:
    end = time.perf_counter() + seconds
    chain.advance(problem)
    while chain.busy and time.perf_counter() < end:
        chain.advance(problem)
    return chain


def _cores(cores: int | None, problem: CompiledProblem) -> int:
    if multiprocessing.current_process().daemon:  # Such a process may start no others.
        return 1
    # A user's simulator may not bear running twice at once, so that has to be asked for.
    return cores or (1 if problem.has_user_code else min(MOST_DEFAULT_CORES, available_cores()))


def drive(study: Study, problem: CompiledProblem, runtime: Runtime, checkpoint: Checkpoint | None) -> None:
    """Run a study to its end, or until Ctrl-C. Where a stage runs has no effect on its outcome."""
    workers = Workers(problem, _cores(runtime.cores, problem), runtime.executor)
    parallel = runtime.executor is not None or workers.count > 1
    distributor = RowDistributor(workers)
    token, busy_since = ROW_RUNNER.set(distributor if parallel else None), time.perf_counter()

    def after_stage() -> None:
        if checkpoint is not None:
            checkpoint.save(study)
        bar.update(study)

    with ProgressBar(study, runtime.progressbar) as bar, one_blas_thread():
        try:
            while (busy := [c for c in (study.at_work.pilot, *study.at_work.chains) if c.busy]) or study.plan(problem):
                # Rows use every worker and chains only one each, so rows come first.
                long = time.perf_counter() - busy_since >= 2 * workers.startup
                view = study.view(problem)  # Workers hold only the problem itself.
                if parallel and view is problem and len(busy) > 1 and long and not distributor.dominates:
                    tasks = [(chain, 0.0 if checkpoint else REPORT_EVERY) for chain in busy]
                    for chain, advanced in zip(busy, workers.run(_advance, tasks), strict=True):
                        vars(chain).update(vars(advanced))
                    after_stage()
                    continue
                for chain in busy:
                    chain.advance(view)
                    after_stage()
            after_stage()
        except KeyboardInterrupt:
            study.interrupt()
        finally:
            ROW_RUNNER.reset(token)
            workers.close()
        bar.update(study, finished=True)
