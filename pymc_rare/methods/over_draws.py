"""A method run over a weighted sample of the posterior, for models with many latent variables or many data.

P(failure) is the posterior mean of P(failure | parameters). The likelihood is needed only to make the sample, and the
method then sees a model without data (``problem/over_draws.py``). The steps are these, and docs/data.md has the plan.

1. "warm up", "fill", "first score": get draws of the posterior.
2. "trial", "failure scores": a short run of the default method shows at which draws failures are.
3. "tilt": if they are in a tail of the posterior, add windows that go there, and return to 2.
4. "grow": add draws to the windows that cause most of the sample's error, until that is small enough.
5. "final": run the user's method. If its failures show more error than was planned ("review"), return to 2.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeVar

import numpy as np

from pymc_rare.arrays import Array, resample
from pymc_rare.engine.budget import Request
from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Task
from pymc_rare.estimates.pooling import joined
from pymc_rare.estimates.run import NO_ESTIMATE, Run
from pymc_rare.importance_sampling.mixture import Mixture
from pymc_rare.methods.auto.pilot import planned_calls
from pymc_rare.methods.auto.study import AutoStudy
from pymc_rare.posterior_sampling.allocation import FEWEST_DRAWS, WINDOW_DRAWS, planned_sizes
from pymc_rare.posterior_sampling.allowance import MOST_NUMBERS, Allowance, default_work_left
from pymc_rare.posterior_sampling.chains import WindowChains
from pymc_rare.posterior_sampling.directions import (
    CANDIDATES,
    COMPARED,
    Depths,
    FailurePlaces,
    FailureScores,
    FirstScore,
)
from pymc_rare.posterior_sampling.estimate import UNREACHED, Enumeration, SampleEstimate
from pymc_rare.posterior_sampling.sample import PosteriorSample
from pymc_rare.posterior_sampling.warm_up import WarmUp
from pymc_rare.problem.base import Problem
from pymc_rare.problem.over_draws import OverDraws
from pymc_rare.tags import saved

#: The fewest draws that chains make of the posterior itself.
FIRST_DRAWS = 2000
#: A sample of this many draws, as several events share, seldom needs a window.
LARGE_SAMPLE = 10_000
#: The sample's error is read from a run's failures, so each chain keeps this many, however few the user wants.
FEWEST_FAILURES = 1000
#: The share of the target cov that the sample and the noise may each cause. Without a target, the final run is repeated
#: only if the sample raises its cov by the factor SLACK.
SAMPLE_SHARE, SLACK = 0.6, 1.3
#: A window shifts a normal score by at most STEP, and none is added for less than half of that.
STEP, MOST_WINDOWS = 1.5, 24
#: The calls of a trial run, and the most as a share of a budget. The sample and all trials may take half of that.
TRIAL_CALLS, TRIAL_SHARE = 4000, 0.1
#: No trial has fewer calls than the first, and no smaller budget is spent on ordering draws. With less than the second,
#: moves never take the limit state's gradient.
FEWEST_CALLS, GUIDED_CALLS = 200, 400_000
MOST_FINAL_RUNS = 3
#: A sample does not grow by more than this factor without halving its cov².
STUCK_GROWTH = 12
#: The rank correlation with the best order of the draws at which another is good enough.
ROUGHLY = 0.65

UNORDERED = (
    "The calls were too few to learn which draws of the posterior matter. If a few of them hold most of the "
    "probability, the estimate may be far too low. Raise max_calls to 2,000 or more."
)

T = TypeVar("T")


@saved("study_over_draws")
@dataclass(kw_only=True)
class StudyOverDraws(Study):
    """Its pilot makes the sample. Runs are copies of ``trial`` and ``final``, whose accounts it takes over."""

    trial: Study
    final: Study
    least_draws: int = 0  #: Of the posterior itself, where several events are to share them.
    shared: PosteriorSample | None = None  #: Those draws.
    sample: PosteriorSample | None = None
    step: str = "warm up"  #: The next one; "" at the end.
    inner: Study | None = None  #: The run that is going on...
    order: Array | None = None  #: ...and the order of its draws.
    found: SampleEstimate | None = None  #: From the last run.
    places: FailurePlaces | None = None
    sizes: Array | None = None  #: What the windows are being grown to.
    last_gain: tuple[int, float] = (0, np.inf)  #: The sample's size and cov² when growing it last halved that.
    final_runs: int = 0
    is_current: bool = False  #: Whether the last run had all the windows.
    #: The sample's cov² in the last final run that severity did not explain, times the draws of the posterior itself.
    unexplained: float = 0.0
    result: tuple[Run, ...] = ()  #: The best final run with the sample's error: pooled, and then by chain.
    proposal: Mixture | None = None  #: One that the last run fitted, if it had one column of continuous noise.
    splits: bool = False
    visited: Array | None = None  #: The discrete columns of which the last run took every state.

    moves_particles = True

    @property
    def at_work(self) -> Study:
        return self.inner.at_work if self.inner else self

    def _remembered(self, name: str, key: tuple[object, ...], make: Callable[[], T]) -> T:
        """Return what ``make`` gave for these very objects. It is no field, so that checkpoints leave it out."""
        known = vars(self).get(name)
        if known is None or any(a is not b for a, b in zip(known[0], key, strict=True)):
            known = vars(self)[name] = key, make()
        return known[1]

    def view(self, problem: Problem) -> Problem:
        sample, order = self.sample, self.order
        if sample is None or order is None:
            return problem
        return self._remembered("_view", (order,), lambda: OverDraws(problem, sample.x, sample.weight, order))

    def _depths(self) -> Depths:
        sample, places = self.sample, self.places
        assert sample is not None and places is not None
        return self._remembered("_known_depths", (sample, places), lambda: Depths(sample, places))

    @property
    def calls(self) -> int:
        return super().calls + (self.inner.calls if self.inner else 0)

    @property
    def is_splitting(self) -> bool:
        return self.splits

    @property
    def enumerated(self) -> Array:
        return super().enumerated if self.visited is None else self.visited

    @property
    def posteriors(self) -> list[Array]:
        return [self.sample.x[resample(self.sample.weight, 1000, np.random.default_rng(0))]] if self.sample else []

    def plan(self, problem: Problem) -> bool:
        task, self.pilot.task = self.pilot.task, None
        self._take_in(task)
        while self.inner or self.step:
            if self.inner is None:
                if (task := getattr(self, f"_start_{self.step.replace(' ', '_')}")(problem)) is not None:
                    self.pilot.task = task
                    self.pilot.ledger.limit = self.pilot.ledger.spent + self._allowance(problem).for_task(task)
                    return True
            elif self.inner.plan(self.view(problem)):
                return True
            else:
                self._end_run(problem)
        return False

    def _take_in(self, task: Task | None) -> None:
        if isinstance(task, Enumeration):
            self.found, self.is_current = task.found, True
        elif isinstance(task, WarmUp | WindowChains | FirstScore | FailureScores):
            assert task.sample is not None
            if isinstance(task, WindowChains) and self.sample is not None and len(task.sample) == len(self.sample):
                self.step = "final"  # There were no calls left for a move.
            if self.step == "checked" and self.sample is not None:
                self.step = "" if task.sample is self.sample else "tilt"
                self.result, self.is_current = (self.result, True) if not self.step else ((), False)
            self.sample = task.sample
        if isinstance(task, FailureScores) and self.found is not None and task.served_by is not None:
            self.places = FailurePlaces(self.found.run.probability, task.rows, task.served_by)

    def _allowance(self, problem: Problem) -> Allowance:
        is_planned = problem.costly and not self.request.target_cov
        budget = self.request.max_calls or (planned_calls(self.request) if is_planned else None)
        return Allowance(problem, budget, self.calls, self.left, len(self.found.draw_weight) if self.found else 0)

    def _allowed_cov(self, problem: Problem) -> float:
        """Return the cov that the sample is planned to cause."""
        return (self.request.target_cov or Problem.default_cov) * (SAMPLE_SHARE if len(problem.noise) else 0.95)

    def _start_warm_up(self, problem: Problem) -> Task | None:
        self.step, self.sample = "fill", self.shared
        return None if self.shared else WarmUp()

    def _start_fill(self, problem: Problem) -> Task | None:
        assert self.sample is not None
        self.step, own = "first score", FIRST_DRAWS * bool(self.sample.kernels)
        size = min(max(self.least_draws, own), MOST_NUMBERS // 2 // len(problem.informed)) - len(self.sample)
        return WindowChains(sample=self.sample, window=0, size=size) if size > 0 and not self.sample.is_fixed else None

    def _start_first_score(self, problem: Problem) -> Task | None:
        assert self.sample is not None
        self.shared, self.step = self.sample, "trial"
        if (self._allowance(problem).budget or np.inf) < FEWEST_CALLS * problem.most_calls:
            self.step = "final"
            return None
        # A sample that can grow leaves most of its calls for that.
        self.sample = self.sample.thinned(self._allowance(problem).evaluations // (2 if self.sample.is_fixed else 5))
        return FirstScore(sample=self.sample)

    def _is_probably_enough(self, problem: Problem) -> bool:
        """Tell whether to skip the first trial: the sample is large and in order, and a final run can be repeated."""
        assert self.sample is not None and self.sample.scores is not None
        is_large = len(self.sample) >= LARGE_SAMPLE and np.ptp(self.sample.scores) > 0
        return bool(is_large and len(problem.noise) and self._allowance(problem).budget is None)

    def _start_trial(self, problem: Problem) -> Task | None:
        assert self.sample is not None
        self.step, budget = "failure scores", self._allowance(problem).budget
        calls = int(min(TRIAL_CALLS * problem.most_calls, TRIAL_SHARE * (budget or np.inf)))
        if self.places is None and self._is_probably_enough(problem):
            self.step, self.places = "final", FailurePlaces(1.0, np.zeros(0, int), np.zeros(0, int))
            return None
        if (
            len(problem.noise)
            and not FEWEST_CALLS <= calls // problem.most_calls <= self._allowance(problem).evaluations
        ):
            self.step = "final"
            return None
        return self._run(problem, self.trial, max_calls=calls, target_cov=None, chains=1)

    def _start_final(self, problem: Problem) -> Task | None:
        self.step, self.final_runs, target = "review", self.final_runs + 1, self.request.target_cov
        budget = self._allowance(problem).budget
        calls = self.left if self.request.max_calls or budget is None else max(budget - self.calls, budget // 2)
        if not len(problem.noise) and self.sample is not None and self.sample.scores is None:
            self.sample = self.sample.thinned(calls // problem.most_calls)
        return self._run(
            problem, self.final, max_calls=budget and max(calls, 1), target_cov=target and SAMPLE_SHARE * target
        )

    def _run(self, problem: Problem, kind: Study, **request: float | None) -> Task | None:
        """Start a copy of a study. Without noise there is nothing to sample, and each draw is evaluated once."""
        assert self.sample is not None
        sample = self.sample
        if not len(problem.noise):
            return Enumeration(sample=sample, earlier=self.found)
        asked = replace(self.request, draws=max(self.request.draws, FEWEST_FAILURES), **request)  # type: ignore[arg-type]
        self.inner = kind.afresh(asked, self.pilot.rng)
        self.order = np.lexsort([self.pilot.rng.random(len(sample)), self._severity()])
        return None

    def _severity(self) -> Array:
        assert self.sample is not None
        if self.places is not None:
            return self._depths().severity
        return np.zeros(len(self.sample)) if self.sample.scores is None else -self.sample.scores[:, 0]

    def _end_run(self, problem: Problem) -> None:
        inner, view = self.inner, self.view(problem)
        assert inner is not None and self.sample is not None and isinstance(view, OverDraws)
        runs = [run or NO_ESTIMATE for run in inner.chain_runs()]
        pooled = inner.estimate() or NO_ESTIMATE
        failures = reduce(joined, runs).failures if any(run.size for run in runs) else None
        chains = inner.at_work.pilot, *inner.at_work.chains
        probes = [(x.stratum, *x.ledger.probe, x.ledger.probe_results) for x in chains if x.ledger.probe]
        nearest = None
        if probes:  # The particle nearest to failure, and what a resumed checkpoint puts to the limit state again.
            stratum, u, margin, self.pilot.ledger.probe_results = min(probes, key=lambda probe: probe[2][1])
            u = stratum.imposed(u) if stratum else u
            nearest, self.pilot.ledger.probe = u[1:], (view.expanded(u), margin)
        if not inner.interrupted or self.found is None or pooled.cov < self.found.run.cov:
            self.found = SampleEstimate.of_run(view, replace(pooled, failures=failures), runs, nearest)
        own_chains = [self.pilot, *(self.chains if len(inner.chains) == len(self.chains) else [self.pilot])]
        for own, theirs in zip(own_chains, (inner.pilot, *inner.chains), strict=True):
            own.ledger.charge(theirs.ledger.visits, theirs.ledger.calls)
        if isinstance(inner, AutoStudy) and view.dim == 2 and not len(view.discrete):
            self.proposal = inner.decision.proposal if inner.decision.last_trials[1] else None
        self.reason, self.notes, self.splits = inner.reason, inner.notes, inner.is_splitting
        self.visited, self.is_current, self.inner, self.order = view.noise[inner.enumerated], True, None, None

    def _start_failure_scores(self, problem: Problem) -> Task | None:
        assert self.sample is not None and self.found is not None
        self.step, found, none = "tilt", self.found, np.zeros(0, int)
        self.places = replace(self.places or FailurePlaces(0.0, none, none), probability=found.run.probability)
        count = min(CANDIDATES, self._allowance(problem).evaluations // (6 * COMPARED))
        if not len(problem.noise) or not count or not len(found.rows):
            return None
        chosen = resample(found.weight, count, self.pilot.rng) if found.run.probability else np.zeros(1, int)
        return FailureScores(sample=self.sample, rows=found.rows[chosen], noise=found.noise[chosen])

    def _predicted_cov2(self) -> Array:
        """Return the sample's cov² by window, if failures go by severity as in the last run."""
        assert self.sample is not None and self.found is not None
        if not self.found.run.probability:
            return np.zeros(len(self.sample.tilts) + 1)
        return self.sample.cov2_by_window(self.found.smoothed_shares(self.sample, self._severity()))

    def _affordable(self, problem: Problem) -> int:
        assert self.sample is not None
        return self._allowance(problem).more_draws(self.sample, len(self.shared or ()))

    def _work_left(self, problem: Problem, cov2: float) -> float:
        assert self.sample is not None
        is_rough = cov2 > (2 * Problem.default_cov) ** 2
        return np.inf if self.request.target_cov else default_work_left(problem, self.sample, is_rough)

    def _chains(self, problem: Problem, window: int, size: int) -> WindowChains:
        assert self.sample is not None
        is_guided = (
            window > 0
            and (self._allowance(problem).budget or GUIDED_CALLS) >= GUIDED_CALLS
            and problem.has_smooth_scores
        )
        return WindowChains(sample=self.sample, window=window, size=size, guided=is_guided)

    def _start_tilt(self, problem: Problem) -> Task | None:
        assert self.sample is not None and self.places is not None
        depths, windows = self._depths(), len(self.sample.tilts)
        short = depths.depth - depths.shifted > STEP / 2
        # A window is needed if failure is near the sample's edge, and pays if the sample would have to grow anyway.
        wanted = (short & (depths.reach < depths.depth + 0.7)).any() or (
            short.any() and self._predicted_cov2().sum() > self._allowed_cov(problem) ** 2
        )
        size = min(WINDOW_DRAWS, self._affordable(problem) // 3)
        if not wanted or windows >= MOST_WINDOWS or size < FEWEST_DRAWS:
            self.step = "grow" if self.is_current else "trial"
            return None
        self.is_current, self.last_gain = False, (0, np.inf)
        return replace(self._chains(problem, windows + 1, size), new_tilt=depths.next_tilt(STEP))

    def _start_grow(self, problem: Problem) -> Task | None:
        """Bring the windows to their planned sizes in order, so that each starts from fresh draws of those before."""
        assert self.sample is not None
        sizes = np.bincount(self.sample.window)
        if self.sizes is None or len(self.sizes) != len(sizes) or (self.sizes <= sizes).all():
            self.sizes = self._planned_sizes(problem, sizes)
        if not (lacking := np.flatnonzero(self.sizes > sizes)).size:
            self.step = "final"
            return None
        return self._chains(problem, int(lacking[0]), int((self.sizes - sizes)[lacking[0]]))

    def _planned_sizes(self, problem: Problem, sizes: Array) -> Array:
        """Return the sizes to grow to, which are the present ones if that is not needed or not possible."""
        assert self.sample is not None
        cov2, allowed = self._predicted_cov2(), self._allowed_cov(problem)
        cov2[0] += self.unexplained / sizes[0]
        most = min(2 * len(self.sample), self._affordable(problem), self._work_left(problem, cov2.sum()))
        if cov2.sum() < self.last_gain[1] / 2:
            self.last_gain = len(self.sample), float(cov2.sum())
        is_stuck = len(self.sample) > STUCK_GROWTH * self.last_gain[0]  # As with chains that stay in their modes.
        if cov2.sum() <= allowed**2 or is_stuck or most < WINDOW_DRAWS // 4:
            return sizes
        return planned_sizes(sizes, cov2, allowed, most)

    def _start_review(self, problem: Problem) -> Task | None:
        assert self.sample is not None and self.found is not None
        self.step, runs, tilted = "", self._completed(), int((self.sample.window > 0).sum())
        method = self.reason if len(problem.noise) else "The event has no noise, so each draw was evaluated once."
        self.reason = (
            f"{method} The posterior's sample had {len(self.sample):,} draws, {tilted:,} of them tilted.".strip()
        )
        if not self.result or _is_better(runs[0], self.result[0]):
            self.result = runs
        found, places = self.found, self.places
        if places is None or self.final_runs >= MOST_FINAL_RUNS or self._affordable(problem) < WINDOW_DRAWS:
            return None
        cov2, had_no_trial = runs[0].cov2 - found.run.cov2, bool(len(problem.noise) and not len(places.rows))
        most = self.request.target_cov or max(Problem.default_cov, SLACK * found.run.cov)
        is_rough = runs[0].cov > most and cov2 > self._allowed_cov(problem) ** 2
        if not found.run.probability:
            self.step = "failure scores" if had_no_trial and self.final_runs == 1 else ""
        elif UNREACHED in runs[0].notes or is_rough and self._work_left(problem, cov2) > WINDOW_DRAWS:
            self.step = "failure scores"
            if len(places.rows):  # Otherwise severity has yet to learn from any failures.
                self.unexplained = max(cov2 - self._predicted_cov2().sum(), 0) * int((self.sample.window == 0).sum())
        elif had_no_trial:  # The run stands if its failures order the draws roughly as it had them.
            self.step, chosen = "checked", resample(found.weight, CANDIDATES // 4, self.pilot.rng)
            return FailureScores(sample=self.sample, rows=found.rows[chosen], noise=found.noise[chosen], alike=ROUGHLY)
        return None

    def _completed(self) -> tuple[Run, ...]:
        """Return the last run with the sample's error: pooled, and then by chain."""
        assert self.sample is not None and self.found is not None
        self.places = self.places and replace(self.places, probability=self.found.run.probability)
        pooled, *runs = self.found.completed(self.sample, self._severity(), self._depths() if self.places else None)
        is_unordered = self.places is None and self.found.lineage is not None and not self.interrupted
        pooled = replace(pooled, notes=self.notes + pooled.notes + (UNORDERED,) * is_unordered)
        self.notes = ()
        return pooled, *(runs[i % len(runs)] for i in range(len(self.chains)))

    def extend(self, request: Request) -> bool:
        return False

    def interrupt(self) -> None:
        self.interrupted, self.pilot.task = True, None
        if self.inner is not None and "_view" in vars(self):
            self.inner.interrupt()
            self._end_run(vars(self)["_view"][1].whole)
        if self.found is not None and not self.result:
            self.result = self._completed()

    def estimate(self) -> Run | None:
        return self.result[0] if self.result else None

    def chain_runs(self) -> list[Run | None]:
        return list(self.result[1:]) or super().chain_runs()


def _is_better(new: Run, old: Run) -> bool:
    """Tell whether a later run has less error, or shows that the earlier one missed a part of the probability."""
    return new.cov <= old.cov or UNREACHED in old.notes or new.interval[0] > old.interval[1]
