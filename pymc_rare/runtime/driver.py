"""Advance a study stage by stage."""

from pymc_rare.methods.study import Study
from pymc_rare.problem import Problem
from pymc_rare.runtime.progress import ProgressBar


def drive(study: Study, problem: Problem, progressbar: bool) -> None:
    """Run a study to its end, or until Ctrl-C."""
    with ProgressBar(study, progressbar) as bar:
        try:
            while (busy := [c for c in (study.pilot, *study.chains) if c.busy]) or study.plan(problem):
                for chain in busy:
                    chain.advance(problem)
                    bar.update(study)
        except KeyboardInterrupt:
            study.interrupt()
        bar.update(study, finished=True)
