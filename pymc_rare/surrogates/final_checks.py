"""Check the final draws on a surrogate, which reach further than the candidates that the learning saw."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.estimates.run import MORE_CALLS, Run
from pymc_rare.problem.base import PosteriorDraws, Problem
from pymc_rare.problem.emulation import Emulation
from pymc_rare.smc.given_draws import NotStationary
from pymc_rare.smc.tempering import Tempering
from pymc_rare.surrogates.candidates import BAND
from pymc_rare.surrogates.splitting import finished, free_context
from pymc_rare.surrogates.training import Training

#: A share of the estimate that is worth a finding.
NOTABLE_SHARE = 0.01

FOREIGN_DRAWS = (
    "The draws in posterior= do not follow the posterior that the surrogate gives, so the estimate may be far off. "
    f"Unless they come from another model or black box, the surrogate is too rough. {MORE_CALLS}"
)
UNCALLED_MODE = (
    "The posterior has a small separate mode that could matter, and no real call was made there. The surrogate only "
    f"extrapolates to it, so the estimate may be far off in either direction. {MORE_CALLS}"
)


def _failures(runs: Sequence[Run | None]) -> tuple[Array, Array] | None:
    """Return the failed particles of all chains, with weights that sum to one."""
    parts = [(run.failures.particles.u, run.probability * run.failures.weight) for run in runs if run and run.failures]
    if not sum(weight.sum() for _, weight in parts):
        return None
    u, weight = map(np.concatenate, zip(*parts, strict=True))
    return u, weight / weight.sum()


def sure_share(training: Training, emulation: Emulation, runs: Sequence[Run | None]) -> float:
    """Return the share of the failures that would still fail with the predictions at the safe edge of their band."""
    found = _failures(runs)
    return float(found[1] @ (training.indices(emulation, found[0]) < -BAND)) if found else 1.0


def unanswered(training: Training, emulation: Emulation, runs: Sequence[Run | None]) -> tuple[str, ...]:
    """Report failures that are such only since a box without ``on_error`` is predicted to give no answer."""
    found, notes = _failures(runs), []
    for i, box in enumerate(emulation.boxes):
        if found and training.failing[i] and box.on_error == "raise":
            uses = emulation.inputs(found[0], training.surrogates, i)
            share = found[1] @ np.any(
                [training.surrogates[i].answers(np.nan_to_num(x), None) <= 0 for x in uses], axis=0
            )
            if share > NOTABLE_SHARE:
                notes.append(
                    f"The black box {box.name} raised an error or gave NaN in some calls. Inputs like those were "
                    f"counted as failures and make up {share:.0%} of the estimate, so it may be too high. Say what "
                    "such a call means, with on_error='failed' or on_error='safe'."
                )
    return tuple(notes)


def foreign_draws(given: PosteriorDraws | None, surrogate: Problem, rng: np.random.Generator) -> tuple[str, ...]:
    """Report a user's draws that do not stay where they are under MCMC on a surrogate's posterior."""
    if given is not None:
        surrogate = copy(surrogate)
        surrogate.posterior_draws = given
        try:
            finished(Tempering(size=0), free_context(surrogate, rng))
        except NotStationary:
            return (FOREIGN_DRAWS,)
    return ()
