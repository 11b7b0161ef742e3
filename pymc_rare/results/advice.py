"""What a user can do to give a run more work. That depends on the settings that it had."""

import numpy as np
import xarray as xr

from pymc_rare.engine.budget import CALLS_PER_DRAW

#: These methods run one round of ``draws`` particles, however many calls they are allowed.
SIZED_BY_DRAWS = ("subset", "ipim", "apim", "cross_entropy", "islands")
#: These draw from the model as it is, so they take about 1 / p calls to see one failure.
CRUDE = ("mc", "qmc", "gbas")
#: How much more work to ask for. Four times halves a sampling error. A surrogate's error falls faster, and its calls
#: cost more.
SAMPLING_FACTOR, SURROGATE_FACTOR = 4, 2
#: An error that is this share of the whole leaves little to gain from lowering the rest.
MOSTLY = 0.8


def _rounded_up(count: float) -> int:
    """Return the next whole number that has two significant digits."""
    unit = 10 ** max(int(np.log10(max(count, 1))) - 1, 0)
    return int(np.ceil(count / unit)) * unit


def more_work(group: xr.Dataset, takes_draws: bool = True) -> str:
    """Return a sentence that names the argument to change and its new value, from a result's ``reliability`` group.

    ``takes_draws`` is whether the function that the user called lets them set the particles of a run.
    """
    settings, calls, cov = group.attrs, int(group["calls"]), float(group["cov"])
    if settings["stop"] == "interrupt":
        return "Run it again, and let it finish."
    if settings.get("cov_of_draws", 0) > MOSTLY * cov:
        return (
            "More calls cannot help, since most of the error is that of the draws in posterior=. Pass more draws, or "
            "put the likelihood in the model."
        )
    cap = np.nan_to_num(settings["max_calls"])
    if settings.get("surrogate"):
        return f"Run it again with max_calls={_rounded_up(SURROGATE_FACTOR * max(calls, cap)):_}."
    if settings["method"] in CRUDE and not group["probability"]:
        return "Run it again with method='auto'."
    # Larger levels are no help where the cap left no room for another one.
    is_capped = settings["stop"] == "budget" or 0 < cap < calls + 2 * settings["draws"] * group.sizes["chain"]
    misses_target = settings["target_cov"] < cov < np.inf
    if settings["method"] in SIZED_BY_DRAWS and not is_capped and not misses_target:
        if not takes_draws:
            return "Run it again with method='auto'."
        more_calls = f" and max_calls={_rounded_up(SAMPLING_FACTOR * cap):_}" if cap else ""
        return f"Run it again with draws={SAMPLING_FACTOR * int(settings['draws']):_}{more_calls}."
    needed = 1.5 * calls * (cov / settings["target_cov"]) ** 2 if misses_target else 0
    planned = cap or CALLS_PER_DRAW * settings["draws"] * group.sizes["chain"]
    return f"Run it again with max_calls={_rounded_up(max(needed, SAMPLING_FACTOR * max(calls, planned))):_}."
