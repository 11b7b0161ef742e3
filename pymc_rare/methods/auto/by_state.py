"""The default method within each state of a discrete switch, such as a load case or a rare regime.

A search over all states follows the one whose margin falls fastest at first, and loses the others, though they may fail
far more often, and in quite other ways. So each state gets a whole study, on the model as it is in that state, and the
estimates are added. The rarest go first, since they are mostly the ones that fail.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.budget import Request
from pymc_rare.engine.parts import StudyInParts
from pymc_rare.engine.study import Chain, Study
from pymc_rare.estimates.run import MORE_CALLS, NO_ESTIMATE, Run
from pymc_rare.estimates.stratification import total
from pymc_rare.estimates.uncertainty import FEWEST_LINEAGES
from pymc_rare.methods.auto.pilot import planned_calls
from pymc_rare.methods.auto.study import AutoStudy
from pymc_rare.problem.base import Problem
from pymc_rare.problem.strata import Stratum, strata
from pymc_rare.tags import saved

#: States are taken one by one only if each can have this many of the planned calls.
CALLS_PER_STATE = 4000
#: The most scalar discrete variables in a model that has a switch.
MOST_SCALARS = 4

FEW_LINEAGES = (
    "The states of the scalar discrete variables were estimated one by one, and one that may matter rests on too few "
    f"independent lineages for its error bar to be reliable. The interval may be too narrow. {MORE_CALLS}"
)


def switch_states(problem: Problem, request: Request) -> tuple[Stratum, ...]:
    """Return the joint states of the scalar discrete variables that no data inform, if they are few enough.

    A model that is all discrete has none, since its cut sets serve better. Nor has one with many scalar discrete
    variables, which are components or steps in time.
    """
    scalars = np.intersect1d([x.item() for x in problem.variables if x.size == 1], problem.discrete)
    if len(problem.marginals) == problem.dim or len(scalars) > MOST_SCALARS:
        return ()
    scalars = np.setdiff1d(scalars, problem.informed)
    switches = problem.marginals.only(np.isin(problem.marginals.columns, scalars))
    return strata(switches, planned_calls(request) // CALLS_PER_STATE)


def _chance(part: AutoStudy) -> float:
    return part.pilot.stratum.probability if part.pilot.stratum else 1.0


@saved("study_by_state")
@dataclass(kw_only=True)
class StudyByState(StudyInParts):
    """One part for each state, and one more for the whole model if none of them fails."""

    strata: tuple[Stratum, ...]
    parts: list[AutoStudy] = field(default_factory=list)  # type: ignore[assignment]
    current: int = 0  #: The part at work.
    states: Array | None = None  #: Of all discrete columns, at a point of each stratum.
    is_switch: Array | None = None  #: Which of those columns belong to the switch.

    @property
    def current_part(self) -> Study:
        return self.parts[self.current]

    @property
    def _took_whole_model(self) -> bool:
        """Whether no state failed, so that the last part is a study of the whole model."""
        return len(self.parts) > len(self.strata)

    @property
    def enumerated(self) -> Array:
        return super().enumerated if self._took_whole_model else self.strata[0].columns

    @property
    def posteriors(self) -> list[Array]:
        return [draws for part in self.parts for draws in part.posteriors]

    def plan(self, problem: Problem) -> bool:
        if not self.parts:
            points = np.concatenate([stratum.imposed(np.zeros((1, problem.dim))) for stratum in self.strata])
            self.states, self.is_switch = problem.compact_states(points), np.isin(problem.discrete, self.enumerated)
            self._add_part(self.strata[0], len(self.strata))
        while not self.at_work.plan(problem.given(self.at_work.pilot.stratum)):
            self.sum_accounts()
            if len(self.parts) < len(self.strata):
                self._add_part(self.strata[len(self.parts)], len(self.strata) - len(self.parts))
            elif self.phase == "report" or not self._spend_the_rest():
                self._describe()
                return False
        return True

    def _describe(self) -> None:
        """Say what was done in the state that fails most."""
        shares = [_chance(part) * (part.estimate() or NO_ESTIMATE).probability for part in self.parts]
        if self._took_whole_model or not any(shares):
            self.reason, self.notes = self.at_work.reason, self.at_work.notes
            return
        self.reason = (
            f"{self.parts[int(np.argmax(shares))].reason} That was in the state that holds "
            f"{max(shares) / sum(shares):.0%} of the probability: the {len(shares)} states of the scalar discrete "
            "variables were estimated one by one."
        )
        if safe := sum(part.is_safe for part in self.parts):
            self.reason += f" In {safe} of them no search found a failure, so there it was taken to be impossible."

    def _add_part(self, stratum: Stratum | None, sharers: int) -> None:
        """Start a study with an equal share of the calls that are left."""
        found = sum(_chance(part) * run.probability for part in self.parts if (run := part.estimate()))
        seeds = [chain.rng.integers(2**63, size=2) for chain in (self.pilot, *self.chains)]
        pilot, *chains = (Chain(np.random.Generator(np.random.SFC64(seed)), stratum=stratum) for seed in seeds)
        part = AutoStudy(
            request=replace(self.request, max_calls=self.request.max_calls and max(self.left // sharers, 1)),
            pilot=pilot,
            chains=chains,
            kernel=self.kernel,
            work_share=1 / len(self.strata),
            others=found / stratum.probability if stratum else 0.0,
        )
        self.parts, self.current = [*self.parts, part], len(self.parts)

    def _spend_the_rest(self) -> bool:
        """Give the calls that are left to the state with the most variance or, if none failed, to the whole model."""
        self.phase, runs = "report", [part.estimate() or NO_ESTIMATE for part in self.parts]
        errors = [
            _chance(part) * run.probability * np.sqrt(run.cov2) for part, run in zip(self.parts, runs, strict=True)
        ]
        if not any(run.probability for run in runs):
            if self.left < CALLS_PER_STATE:
                return False
            self._add_part(None, 1)
            return True
        self.current = int(np.argmax(errors))
        if (part := self.parts[self.current]).request.max_calls is None or not part.estimate():
            return False
        part.request = replace(part.request, max_calls=part.request.max_calls - part.left + self.left)
        part.phase = "main"
        return True

    def _in_state(self, index: int, run: Run | None) -> Run:
        """Return a part's run with its state written into its particles, and an upper limit of 0 if it cannot fail."""
        assert self.states is not None and self.is_switch is not None
        run, stratum = run or NO_ESTIMATE, self.strata[index]
        if self.parts[index].is_safe:
            run = replace(run, bound=0.0, binomial=False, stop="", notes=())
        if (failures := run.failures) is not None:
            particles = replace(failures.particles, u=stratum.imposed(failures.particles.u))
            run = replace(run, failures=replace(failures, particles=particles))
        if (sample := run.state_sample) is not None:
            states = np.where(self.is_switch, self.states[index], sample.states)
            run = replace(run, state_sample=replace(sample, states=states))
        return run

    def total(self, runs: list[Run | None]) -> Run:
        """Add up a run of each state that has been started, with the findings of those that could matter."""
        known, chances = [self._in_state(i, run) for i, run in enumerate(runs)], list(map(_chance, self.parts))
        if not any(run.probability for run in known):  # Then no state is ruled out by comparison.
            known = [replace(run or NO_ESTIMATE, notes=()) for run in runs]
        whole = total(known, chances)
        notable, notes = self.notable(known, chances, whole)
        notes += (FEW_LINEAGES,) * any(run.inverse_ess * FEWEST_LINEAGES > 1 for run in notable)
        return replace(whole, notes=notes, stop=next((run.stop for run in notable if run.stop), ""))

    def estimate(self) -> Run | None:
        return self.at_work.estimate() if self._took_whole_model else super().estimate()

    def chain_runs(self) -> list[Run | None]:
        return self.at_work.chain_runs() if self._took_whole_model else super().chain_runs()
