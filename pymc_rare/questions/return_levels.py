"""The level that a quantity exceeds with a given probability.

A run of the event "quantity >= level" gives its exceedance curve, exactly at that level and roughly around it. Short
runs move the level to where the curve has the wanted probability, and a last, full run is read there. The interval is
where the curve's band has it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from pymc_rare import compat
from pymc_rare.engine.budget import Request
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.graph.basic import typical
from pymc_rare.questions.several import NOT_RUN, Several, warn_of
from pymc_rare.results.diagnostics import diagnose
from pymc_rare.results.estimate import estimate, exceedance

COLUMNS = ("level", "lower", "upper", "calls", "findings")
#: A run is near enough if its probability is within this factor of the wanted one.
NEAR = 2.5
#: The cov of a short run, its share of ``max_calls``, and the most short runs and full ones for one level.
ROUGH_COV, ROUGH_SHARE, MOST_ROUGH_RUNS, MOST_FULL_RUNS = 0.2, 0.1, 12, 3
#: The curve is continued at most this far in the normal score, from the slope over its last such stretch.
LEAP, STRETCH = 3.0, 0.8

NOT_FOUND = (
    "No run came near this probability, so the level is read from a distant part of a curve. Check that the quantity "
    "varies smoothly and can exceed it, or allow more calls."
)


def return_level(quantity: Any, probability: Any, **options: Any) -> xr.Dataset:
    """Return the level that a quantity exceeds with each given probability.

    For a yearly maximum, the level of a return period of T years has the probability 1 / T. For a low level, such as a
    characteristic strength, pass the negative of the quantity.

    Parameters
    ----------
    quantity
        A real tensor of any shape, or its name.
    probability
        A number between 0 and 1, or several.
    **options
        Those of ``sample_rare``. ``target_cov``, which is that of the probability, and ``max_calls`` hold for each
        level on its own, and a ``checkpoint`` becomes a numbered file for each run.

    Returns
    -------
    Dataset
        On the quantity's dims and along ``probability``: ``level``, its 95% interval ``lower`` and ``upper``,
        ``calls``, and ``findings`` as in ``probabilities``. For a discrete quantity, the level is the least value
        that is exceeded with at most that probability.
    """
    wanted = np.asarray(probability)
    if wanted.dtype.kind not in "fiu" or wanted.ndim > 1 or not wanted.size or not np.all((wanted > 0) & (wanted < 1)):
        raise ValueError(
            f"probability must be one or more numbers between 0 and 1, not {probability!r}. For a return period T, "
            "pass 1 / T."
        )
    several = Several("return_level", [quantity], options)
    if several.compiled.events[0].type.dtype.startswith(("bool", "complex")):
        raise TypeError("return_level takes a real quantity, such as a water level, and not an event.")
    if several.algorithm.method._name in ("form", "gbas"):
        raise ValueError("return_level needs an exceedance curve, which this method does not give. Use method='auto'.")
    dims, coords = several.axes(0, (*COLUMNS, "probability"))
    shape, flat = several.compiled.shape(0), wanted.ravel().astype(float)
    searches = {index: _Search(several, index) for index in np.ndindex(shape)}
    cases = [(index, i) for index in searches for i in np.argsort(-flat)]
    found = {case: searches[case[0]].level(flat[case[1]]) for case in several.each(cases, "Levels")}
    places = [(index, i) for index in searches for i in range(len(flat))]
    rows = [found.get(place, (np.nan, -np.inf, np.inf, 0, NOT_RUN)) for place in places]
    warn_of([row[-1] for row in rows], lambda i: f"probability {flat[places[i][1]]:.3g}")
    axes = dims + ["probability"] * wanted.ndim
    table = {name: (axes, np.reshape([row[i] for row in rows], shape + wanted.shape)) for i, name in enumerate(COLUMNS)}
    return xr.Dataset(table, coords | {"probability": wanted.astype(float)})


class _Curve:
    """P(quantity >= level) at rising levels, from one run."""

    def __init__(self, result: compat.Result, at: float) -> None:
        curve = exceedance(result).isel(threshold=slice(None, None, -1))
        curve = curve.isel(threshold=np.isfinite(curve["threshold"].values) & (curve["probability"].values > 0))
        self.at, self.found, self.findings = at, estimate(result), diagnose(result)
        self.level = at - curve["threshold"].values
        self.rows = np.minimum.accumulate([curve[name].values for name in ("probability", "lower", "upper")], axis=1)

    def crossing(self, row: int, probability: float) -> float:
        """Return where the curve or a side of its band has a probability; NaN if it does not get there."""
        scores = -special.ndtri(np.clip(self.rows[row], 1e-300, 1 - 1e-9))
        return float(np.interp(-special.ndtri(probability), scores, self.level, np.nan, np.nan))

    def is_near(self, probability: float) -> bool:
        """Tell whether the run was made at about this probability, or at a step of the curve that holds it."""
        level = self.crossing(0, probability)
        is_at_step = abs(level - self.at) <= 1e-9 * np.ptp(self.level)
        return is_at_step or not np.isnan(level) and 1 / NEAR < self.found.probability / probability < NEAR

    def guess(self, probability: float) -> float:
        """Return the level of a probability, by going on from the nearer end of the curve if it is not on it."""
        if not np.isnan(level := self.crossing(0, probability)):
            return level
        scores, wanted = -special.ndtri(np.clip(self.rows[0], 1e-300, 1 - 1e-9)), -special.ndtri(probability)
        if wanted < scores[0]:
            return float(self.level[0] - 0.5 * np.ptp(self.level))
        # The far end rests on few draws, so the slope is taken where the band is still narrow.
        top = scores[self.rows[2] <= 4 * self.rows[1]].max(initial=scores[len(scores) // 2])
        first, before, last = np.interp(top - STRETCH * np.arange(2, -1, -1), scores, self.level)
        if last == before:  # The curve is flat, as between the values of a count.
            return float(self.level[-1] + max(np.ptp(self.level), abs(self.level[-1]), 1.0))
        growth = float(np.clip((last - before) / max(before - first, 1e-300), 0.5, 4)) + 1e-6
        stretches = min(wanted - top, LEAP) / STRETCH
        further = last + (last - before) * growth * (growth**stretches - 1) / (growth - 1)
        return float(max(further, self.level[-1] + 0.1 * (last - before)))


class _Search:
    """The runs of one element. Each level starts from the curve that the one before it left."""

    def __init__(self, several: Several, index: tuple[int, ...]) -> None:
        self.several, self.index = several, index
        self.curve: _Curve | None = None
        self.calls = 0

    def _problem(self, level: float) -> CompiledProblem:
        return self.several.compiled.problem(
            0, self.index, lambda x: x.astype("float64") >= pt.constant(level, dtype="float64")
        )

    def _run(self, level: float, request: Request) -> _Curve:
        self.curve = _Curve(self.several.run(0, self._problem(level), request), level)
        self.calls += self.curve.found.calls
        if not len(self.curve.level):
            raise ValueError("A run ended without any finite value of the quantity. Check it, or allow more calls.")
        return self.curve

    def level(self, probability: float) -> tuple[float, float, float, int, str]:
        request, self.calls, curve = self.several.request, 0, self.curve
        budget = request.max_calls
        rough = replace(
            request, target_cov=ROUGH_COV, max_calls=budget and max(int(ROUGH_SHARE * budget), 2 * request.chains)
        )
        if curve is None:  # The first run is at the quantity's value with all normals at 0, and is crude Monte Carlo.
            middle = -float(typical(self._problem(0.0).graphs.margin))
            curve = self._run(middle if np.isfinite(middle) else 0.0, rough)
        for _ in range(MOST_ROUGH_RUNS):
            known = curve.crossing(2, probability * NEAR) <= curve.crossing(1, probability / NEAR)
            if known or curve.is_near(probability) or self.several.interrupted or self.calls > (budget or np.inf) / 2:
                break
            curve = self._run(curve.guess(probability), rough)
        for _ in range(0 if self.several.interrupted else 1 if budget else MOST_FULL_RUNS):
            curve = self._run(
                curve.guess(probability),
                replace(request, max_calls=budget and max(budget - self.calls, request.chains)),
            )
            if curve.is_near(probability) or self.several.interrupted:
                break
        findings = curve.findings + [NOT_FOUND] * (not curve.is_near(probability))
        lower, upper = (
            np.nan_to_num(curve.crossing(row, probability), nan=far, posinf=far, neginf=far)
            for row, far in ((1, -np.inf), (2, np.inf))
        )
        return curve.guess(probability), float(lower), float(upper), self.calls, "\n".join(findings)
