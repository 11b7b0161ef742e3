"""What studies share that split a model into disjoint cases, give each a whole study, and add the estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pymc_rare.engine.budget import Request
from pymc_rare.engine.study import Study
from pymc_rare.estimates.run import Run

#: A part's findings are reported if its upper limit is at least this share of the whole estimate.
NOTABLE = 0.02


@dataclass(kw_only=True)
class StudyInParts(Study):
    """Its parts do all the work, one at a time. Its own chains only seed theirs, and sum their accounts."""

    parts: list[Study] = field(default_factory=list)

    moves_particles = True

    @property
    def current_part(self) -> Study:
        """The part that has the present tasks."""
        return self.parts[-1]

    def total(self, runs: list[Run | None]) -> Run:
        """Add up a run of each part that has been started."""
        raise NotImplementedError

    @property
    def at_work(self) -> Study:
        return self.current_part.at_work if self.parts else self

    @property
    def calls(self) -> int:
        return sum(part.calls for part in self.parts)

    @property
    def is_splitting(self) -> bool:
        return any(part.is_splitting for part in self.parts)

    def sum_accounts(self) -> None:
        """Make the calls of the pilot and of each chain the sum of those in the parts."""
        for own, *theirs in zip(*((x.pilot, *x.chains) for x in (self, *self.parts)), strict=True):
            own.ledger.calls = sum(x.ledger.calls for x in theirs)
            own.ledger.visits = sum(x.ledger.visits for x in theirs)

    def extend(self, request: Request) -> bool:
        return False

    def interrupt(self) -> None:
        self.interrupted = True
        if self.parts:
            self.current_part.interrupt()
        self.sum_accounts()

    def notable(self, runs: Sequence[Run], chances: Sequence[float], whole: Run) -> tuple[list[Run], tuple[str, ...]]:
        """Return the runs of the parts that could matter to the whole, and the findings of those parts."""
        kept = [
            (part, run)
            for part, run, chance in zip(self.parts, runs, chances, strict=True)
            if chance * run.interval[1] > NOTABLE * whole.probability
        ]
        return [run for _, run in kept], tuple(note for part, run in kept for note in (*part.notes, *run.notes))

    def estimate(self) -> Run | None:
        return self.total([part.estimate() for part in self.parts]) if self.parts else None

    def chain_runs(self) -> list[Run | None]:
        # Where only the pilot ran, its estimate is with the first chain, and stands for all.
        tables = [[run or runs[0] for run in runs] for runs in (part.chain_runs() for part in self.parts)]
        return [self.total(list(runs)) for runs in zip(*tables, strict=True)] or super().chain_runs()
