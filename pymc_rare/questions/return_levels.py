"""The level that a quantity exceeds with a given probability.

A run of the event "quantity >= level" gives its exceedance curve, exactly at that level and roughly around it. Short
runs move the level to where the curve has the wanted probability, and a last, full run is read there. The interval is
where the curve's band has it. A level in the lower tail is found as one in the upper tail of the negative.

Each run's checkpoint records what the run was for, so that a later call can repeat the search at no cost, and then
continue the full runs.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from itertools import count, takewhile
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from scipy import special

from pymc_rare import compat
from pymc_rare.arrays import Array
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.graph.basic import typical
from pymc_rare.questions.several import NOT_RUN, Several, warn_of
from pymc_rare.results.diagnostics import diagnose
from pymc_rare.results.estimate import estimate, exceedance
from pymc_rare.runtime.checkpoint import header_of

COLUMNS = ("level", "lower", "upper", "calls", "findings")
#: A run aims at this many times the wanted probability, since its curve is most exact just within its failures. It is
#: near enough if its band at the wanted one is at most WIDER times as wide as at its own level, and if its own
#: probability is within the factor NEAR, beyond which a posterior's sample may not reach.
AIM, WIDER, NEAR = 1.4, 2.0, 6.0
#: The cov of a short run, its share of ``max_calls``, and its calls without that.
ROUGH_COV, ROUGH_SHARE, ROUGH_CALLS = 0.2, 0.12, 10_000
#: The most short runs and full ones for one level.
MOST_ROUGH_RUNS, MOST_FULL_RUNS = 16, 3
#: The curve is continued at most this far in the normal score, from the slope over its last such stretch.
LEAP, STRETCH = 3.0, 0.8
#: A level that is exceeded with a larger probability lies in the lower tail.
LOWER_TAIL = 0.9
#: A level is a whole number if it is this near to one.
ROUNDING = 1e-6

NOT_FOUND = (
    "No run came near this probability, so the level is rough or missing. If you set max_calls, raise it; if not, "
    "check that the quantity is not bounded, and varies without steps."
)
NOTHING_BEYOND = (
    "No run got beyond this level, so it was taken for the end of the quantity's range. If the quantity can go "
    "further, the true level may be any amount beyond it. If you set max_calls, raise it."
)


def return_level(quantity: Any, probability: Any, **options: Any) -> xr.Dataset:
    """Return the level that a quantity exceeds with each given probability.

    For a yearly maximum, the level of a return period of T years has the probability 1 / T. A low level, such as a
    characteristic strength, has a probability near 1.

    Parameters
    ----------
    quantity
        A real tensor of any shape, or its name.
    probability
        A number between 0 and 1, or several.
    **options
        As for ``probabilities``. ``target_cov`` is that of the probability of exceeding each level or, if that is
        over 0.9, of its complement.

    Returns
    -------
    Dataset
        On the quantity's dims and along ``probability``: ``level``, its 95% interval ``lower`` and ``upper``,
        ``calls``, and ``findings`` as in ``probabilities``. For a count, the level is the least value that is exceeded
        with at most that probability. A level that no run reached is NaN.

    Examples
    --------
    >>> with pm.Model():
    ...     found = pmr.return_level(pm.Gumbel("peak", 3.0, 0.3), 1 / 10_000, random_seed=1)
    >>> print(f"{found['level'].item():.1f}")
    5.8
    """
    wanted = np.asarray(probability)
    if wanted.dtype.kind not in "fiu" or wanted.ndim > 1 or not wanted.size or not np.all((wanted > 0) & (wanted < 1)):
        raise ValueError(
            f"probability must be one or more numbers between 0 and 1, not {probability!r}. For a return period T, "
            "pass 1 / T."
        )
    several = Several("return_level", [quantity], options, solves=False)  # It needs every step of a curve.
    if several.compiled.events[0].type.dtype.startswith(("bool", "complex")):
        raise TypeError("return_level takes a real quantity, such as a water level, and not an event.")
    if several.algorithm.method._name in ("form", "gbas", "exact"):
        raise ValueError(
            "return_level needs an exceedance curve, which this method does not give in full. Use method='auto'."
        )
    dims, coords = several.axes(0, (*COLUMNS, "probability"))
    shape, flat = several.compiled.shape(0), wanted.ravel().astype(float)
    signs, tails = np.where(flat > LOWER_TAIL, -1, 1).tolist(), np.where(flat > LOWER_TAIL, 1 - flat, flat)
    saved = _saved_runs(several)
    taken = {run.number for run in saved}
    numbers = (number for number in count() if number not in taken)
    searches = {(x, sign): _Search(several, x, sign, saved, numbers) for x in np.ndindex(shape) for sign in (1, -1)}
    cases = [(index, i) for index in np.ndindex(shape) for i in np.argsort(-tails)]
    levels = several.each(lambda case: searches[case[0], signs[case[1]]].level(tails[case[1]]), cases, "Levels")
    found = dict(zip(cases, levels, strict=False))
    places = [(index, i) for index in np.ndindex(shape) for i in range(len(flat))]
    rows = [found.get(place, (np.nan, -np.inf, np.inf, 0, NOT_RUN)) for place in places]
    warn_of([row[-1] for row in rows], lambda i: f"probability {flat[places[i][1]]:.15g}")
    axes = dims + ["probability"] * wanted.ndim
    table = {name: (axes, np.reshape([row[i] for row in rows], shape + wanted.shape)) for i, name in enumerate(COLUMNS)}
    return xr.Dataset(table, coords | {"probability": wanted.astype(float)})


def _scores(probability: Array | float) -> Array:
    return -special.ndtri(np.clip(probability, 1e-300, 1 - 1e-9))


class _Curve:
    """P(quantity >= level) at rising levels, from one run."""

    def __init__(self, result: compat.Result, at: float) -> None:
        curve = exceedance(result).isel(threshold=slice(None, None, -1))
        curve = curve.isel(threshold=np.isfinite(curve["threshold"].values) & (curve["probability"].values > 0))
        self.at, self.found, self.findings = at, estimate(result), diagnose(result)
        self.level = at - curve["threshold"].values
        values = self.level[curve["threshold"].values != 0]
        self.is_count = len(values) > 1 and np.ptp(values) > 0.5 and np.allclose(values, values.round(), 0, ROUNDING)
        #: The normal scores of the curve, and of its band's lower and upper sides.
        self.scores = np.array([_scores(curve[name].values) for name in ("probability", "lower", "upper")])
        # Each is made to rise, in the way that keeps the crossing of a side nearest to the curve's.
        self.scores[::2] = np.maximum.accumulate(self.scores[::2], axis=1)
        self.scores[1] = np.minimum.accumulate(self.scores[1, ::-1])[::-1]

    def crossing(self, probability: float, row: int = 0, otherwise: float = np.nan) -> float:
        """Return where the curve or a side of its band has a probability."""
        if not len(self.level):
            return otherwise
        return float(np.interp(_scores(probability), self.scores[row], self.level, otherwise, otherwise))

    def value_at(self, probability: float, row: int = 0, otherwise: float = np.nan) -> float:
        """Return the same, but for a count the last value that is reached more often. The curve skips some."""
        level = self.crossing(probability, row, otherwise)
        return float(np.floor(level + ROUNDING)) if self.is_count else level

    def _width(self, level: float) -> float:
        return np.inf if np.isnan(level) else float(np.interp(level, self.level, self.scores[1] - self.scores[2]))

    def doubt(self, probability: float) -> float:
        """Return the width of the band, in normal scores, where the curve has a probability."""
        lower, upper = self.crossing(probability, 1), self.crossing(probability, 2)
        is_in_step = upper - lower <= 1e-9 * np.ptp(self.level) if len(self.level) else False
        return 0.0 if is_in_step else self._width(self.crossing(probability))

    def is_near(self, probability: float) -> bool:
        """Tell whether the run shows the level of this probability about as well as one made for it would."""
        if not (self.found.probability and len(self.level)):
            return False
        doubt, is_close = self.doubt(probability), 1 / NEAR < self.found.probability / probability < NEAR
        return doubt == 0 or is_close and doubt <= WIDER * self._width(self.at)

    def continued(self, probability: float) -> float:
        """Return a level for a probability that lies beyond an end of the curve."""
        scores, wanted, span = self.scores[0], _scores(probability), float(np.ptp(self.level))
        if wanted < scores[0]:
            return float(self.level[0] - span / 2)
        # The far end rests on few draws, so the slope is taken where the band is still narrow.
        top = scores[self.scores[1] - self.scores[2] < 0.4].max(initial=scores[len(scores) // 2])
        first, before, last = np.interp(top - STRETCH * np.arange(2, -1, -1), scores, self.level)
        if last - before <= 1e-9 * span:  # The curve is flat, as between the values of a count.
            return float(self.level[-1] + (span / 4 or max(abs(self.level[-1]), 1.0)))
        growth = float(np.clip((last - before) / max(before - first, 1e-300), 0.2, 4)) + 1e-6
        further = last + (last - before) * growth * (growth ** (min(wanted - top, LEAP) / STRETCH) - 1) / (growth - 1)
        return float(max(further, self.level[-1] + 0.1 * (last - before) * min(growth, 1) ** 3))


@dataclass(frozen=True)
class _Run:
    """One run of a search. Its checkpoint holds these fields as its purpose, so they must keep their names."""

    number: int
    aim: list[float]  #: The sign of the quantity, the probability that is searched for, and the element's index.
    level: float
    is_full: bool
    target_cov: float | None
    max_calls: int | None


def _saved_runs(several: Several) -> list[_Run]:
    """Return the runs of an earlier call. Files that record no purpose are resumed in the order of their numbers."""
    runs: list[_Run] = []
    for path in map(several.file, count()):
        if path is None or not path.exists():
            break
        if purpose := header_of(path).get("purpose"):
            runs.append(_Run(**purpose))
    return runs


class _Search:
    """The runs of one element, or of its negative. Each level starts from the curves that those before it left."""

    def __init__(
        self, several: Several, index: tuple[int, ...], sign: int, saved: list[_Run], numbers: Iterator[int]
    ) -> None:
        self.several, self.index, self.sign, self.saved, self.numbers = several, index, sign, saved, numbers
        self.curves: list[_Curve] = []
        self.misleading = 0  #: So many of the first curves led a full run to the wrong level.

    @property
    def _trusted(self) -> list[_Curve]:
        return self.curves[self.misleading :]

    def _reaches(self, quantity: Variable, level: float) -> Variable:
        limit = pt.constant(self.sign * level, dtype="float64")
        return quantity >= limit if self.sign > 0 else quantity <= limit

    def _problem(self, level: float) -> CompiledProblem:
        return self.several.compiled.problem(0, self.index, lambda x: self._reaches(x.astype("float64"), level))

    def _run(self, run: _Run) -> _Curve:
        [quantity] = self.several.compiled.events
        event = self._reaches(quantity[self.index] if self.index else quantity, run.level)
        request = replace(self.several.request, target_cov=run.target_cov, max_calls=run.max_calls)
        result = self.several.run(event, self._problem(run.level), request, run.number, asdict(run))
        self.curves.append(_Curve(result, run.level))
        return self.curves[-1]

    def _guess(self, probability: float) -> float:
        known = [curve for curve in self._trusted if len(curve.level)]
        if not known:  # The first run is at the quantity's value with all normals at 0.
            middle = -float(typical(self._problem(0.0).graphs.margin))
            return middle if np.isfinite(middle) else 0.0
        if (best := min(known, key=lambda curve: curve.doubt(probability))).doubt(probability) < np.inf:
            return best.crossing(probability)
        # A level at which nothing failed may be beyond the quantity's range, so the search stays under it.
        highest = max(known, key=lambda curve: curve.level[-1])
        ceilings = [x.at for x in self._trusted if not x.found.probability and x.at > highest.level[-1]]
        return min(highest.continued(probability), (highest.level[-1] + min(ceilings, default=np.inf)) / 2)

    def _end_of_range(self, probability: float) -> tuple[float, bool] | None:
        """Return the value at which the range seems to end short of a probability, and whether that is sure.

        Several runs must end at that very value, which no continuous law gives twice, and one must have aimed beyond.
        """
        known = [curve for curve in self.curves if len(curve.level)]
        top, wanted = max((curve.level[-1] for curve in known), default=np.inf), _scores(probability)
        ends = [x for x in known if np.isclose(x.level[-1], top, 1e-12, 1e-12 * np.ptp(x.level))]
        bounds = [x.found.interval[1] for x in ends if not x.found.probability]
        if len(ends) < 2 or not bounds or all(x.scores[1, -1] > wanted for x in ends):
            return None
        return float(top), min(bounds) < probability

    def level(self, probability: float) -> tuple[float, float, float, int, str]:
        """Return the level of a probability, the ends of its interval, its calls and its findings."""
        several, request, first = self.several, self.several.request, len(self.curves)
        budget, aim = request.max_calls, [self.sign, float(probability), *self.index]

        def calls() -> int:
            return sum(curve.found.calls for curve in self.curves[first:])

        def left() -> int | None:
            return budget and max(budget - calls(), request.chains)

        def new(is_full: bool, target_cov: float | None, max_calls: int | None) -> _Curve:
            level = self._guess(min(AIM * probability, (1 + probability) / 2))
            return self._run(_Run(next(self.numbers), aim, level, is_full, target_cov, max_calls))

        def is_over() -> bool:
            end = self._end_of_range(probability)
            return several.interrupted or end is not None and end[1]

        earlier = [run for run in self.saved if run.aim == aim]
        for run in takewhile(lambda _: not several.interrupted, earlier):
            self._run(run)
        full_runs = sum(run.is_full for run in earlier)
        is_spent = calls() > budget / 2 if budget else full_runs >= MOST_FULL_RUNS
        if earlier and earlier[-1].is_full and (is_spent or self.curves[-1].is_near(probability)):
            if not several.interrupted:  # The last run goes on, as far as this call asks.
                self.curves.pop()
                self._run(replace(earlier[-1], target_cov=request.target_cov, max_calls=left()))
        else:
            if earlier and earlier[-1].is_full:
                self.misleading = len(self.curves) - 1
            while len(self.curves) < first + MOST_ROUGH_RUNS and calls() < (budget or np.inf) / 2:
                if is_over() or any(x.is_near(probability) or x.doubt(probability) < 0.3 for x in self._trusted):
                    break
                new(False, ROUGH_COV, self._rough_calls())
            for _ in range(1 if budget else max(MOST_FULL_RUNS - full_runs, 1)):
                if is_over() or new(True, request.target_cov, left()).is_near(probability):
                    break
                if self._end_of_range(probability):  # Another full run would get no further.
                    break
        level, ends, findings = self._reading(probability)
        lower, upper = (self.sign * end + 0.0 for end in ends[:: self.sign])  # Adding 0 makes -0.0 into 0.0.
        return self.sign * level + 0.0, lower, upper, calls(), "\n".join(findings)

    def _reading(self, probability: float) -> tuple[float, tuple[float, float], list[str]]:
        """Return the level that the runs show, with its interval and its findings."""
        curve = self.curves[-1]
        if (end := self._end_of_range(probability)) is not None:
            top, is_sure = end
            findings = next((x.findings for x in self.curves if x.found.probability), [])
            return (top, (top, top), findings) if is_sure else (top, (top, np.inf), [*findings, NOTHING_BEYOND])
        ends = curve.value_at(probability, 1, -np.inf), curve.value_at(probability, 2, np.inf)
        return curve.value_at(probability), ends, curve.findings + [NOT_FOUND] * (not curve.is_near(probability))

    def _rough_calls(self) -> int | None:
        request = self.several.request
        if request.max_calls:
            return max(int(ROUGH_SHARE * request.max_calls), request.chains)
        # Over a posterior sample, a cap on calls would keep the sample from reaching the level.
        return ROUGH_CALLS if self.curves and not self.several.is_over_draws else None
