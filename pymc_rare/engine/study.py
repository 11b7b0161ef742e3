"""The whole state of a call of ``sample_rare``, and the planning that all methods share.

Work goes in rounds. First a pilot runs tasks whose findings all chains use, then the chains run
independently, and they get further rounds until the target or the budget is reached. Every chain has its own
generator and its own share of the budget, so the result does not depend on where or in what order they run.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.blocks import Blocks, block_size
from pymc_rare.engine.budget import DEFAULT_EFFORT, DEFAULT_TOTAL, Request
from pymc_rare.engine.task import Mover, Sized, Task
from pymc_rare.estimates.pooling import extend, pool
from pymc_rare.estimates.run import Run
from pymc_rare.kernels.base import Kernel
from pymc_rare.problem.base import Calibration, Problem
from pymc_rare.problem.ledger import Ledger
from pymc_rare.problem.target import Context
from pymc_rare.smc.branch_scaling import Calibrating, uncalibrated
from pymc_rare.smc.resample_move import Spreading
from pymc_rare.smc.schedules import Adaptive
from pymc_rare.smc.splitting import Splitting
from pymc_rare.smc.tempering import Tempering
from pymc_rare.tags import saved

#: The share of ``max_calls`` that calibrating the branches of an event may take.
CALIBRATION_SHARE = 0.25


@saved("chain")
@dataclass
class Chain:
    """A stream of tasks."""

    rng: np.random.Generator
    ledger: Ledger = field(default_factory=Ledger)
    task: Task | None = None
    run: Run | None = None  #: All its finished estimates, pooled.
    mover: Mover | None = None

    @property
    def busy(self) -> bool:
        return self.task is not None and not self.task.done

    def advance(self, problem: Problem) -> None:
        assert self.task is not None
        self.task = self.task.advance(Context(problem, self.ledger, self.rng))

    def collect(self, keep: int) -> None:
        """Take in what the task has found, finished or not."""
        task, self.task = self.task, None
        if isinstance(task, Spreading) and self.run is not None:
            self.run = replace(self.run, failures=task.failures)
        elif task is not None and (more := task.outcome()) is not None:
            self.run = extend(self.run, more, keep, self.rng)
        self.mover = (task.mover() if task else None) or self.mover


@dataclass(kw_only=True)
class Study:
    """A method at work. A subclass says what the pilot and the chains do."""

    request: Request
    pilot: Chain
    chains: list[Chain]
    kernel: Kernel
    calibration: Calibration | None = None
    phase: str = "start"
    reason: str = ""  #: What the method chose to do and why, in words.
    notes: tuple[str, ...] = ()
    interrupted: bool = False
    design: tuple[Array, Array, Array] | None = None  #: Design points, their normals and their reliability indices.

    #: Whether the method spends all of ``max_calls``, moves particles, and goes on after finding nothing.
    uses_all, moves, persists = False, True, False
    #: Whether a chain without failures is only a small sample, and no sign of trouble.
    independent_chains = False
    #: What the log weight of a returned draw is the logarithm of, if it is a statistic to report.
    statistic = ""

    def main_task(self, problem: Problem, size: int) -> Sized:
        """Return the task that every chain runs with this many particles."""
        raise NotImplementedError

    def calibrates(self, problem: Problem) -> bool:
        """Tell whether the method follows the score, whose branches must then be put on one scale."""
        return self.moves

    def pilot_task(self, problem: Problem, finished: Task | None) -> Task | None:
        """Learn from the pilot's last task, and return its next one, or None to let the chains start."""
        return None

    def effort(self, size: int) -> int:
        """Return the number of particles by which a task of this size gets its default budget."""
        return size

    def batch(self, problem: Problem) -> int:
        """Return how many independent draws make a stage: fewer if a checkpoint is worth more than speed."""
        return min(block_size(problem.dim), max(self.request.draws, 100) if problem.costly else 20_000)

    def first_size(self, problem: Problem) -> int:
        return self.request.draws

    def largest_block(self, problem: Problem) -> int:
        return max(self.request.draws, block_size(problem.dim))

    def tempering(self, problem: Problem, size: int = 0) -> Tempering | None:
        return Tempering(size=size, whiten_discrete=not self.kernel.on_states) if len(problem.informed) else None

    def splitting(self, problem: Problem, size: int, schedule: Adaptive) -> Splitting:
        """Return a splitting run that tunes the study's kernel as it goes."""
        tempering = self.tempering(problem)
        return Splitting(
            size=size, schedule=schedule, kernel=self.kernel, calibration=self.calibration, tempering=tempering
        )

    @property
    def is_splitting(self) -> bool:
        """Whether the estimate comes from following the score, which a rare discrete state can jump past."""
        return self.moves

    @property
    def calls(self) -> int:
        return sum(chain.ledger.calls for chain in (self.pilot, *self.chains))

    @property
    def left(self) -> int:
        """What remains of the budget."""
        spent = sum(chain.ledger.spent for chain in (self.pilot, *self.chains))
        return max(0, (self.request.max_calls or max(DEFAULT_TOTAL, 10**4 * self.effort(self.request.draws))) - spent)

    @property
    def posteriors(self) -> list[Array]:
        """Draws of the informed columns given the data alone, from each chain that has tempered."""
        return [chain.ledger.posterior for chain in (self.pilot, *self.chains) if chain.ledger.posterior is not None]

    def chain_runs(self) -> list[Run | None]:
        return [chain.run for chain in self.chains]

    def estimate(self) -> Run | None:
        runs = [chain.run for chain in self.chains if chain.run is not None]
        return pool(runs) if runs else None

    def assign(self, chain: Chain, task: Task, size: int, share: float) -> Task:
        """Give a chain a task, and its share of what is left of the budget."""
        allowed = int(self.left * share)
        if self.request.max_calls is None:
            allowed = min(allowed, DEFAULT_EFFORT * max(self.effort(size), DEFAULT_EFFORT))
        chain.task, chain.ledger.limit = task, chain.ledger.spent + allowed
        return task

    def plan(self, problem: Problem) -> bool:
        """Start the next round, once no chain is busy. Return whether there is one."""
        finished, self.pilot.task = self.pilot.task, None
        if self.phase == "start":
            self.phase, self.calibration = "pilot", uncalibrated(problem)
            if self.calibration is not None and self.calibrates(problem):
                task = Calibrating(calibration=self.calibration, tempering=self.tempering(problem))
                self.assign(self.pilot, task, self.request.draws, CALIBRATION_SHARE)
                return True
        if isinstance(finished, Calibrating):
            self.calibration, finished = finished.calibration, None
        if self.phase == "pilot":
            if self.pilot_task(problem, finished) is not None:
                return True
            self.phase = "main"
            for chain in self.chains:
                chain.ledger.memory = dict(self.pilot.ledger.memory)
            if size := self.first_size(problem):
                return self.start_round(problem, size)
            self.phase = "report"
        for chain in self.chains:
            chain.collect(self.request.draws)
        if self.phase == "main":
            if size := self.next_size(problem):
                return self.start_round(problem, size)
            self.phase = "report"
        if self.phase == "report":
            self.phase = "draws"
            return self._start_spreading()
        return False

    def start_round(self, problem: Problem, size: int) -> bool:
        task = Blocks.of(self.main_task(problem, size), self.largest_block(problem), self.request.draws)
        for chain in self.chains:
            self.assign(chain, task, size, 1 / len(self.chains))
        return True

    def _start_spreading(self) -> bool:
        for chain in self.chains:
            failures = chain.run and chain.run.failures
            if self.moves and chain.mover and failures and len(failures.weight) < self.request.draws:
                task = Spreading(
                    failures=failures,
                    size=self.request.draws,
                    kernel=chain.mover[0],
                    frame=chain.mover[1],
                    calibration=self.calibration,
                )
                self.assign(chain, task, self.request.draws, 1 / len(self.chains))
        return any(chain.busy for chain in self.chains)

    def next_size(self, problem: Problem) -> int:
        """Return the particles per chain of a further round, or 0 if there is to be none."""
        run, request = self.estimate(), self.request
        if run is None or run.stop or not (run.probability or self.persists):
            return 0
        so_far = run.size / len(self.chains)
        cost = max(1.0, sum(chain.ledger.spent for chain in self.chains) / run.size)
        affordable = self.left / len(self.chains) / cost
        if request.target_cov is not None:
            if run.cov <= request.target_cov:
                return 0
            wanted = so_far * np.clip(1.1 * (run.cov / request.target_cov) ** 2 - 1, 0.25, 15)
        else:
            wanted = affordable if self.uses_all and request.max_calls else 0
        size = int(min(wanted, affordable))
        return size if size >= (1 if cost == 1 else min(50, request.draws / 4)) else 0

    @property
    def has_estimate(self) -> bool:
        """Whether any estimate has been finished."""
        return self.phase == "main" and any(c.run or c.task and c.task.has_estimate for c in self.chains)

    def interrupt(self) -> None:
        """Stop where the work stands, and keep what has been learned."""
        self.interrupted = True
        if self.phase == "pilot" and self.pilot.task is not None and not isinstance(self.pilot.task, Calibrating):
            self.chains[0].task = self.pilot.task
        if self.moves and self.has_estimate:  # Half a climb has no failures yet, and would count as a zero.
            for chain in self.chains:
                if chain.task is not None and not chain.task.has_estimate and not isinstance(chain.task, Spreading):
                    chain.task = None
        for chain in self.chains:
            chain.collect(self.request.draws)
