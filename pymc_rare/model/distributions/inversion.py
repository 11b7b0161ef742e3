"""Quantile functions for distributions that come with only a distribution function, or only a density.

Neither needs to be told the support, the location or the scale. ``quadrature.py`` is more exact for the few one-peaked
densities whose shape is known.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array

#: ``(x, *parameters)`` to a log density or a log distribution function. It broadcasts.
LogFunction = Callable[..., Array]

#: A support that goes further than this has no end.
HUGE = 1e150
#: A table of quantiles reaches this many standard deviations out, and is refined in at most so many rounds.
REACH, ROUNDS = 14.5, 14
#: The numbers in one table of knots while several are built together.
BLOCK = 2**16

_POWERS = 10 ** np.arange(-9, 12.1, 0.5)
_SPARE_KNOTS = np.concatenate([-np.geomspace(340, 0.3, 16), [0], np.geomspace(0.3, 340, 16)])
_NODES, _WEIGHTS = special.roots_legendre(4)


def _bisected(is_below: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """Return the neighbouring doubles between which ``is_below`` turns false. Their bits are halved, so 64 steps do."""

    def flipped(bits: Array) -> Array:
        return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    a, b = (flipped(np.array(x, dtype=float).view(np.int64)) for x in np.broadcast_arrays(low, high))
    for _ in range(64):
        middle = (a >> 1) + (b >> 1) + (a & b & 1)
        below = is_below(flipped(middle).view(float))
        a, b = np.where(below, middle, a), np.where(below, b, middle)
    return flipped(a).view(float), flipped(b).view(float)


def _candidates(parameters: Sequence[Array], powers: Array = _POWERS) -> Array:
    """Return points, along a new last axis, of which some should be within the support."""
    pairs = list(combinations(parameters[:5], 2))
    own: list[Array] = [np.array(0.0), *parameters, *(a + b for a, b in pairs), *((a + b) / 2 for a, b in pairs)]
    near = np.stack(np.broadcast_arrays(*own), axis=-1)
    far = np.broadcast_to(np.append(powers, -powers), (*near.shape[:-1], 2 * len(powers)))
    return np.concatenate([near, far], axis=-1)


@dataclass(frozen=True)
class InverseCdf:
    """Solves log F(x) = log Φ(u) by bisection."""

    log_cdf: LogFunction

    def __call__(self, u: Array, *parameters: Array) -> Array:
        with np.errstate(all="ignore"):
            points = _candidates(parameters)
            values = self.log_cdf(points, *(np.asarray(p)[..., None] for p in parameters))
            distance = np.where(np.isfinite(values) & (values <= 0), np.abs(values + 0.7), np.inf)
            inside = np.take_along_axis(points, distance.argmin(axis=-1)[..., None], axis=-1)[..., 0]
            goal = special.log_ndtr(u) + 0 * inside

            def is_below(x: Array) -> Array:  # A formula may give NaN or -inf on either side of its support.
                value = self.log_cdf(x, *parameters)
                return np.where(np.isfinite(value), value < goal, x < inside)

            x = _bisected(is_below, np.full(np.shape(goal), -HUGE), np.array(HUGE))[1]
        return np.where(np.isfinite(distance.min(axis=-1)) & ~np.isnan(goal), x, np.nan)


@dataclass(frozen=True)
class _Axis:
    """A coordinate t that is linear near a centre, logarithmic further out, and never leaves the support."""

    centre: Array
    scale: Array
    lower: Array
    upper: Array

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(x[rows] for x in vars(self).values()))

    def _side(self, is_right: Array) -> tuple[Array, Array, Array]:
        edge = np.where(is_right, self.upper, self.lower)
        return np.where(is_right, 1.0, -1.0), edge, np.maximum(np.abs(edge - self.centre), 1e-300)

    def point(self, t: Array) -> tuple[Array, Array]:
        """Return x and log dx/dt."""
        sign, edge, room = self._side(t > 0)
        y = self.scale * np.sinh(np.abs(t)) / room
        x = np.where(y < 0.7, self.centre - sign * room * np.expm1(-y), edge - sign * room * np.exp(-y))
        return x, np.log(self.scale * np.cosh(t)) - y

    def coordinate(self, x: Array) -> Array:
        sign, edge, room = self._side(x > self.centre)
        share = np.abs(x - self.centre) / room
        y = np.where(share < 0.5, -np.log1p(-share), -np.log(np.maximum(np.abs(edge - x) / room, 1e-300)))
        return sign * np.minimum(np.arcsinh(y * room / self.scale), _SPARE_KNOTS[-1])


def _panels(z: Array, rows: Array, u: Array) -> Array:
    """Return the flat index of the knot before each u, in its own row of rising scores."""
    offset, width = 4 * REACH, z.shape[1]
    index = np.searchsorted((z + offset * np.arange(len(z))[:, None]).ravel(), u + offset * rows, side="right") - 1
    return np.clip(index, rows * width, (rows + 1) * width - 2)


@dataclass(frozen=True)
class DensityTable:
    """Knots t with their normal scores z and slopes dt/dz, a row for each set of parameters; NaN where it has none.

    The density is integrated between the knots, from both ends and in logs, so that each tail keeps its digits. The
    knots are then moved to evenly spaced scores, until they stay there.
    """

    axis: _Axis
    t: Array
    z: Array
    slope: Array
    log_total: Array  #: The log of the density's integral.

    @classmethod
    def of(cls, log_density: LogFunction, parameters: Array, knots: int) -> Self:
        """Tabulate a density for each row of ``parameters``."""

        def density(x: Array, rows: Array) -> Array:
            value = log_density(x, *(p.reshape(-1, *(1,) * (x.ndim - 1)) for p in parameters[rows].T))
            return np.where(np.isfinite(value), value, -np.inf)

        count, levels = len(parameters), np.linspace(-1, 1, knots) * (REACH - 0.01)
        rows, powers = np.arange(count), 10 ** np.linspace(-9, 12, 1 + 21 * max(2, knots // 32))
        points = np.broadcast_to(found := _candidates(list(parameters.T), powers), (count, found.shape[-1]))
        values = density(points, rows)
        centre, has_mass = points[rows, values.argmax(axis=1)][:, None], values > -np.inf
        ends = np.sort(np.where(has_mass, points, centre), axis=1)
        lower = _bisected(lambda x: density(x, rows) == -np.inf, np.array(-HUGE), ends[:, :1])[1]
        upper = _bisected(lambda x: density(x, rows) > -np.inf, ends[:, -1:], np.array(HUGE))[0]
        axis = _Axis(centre, 1e-9 * np.maximum(np.abs(centre), 1e-3), lower, upper)
        width = knots + len(_SPARE_KNOTS)
        blank = np.full((3, count, width), np.nan)
        table = cls(axis, blank[0], blank[1], blank[2], np.full(count, np.nan))
        rows = rows[has_mass.any(axis=1)]
        placed = np.tile(np.linspace(-45, 45, knots), (len(rows), 1))
        for round_ in range(ROUNDS):
            if not len(rows):
                break
            own, t = axis[rows], np.sort(np.hstack([placed, np.tile(_SPARE_KNOTS, (len(rows), 1))]), axis=1)
            half = np.diff(t)[..., None] / 2
            x, log_jacobian = own.point((t[:, :-1, None] + half * (1 + _NODES)).reshape(len(rows), -1))
            terms = (density(x, rows) + log_jacobian).reshape(*half.shape[:2], -1) + np.log(half * _WEIGHTS)
            z, log_total = _scores(np.logaddexp.reduce(terms, axis=2))
            x, log_jacobian = own.point(t)
            # Next to an end other than 0, doubles are too coarse for the knots to spread out.
            is_fine = (np.diff(z) < 2.5 * (levels[1] - levels[0])) | (np.diff(x) <= 1e-11 * np.abs(x[:, 1:]))
            done = (is_fine | (z[:, 1:] < -10) | (z[:, :-1] > 10)).all(axis=1) & (round_ > 1)
            log_slope = log_total[:, None] - z**2 / 2 - np.log(2 * np.pi) / 2 - density(x, rows) - log_jacobian
            for kept, new in zip(list(vars(table).values())[1:], (t, z, np.exp(log_slope), log_total), strict=True):
                kept[rows[done]] = new[done]
            going = ~done & np.isfinite(log_total)
            rows, own, t, z = rows[going], own[going], t[going], z[going]
            wanted = np.append(levels, [-0.7, 0, 0.7])
            i = _panels(z, np.arange(len(rows))[:, None], wanted)
            share = np.nan_to_num((wanted - z.take(i)) / (z.take(i + 1) - z.take(i)))
            x = own.point(t.take(i) + share * (t.take(i + 1) - t.take(i)))[0]
            axis.centre[rows], axis.scale[rows] = x[:, [-2]], np.maximum(x[:, [-1]] - x[:, [-3]], 1e-280) / 2
            placed = axis[rows].coordinate(x[:, :-3])
        return table

    def quantile(self, u: Array, rows: Array) -> Array:
        """Interpolate t by a cubic in z, with slopes that are limited so that it rises (Fritsch and Carlson, 1980)."""
        u = np.clip(u, 0.01 - REACH, REACH - 0.01)
        i = _panels(np.nan_to_num(self.z), rows, u)
        run, rise = self.z.take(i + 1) - self.z.take(i), self.t.take(i + 1) - self.t.take(i)
        s = (u - self.z.take(i)) / run
        first, second = (np.fmin(self.slope.take(j) * run, 3 * rise) for j in (i, i + 1))
        t = self.t.take(i) + rise * s**2 * (3 - 2 * s) + s * (1 - s) * ((1 - s) * first - s * second)
        return _Axis(*(x[rows, 0] for x in vars(self.axis).values())).point(t)[0]


def _scores(log_mass: Array) -> tuple[Array, Array]:
    """Return the normal scores of the knots between panels with these masses, and the log of their sum."""
    below = np.pad(np.logaddexp.accumulate(log_mass, axis=1), [(0, 0), (1, 0)], constant_values=-np.inf)
    above = np.pad(
        np.logaddexp.accumulate(log_mass[:, ::-1], axis=1)[:, ::-1], [(0, 0), (0, 1)], constant_values=-np.inf
    )
    z = special.ndtri_exp(np.minimum(below, above) - below[:, -1:])
    return np.maximum.accumulate(np.clip(np.where(below < above, z, -z), -REACH, REACH), axis=1), below[:, -1]


class InverseDensity:
    """Reads quantiles from a ``DensityTable``. With ``keeps``, the tables of the latest parameters are kept."""

    def __init__(self, log_density: LogFunction, knots: int, keeps: bool) -> None:
        self.log_density, self.knots, self.keeps = log_density, knots, keeps
        self._latest: tuple[bytes, list[DensityTable]] = (b"?", [])

    def __call__(self, u: Array, *parameters: Array) -> Array:
        columns = np.stack(np.broadcast_arrays(0.0, *parameters), axis=-1)
        distinct, which = np.unique(columns.reshape(-1, columns.shape[-1]), axis=0, return_inverse=True)
        u, which = np.broadcast_arrays(u, which.reshape(columns.shape[:-1]))
        x, each = np.empty(u.shape), max(1, BLOCK // self.knots)
        with np.errstate(all="ignore"):
            key, tables = self._latest
            if key != distinct.tobytes():
                blocks = (distinct[start : start + each, 1:] for start in range(0, len(distinct), each))
                tables = [DensityTable.of(self.log_density, block, self.knots) for block in blocks]
                self._latest = (distinct.tobytes(), tables) if self.keeps else self._latest
            for i, table in enumerate(tables):
                own = which // each == i
                x[own] = table.quantile(u[own], which[own] % each)
        return x
