"""Findings about what a run could not see, which only the model can tell."""

from collections.abc import Iterator

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.study import Study
from pymc_rare.estimates.run import Run
from pymc_rare.estimates.uncertainty import FEWEST_LINEAGES
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.smc.posterior_modes import find_regions

#: A lost mode is reported if it holds more of the posterior than this share of the estimate.
NOTABLE = 0.01
#: A state is too rare to come up by chance if it is expected fewer times than this.
FEWEST_SIGHTINGS = 5

STALLED = (
    "The search seems to have stalled at a discrete state that the data make unlikely. The estimate may be far too "
    "low, so the upper end of its interval was set to 1, which means that the run gives no upper bound. Fix each "
    "state in turn with pm.do, and weight the results by the states' posterior probabilities."
)


def model_findings(study: Study, problem: CompiledProblem, pooled: Run) -> list[str]:
    """Return findings about discrete states and posterior modes that the run may never have visited."""
    return [*_rare_states(study, problem, pooled), *_lost_modes(study, problem, pooled)]


def stalled_at_discrete_state(study: Study, problem: CompiledProblem, pooled: Run) -> bool:
    """Tell whether a run with few lineages was following the latent normal of a discrete variable that has data."""
    collapsed = not pooled.probability or pooled.inverse_ess * FEWEST_LINEAGES > 1
    return (
        collapsed
        and study.moves_particles
        and problem.smoothed
        and bool(np.isin(problem.discrete, problem.informed).any())
    )


def _rare_states(study: Study, problem: CompiledProblem, pooled: Run) -> Iterator[str]:
    for name, jump in problem.jumps.items():
        if np.isin(columns := problem.columns.of(name), study.enumerated).any():
            continue
        # The default method's wide draws and its proposal try every state, unless data inform it.
        is_left_to_chance = study.is_splitting or study.moves_particles and np.isin(columns, problem.informed).any()
        is_rare = 0.05 * pooled.probability < jump < FEWEST_SIGHTINGS / max(study.visits, 1)
        if is_left_to_chance and is_rare and not _fails_in_every_state(study, problem, columns):
            yield (
                f"'{name}' has a state too rare to come up by chance in this run, and the search could not be steered "
                "towards it. If that state causes failures, the estimate is too low. Fix the variable at that state "
                "with pm.do, and add the result times the state's probability."
            )


def _fails_in_every_state(study: Study, problem: CompiledProblem, columns: Array) -> bool:
    """Tell whether the run's failures hold every state of these columns, which shows that it got to them all."""
    marginals = problem.marginals.only(np.isin(problem.marginals.columns, columns))
    seen = np.zeros(marginals.probabilities.shape, bool)
    for run in study.chain_runs():
        if run and run.failures:
            seen[np.arange(len(marginals)), marginals.states(run.failures.particles.u)] = True
    return len(marginals) == len(columns) and bool(seen[marginals.probabilities > 0].all())


def _lost_modes(study: Study, problem: CompiledProblem, pooled: Run) -> Iterator[str]:
    is_searchable = problem.posterior_draws is None and not problem.has_opaque_weight  # No simulator runs for this.
    if study.carries_modes or study.interrupted or not (is_searchable and pooled.probability and study.posteriors):
        return
    least = NOTABLE * pooled.probability
    regions = find_regions(problem, np.concatenate(study.posteriors), np.random.default_rng(0), least / 100)
    if regions is not None and (mode := regions.minor[0]).mass > least:
        yield (
            f"The posterior has a separate mode, of probability {regions.chances[1]:.1g}, that the run hardly visited: "
            f"near {problem.informed_at(np.median(mode.draws, axis=0))}. Most failures may come from it, so the "
            "estimate may be far too low. Confine the model to that mode with a pm.Potential, and add the result "
            "times the mode's probability."
        )
