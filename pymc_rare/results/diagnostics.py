"""What may be wrong with a result, in plain words.

Every finding, here or in another module, says what happened, what that means for the number, and one thing to do.
"""

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_rare import compat
from pymc_rare.estimates.run import MORE_CALLS
from pymc_rare.estimates.uncertainty import FEWEST_LINEAGES
from pymc_rare.results.advice import more_work
from pymc_rare.results.format import read

LOWEST_ACCEPTANCE = 0.02
#: The least effective sample size of importance weights, and the share of one that makes a heavy tail matter.
FEWEST_WEIGHTS, LARGEST_SHARE = 25, 0.05

#: Above this cov an estimate is rough, unless the user's target allows it.
ROUGH_COV = 0.3

_CHECK_MARGIN = "Check that the event is possible, and that its margin keeps falling towards it."
_SEARCH_LONGER = "If it is possible, set max_calls, and the search will go on for that many."
#: Why a run can end early, and what to do about each cause.
_STOPS = {
    "budget": ("the budget of calls ran out", MORE_CALLS),
    "plateau": ("the margin stopped falling", _CHECK_MARGIN),
    "floor": ("the probability fell too low to go on", "Check the units and the direction of the event."),
    "interrupt": ("it was interrupted", MORE_CALLS),
}


class ReliabilityWarning(UserWarning):
    """A finding of ``diagnose``: a reason to distrust an estimate.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(), pm.Model():
    ...     warnings.simplefilter("error", pmr.ReliabilityWarning)  # A finding now stops the program.
    ...     idata = pm.sample_rare(pm.Normal("load", 10, 2) > 18, random_seed=1)
    """


def _progress(group: xr.Dataset) -> Iterator[str]:
    (stop, remedy), calls = _STOPS.get(group.attrs["stop"], ("", MORE_CALLS)), int(group["calls"])
    if group.attrs["stop"] == "budget" and np.isnan(group.attrs["max_calls"]):
        stop = "the default budget of calls ran out"
    if group.attrs["stop"] == "plateau" and np.isnan(group.attrs["max_calls"]):
        remedy = f"{remedy} {_SEARCH_LONGER}"
    if float(group["probability"]) == 0:
        if group.attrs.get("exact"):
            yield (
                "The probability is exactly 0, or below 1e-308: no states that are possible bring the event about. "
                "If you expected some to, check its logic and which state counts as failed."
            )
            return
        if group.attrs["method"] == "form" and json.loads(group.attrs["notes"]):  # Those say why it has no result.
            return
        upper = float(group["interval"][1])
        bound = (
            f"the run shows only that it is below {upper:.2g}" if upper < 1 else "the run gives no upper bound for it"
        )
        yield (
            f"No failure was reached in {calls:,} calls{': ' + stop if stop else ''}. That does not show that the "
            f"probability is 0, though the event may be impossible as it is written; {bound}. {remedy}"
        )
        return
    if stop:
        yield f"The run ended early because {stop}, so the estimate is rough. {remedy}"
    if missed := int(group["missed_chains"]):
        yield (
            f"{missed} of {group.sizes['chain']} chains reached no failure, so the estimate is rough, and its interval "
            f"was widened to allow for them. {remedy}"
        )
    if float(group["cov"]) > group.attrs["target_cov"]:
        yield (
            f"The coefficient of variation is {float(group['cov']):.3g} after {calls:,} calls, above the target of "
            f"{group.attrs['target_cov']:.3g}, so the interval is wider than you asked for. {remedy}"
        )
    elif float(group["cov"]) > ROUGH_COV and np.isnan(group.attrs["target_cov"]) and not (stop or missed):
        yield (
            f"The coefficient of variation is {float(group['cov']):.2g} after {calls:,} calls, so the estimate is "
            f"rough, and may be further off than the interval says. {remedy}"
        )


def _error_bar(group: xr.Dataset) -> Iterator[str]:
    if 0 < float(group["lineages"]) < FEWEST_LINEAGES:
        yield (
            f"The estimate rests on about {float(group['lineages']):.1f} independent lineages, or "
            "starting draws, and may be further off than the interval says. They are too few for its error bar to be "
            f"reliable. {MORE_CALLS}"
        )
    chains = group["chain_probability"].values
    if group["chains_disagree"]:
        yield (
            f"The chains disagree by more than their error bars, from {chains.min():.2g} to {chains.max():.2g}. Some "
            f"may have missed a way of failing, so the interval was widened to cover them all. {MORE_CALLS}"
        )


def _weights(group: xr.Dataset) -> Iterator[str]:
    effective, shape, share = (float(group[name]) for name in ("lineages", "pareto_k", "largest_share"))
    # Bounded weights in a few clusters can mimic a heavy tail, so its shape counts only if its top has weight.
    if share > 0 and (effective < FEWEST_WEIGHTS or (shape > 0.7 and share > LARGEST_SHARE)):
        tail = f" (Pareto k {shape:.2f})" if np.isfinite(shape) else ""
        yield (
            "The importance weights have collapsed, so that a few draws carry the estimate: their effective sample "
            f"size is {effective:.0f}, and the largest holds {100 * share:.2g}%{tail}. The estimate may be too low "
            f"and its interval too narrow. {MORE_CALLS}"
        )


def _mixing(group: xr.Dataset, levels: xr.Dataset) -> Iterator[str]:
    acceptance, step = levels["acceptance"].values, group.attrs["step"]
    # A Gibbs sweep counts only redraws that would change a state. Most are rejected, so a low rate is normal.
    if float(group["probability"]) > 0 and step != "gibbs" and np.any(acceptance < LOWEST_ACCEPTANCE):
        yield (
            f"At some level only {np.nanmin(acceptance):.1%} of the moves were accepted, so the particles hardly "
            "explored, and the estimate may be further off than the interval says. "
            + ("Leave step= out, so that the moves are chosen for you." if step else MORE_CALLS)
        )


def findings_of(idata: compat.Result, takes_draws: bool = True) -> list[str]:
    """Return what ``diagnose`` does. See ``more_work`` for ``takes_draws``."""
    group = read(idata, "reliability")
    mixing = _mixing(group, read(idata, "levels")) if compat.has_group(idata, "levels") else ()
    found = [*_progress(group), *_error_bar(group), *_weights(group), *mixing, *json.loads(group.attrs["notes"])]
    return [x.removesuffix(MORE_CALLS) + more_work(group, takes_draws) if x.endswith(MORE_CALLS) else x for x in found]


def diagnose(idata: compat.Result) -> list[str]:
    """Return the findings about a result of ``sample_rare``: an empty list when nothing is wrong.

    Each says what happened, what that means for the number, and one thing to do under the settings of that run.

    Examples
    --------
    >>> with pm.Model():
    ...     load = pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(load > 18, random_seed=1)
    >>> pmr.diagnose(idata)
    []
    """
    return findings_of(idata)
