"""Choose how a method meets a model's data.

By itself a method tempers its particles, and weighs them in one set of whitened coordinates. That takes the fewest
calls, but needs a small posterior that is roughly Gaussian. A survey, which makes no calls, tells whether this one is,
and whether it has small separate modes.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.method import Method, Setup
from pymc_rare.engine.study import Study
from pymc_rare.importance_sampling.mixture import Mixture
from pymc_rare.kernels.draw_holding import DrawHoldingKernel
from pymc_rare.kernels.portfolio import PortfolioKernel
from pymc_rare.methods.auto.method import Auto
from pymc_rare.methods.auto.study import AutoStudy
from pymc_rare.methods.by_mode import StudyByMode
from pymc_rare.methods.over_draws import TRIAL_CALLS, StudyOverDraws
from pymc_rare.posterior_sampling.sample import PosteriorSample
from pymc_rare.problem.base import PosteriorDraws, Problem
from pymc_rare.problem.ledger import Ledger
from pymc_rare.problem.modes import Regions
from pymc_rare.problem.over_draws import OverDraws
from pymc_rare.problem.target import Context
from pymc_rare.smc.given_draws import starting_points
from pymc_rare.smc.posterior_modes import MOST_COLUMNS, evidence, find_regions
from pymc_rare.smc.tempering import Tempering

#: Up to this many informed columns a method always tempers by itself. Beyond MOST_COLUMNS it never does, if it has the
#: choice, and in between only if the importance weights of the whitened posterior have a cov² of at most EVEN_WEIGHTS.
FEW_COLUMNS, EVEN_WEIGHTS = 8, 3.0
#: A likelihood that computes more numbers than this is too slow to evaluate at every call, unless calls are slow too.
MUCH_WORK = 30_000
KNOWN_PROPOSALS = 6

P = TypeVar("P", bound=Problem)


@dataclass(frozen=True)
class Survey:
    """What is known of a posterior before any call."""

    over_draws: bool = False  #: Whether to sample it apart from the noise.
    regions: Regions | None = None  #: If it has small separate modes.
    draws: Array | None = None  #: If tempering gave them, and they mixed well.


@dataclass
class SharedPosterior:
    """What the studies of several events of one model pass on to each other."""

    least_draws: int = 0
    survey: Survey | None = None
    sample: PosteriorSample | None = None
    proposals: tuple[Mixture, ...] = ()  #: Of the last runs over that sample that had one column of continuous noise.

    def learn(self, study: Study) -> None:
        """Keep what a finished study can pass on."""
        if isinstance(study, StudyOverDraws):
            self.sample = study.shared
            if study.proposal is not None:
                self.proposals = (*self.proposals[1 - KNOWN_PROPOSALS :], study.proposal)

    def started(self, problem: P) -> P:
        """Return a problem that starts from the surveyed draws, if there are any and they show the whole posterior."""
        if self.survey is None or self.survey.draws is None or self.survey.regions or self.survey.over_draws:
            return problem
        problem = copy(problem)
        problem.posterior_draws = PosteriorDraws(self.survey.draws, self.survey.draws, is_users=False)
        return problem


def _survey(problem: Problem, rng: np.random.Generator) -> Survey:
    columns, given, context = len(problem.informed), problem.posterior_draws, Context(problem, Ledger(), rng)
    if problem.has_fixed_draws:
        return Survey(over_draws=True)
    if columns > MOST_COLUMNS or problem.weight_work > MUCH_WORK and not problem.costly:
        return Survey(over_draws=given is not None or problem.has_smooth_weight)
    if problem.has_opaque_weight or given is not None and columns <= FEW_COLUMNS:
        return Survey()
    if given is not None:
        draws = starting_points(context, np.linspace(0, len(given.lower) - 1, 500).astype(int))
        return Survey(over_draws=evidence(problem, draws, rng)[1] > EVEN_WEIGHTS)
    task = Tempering(size=0)
    while not task.done:
        task = task.advance(context)
    assert context.ledger.posterior is not None
    draws = context.ledger.posterior
    if regions := find_regions(problem, draws, rng):
        return Survey(regions=regions)
    is_uneven = columns > FEW_COLUMNS and evidence(problem, draws, rng)[1] > EVEN_WEIGHTS
    return Survey(over_draws=is_uneven and problem.has_smooth_weight, draws=None if task.notes else draws)


def routed_study(method: Method, setup: Setup, shared: SharedPosterior) -> Study:
    """Make a method's study of a problem that has data."""
    problem = setup.problem
    # A generator of its own leaves the study's random numbers the same, whatever the survey does.
    shared.survey = survey = shared.survey or _survey(problem, setup.generators[0].spawn(1)[0])
    if survey.regions is not None:
        halved = replace(setup.request, max_calls=setup.request.max_calls and setup.request.max_calls // 2)
        return setup.study(StudyByMode, template=method._study(replace(setup, request=halved)), regions=survey.regions)
    if not survey.over_draws:
        return method._study(setup)
    view = OverDraws(problem, np.zeros((1, len(problem.informed))), np.ones(1), np.zeros(1, int))
    # In a plane aCS is enough to find the failures for a proposal, and takes far less time than fitting moves.
    is_plain = view.dim <= 2 and isinstance(method, Auto) and not problem.costly
    inner = replace(
        setup, problem=view, kernel=DrawHoldingKernel() if is_plain else PortfolioKernel(DrawHoldingKernel())
    )
    final = method._study(inner)
    if is_plain and isinstance(final, AutoStudy) and not len(view.discrete):
        final.known_proposals = shared.proposals
    return setup.study(
        StudyOverDraws,
        trial=Auto()._study(replace(inner, request=replace(setup.request, max_calls=TRIAL_CALLS))),
        final=final,
        least_draws=shared.least_draws,
        shared=shared.sample,
    )
