"""Go on from a checkpoint with more calls or a tighter target, where the saved study cannot just add rounds."""

from dataclasses import dataclass, replace

from pymc_rare.arrays import Array
from pymc_rare.engine.parts import StudyInParts
from pymc_rare.engine.study import Study
from pymc_rare.estimates.pooling import joined_repeats
from pymc_rare.estimates.run import NO_ESTIMATE, Run
from pymc_rare.problem.base import Problem
from pymc_rare.tags import saved


def _is_whole(run: Run | None) -> bool:
    return run is not None and run.probability > 0 and not run.stop


@saved("continued_study")
@dataclass(kw_only=True)
class ContinuedStudy(StudyInParts):
    """The saved study, and then a copy of ``template`` with the calls that are left. Whole estimates are pooled."""

    template: Study

    def __post_init__(self) -> None:
        self.take_traits(self.template)

    def view(self, problem: Problem) -> Problem:
        return self.parts[-1].view(problem)

    @property
    def _best(self) -> Study:
        return next((part for part in reversed(self.parts) if _is_whole(part.estimate())), self.parts[-1])

    @property
    def enumerated(self) -> Array:
        return self._best.enumerated

    @property
    def cut_sets(self) -> Array | None:
        return self._best.cut_sets

    @property
    def posteriors(self) -> list[Array]:
        return self._best.posteriors

    def plan(self, problem: Problem) -> bool:
        while not self.parts[-1].plan(problem):
            self.sum_accounts()
            self.reason, self.design = self._best.reason, self._best.design
            run, target = self.parts[0].estimate() or NO_ESTIMATE, self.request.target_cov
            is_enough = _is_whole(run) and (not self.improves_with_calls or run.cov <= (target or 0))
            if len(self.parts) > 1 or is_enough or self.left < len(self.chains):
                return False
            request = replace(self.request, max_calls=self.request.max_calls and self.left)
            self.parts.append(self.template.afresh(request, self.pilot.rng))
        return True

    def total(self, runs: list[Run | None]) -> Run:
        noted = [
            (part, replace(run, notes=part.notes + run.notes))
            for part, run in zip(self.parts, runs, strict=True)
            if run
        ]
        whole = [(part, run) for part, run in noted if _is_whole(run)]
        if len(whole) < 2:
            return max(
                (run for _, run in reversed(whole or noted)), key=lambda x: x.probability > 0, default=NO_ESTIMATE
            )
        return joined_repeats(
            *(replace(run, size=part.calls or 1, independent=False, binomial=False) for part, run in whole)
        )


def continued(saved_study: Study, fresh: Study, problem: Problem) -> Study:
    """Return a study that goes on from a saved one, under the request of a fresh one."""
    if saved_study.extend(fresh.request):
        return saved_study
    fresh = fresh.without_surrogate(problem)
    own = fresh.afresh(fresh.request, saved_study.pilot.rng)
    return ContinuedStudy(
        request=own.request, pilot=own.pilot, chains=own.chains, kernel=own.kernel, parts=[saved_study], template=fresh
    )
