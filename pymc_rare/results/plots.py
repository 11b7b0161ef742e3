"""Plots in Matplotlib. Each draws on ``ax`` if given, and returns the figure."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_rare import compat
from pymc_rare.checks import check_positive
from pymc_rare.results.elements import elements
from pymc_rare.results.estimate import estimate, exceedance
from pymc_rare.results.format import read
from pymc_rare.results.plot_support import AFTER, along_axis, as_plain_text, axes_for, checked_measure, importance_table


def plot_exceedance(
    idata: compat.Result, ax: Any = None, *, own_units: bool = False, per_year: float | None = None
) -> Any:
    """Plot P(margin <= threshold) on a log scale, with its 95% band and the estimate.

    Parameters
    ----------
    own_units
        For an event that compares a quantity with a fixed limit, show the levels of that quantity.
    per_year
        How many independent chances of the event a year has: 1 for a yearly maximum, 365 for a daily value. If given,
        the plot shows the level against its return period, 1 / (``per_year`` × probability) years.

    Examples
    --------
    >>> with pm.Model():
    ...     load = pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(load > 18, random_seed=1)
    >>> figure = pmr.plot_exceedance(idata, own_units=True)
    """
    curve, found = exceedance(idata), estimate(idata)
    if not curve.sizes["threshold"]:
        raise ValueError(f"This result of the method {found.method!r} has no exceedance curve.")
    if own_units and "level" not in curve.coords:
        raise ValueError(
            "This result's event is not one quantity against a fixed limit, such as `level > 5`, so its curve has no "
            "units but the margin's. Leave own_units out."
        )
    rate = None if per_year is None else check_positive("per_year", per_year)
    [ax] = axes_for(ax)
    x, limit, name, relation = curve["threshold"].values, 0.0, "threshold", "margin ≤ threshold"
    if own_units:
        x, name = curve["level"].values, as_plain_text(curve["level"].attrs["quantity"])
        limit, relation = (
            read(idata, "levels").attrs["origin"],
            f"{name} {'≥' if curve['level'].attrs['direction'] > 0 else '≤'} level",
        )
    shown = curve["probability"].values <= max(0.999, float(curve["probability"].min()))
    x, (middle, lower, upper) = x[shown], (curve[key].values[shown] for key in ("probability", "lower", "upper"))
    marker = {"marker": "o", "ls": "", "color": AFTER}
    if rate is None:
        ax.fill_between(x, lower, upper, alpha=0.25, lw=0, label="95% band")
        ax.plot(x, middle)
        if found.probability:
            ax.plot(limit, found.probability, label=f"failure: {found.probability:.2e}", **marker)
        ax.set(yscale="log", xlabel=name, ylabel=f"P({relation})", ylim=(middle.min() / 10, 2))
    else:
        ax.fill_betweenx(
            x, 1 / (rate * upper), 1 / (rate * np.maximum(lower, 1e-290)), alpha=0.25, lw=0, label="95% band"
        )
        ax.plot(1 / (rate * middle), x)
        if found.probability:
            period = 1 / (rate * found.probability)
            ax.plot(period, limit, label=f"failure: once in {float(f'{period:.3g}'):,.9g} years", **marker)
        ax.set(xscale="log", xlabel="return period (years)", ylabel=name, xlim=(0.5 / rate, 10 / (rate * middle.min())))
    ax.grid(alpha=0.3)
    ax.legend(loc="best" if own_units or rate else "lower right")
    return ax.figure


def plot_learning(idata: compat.Result, ax: Any = None) -> Any:
    """Plot the surrogate's estimate and its band against the real calls, with the final estimate and its interval.

    Examples
    --------
    >>> sag = pmr.blackbox(lambda load: load**2 / 100)
    >>> with pm.Model():
    ...     load = pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(sag(load) > 3.24, method=pmr.Surrogate(), max_calls=20, random_seed=1)
    >>> figure = pmr.plot_learning(idata)
    """
    found = estimate(idata)
    if not compat.has_group(idata, "surrogate"):
        raise ValueError("This result does not rest on a surrogate. Use method='surrogate', or see its `reason`.")
    group, [ax] = read(idata, "surrogate"), axes_for(ax)
    calls, probability, (lower, upper) = group["calls"].values, group["probability"].values, group["band"].values.T
    positive = [x for x in (*probability, *lower, *upper, *found.interval) if x > 0] or [1.0]
    centre = found.probability or max(positive)
    bottom, top = max(min(positive), centre / 100) / 1.2, min(max(positive), centre * 100) * 1.2
    ax.fill_between(
        calls, np.maximum(lower, bottom), np.maximum(upper, bottom), alpha=0.25, lw=0, label="± 2 standard deviations"
    )
    ax.plot(calls, np.where(probability > 0, probability, np.nan), marker=".", label="surrogate")
    if found.probability:
        sides = np.abs(np.maximum(found.interval, bottom) - found.probability)[:, None]
        label = f"{'corrected' if group['correcting_calls'] else 'estimate'}: {found.probability:.2e}"
        ax.errorbar(found.calls, found.probability, sides, marker="o", color=AFTER, capsize=3, label=label)
    ax.set(yscale="log", xlabel="real calls", ylabel="probability", ylim=(bottom, top))
    ax.legend(frameon=False)
    return ax.figure


def plot_levels(idata: compat.Result, ax: Any = None) -> Any:
    """Plot each chain's thresholds, level by level, and on a second scale its acceptance rates.

    Examples
    --------
    >>> with pm.Model():
    ...     load = pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(load > 18, method="subset", random_seed=1)
    >>> figure = pmr.plot_levels(idata)
    """
    levels, [ax] = read(idata, "levels"), axes_for(ax)
    moved = bool(levels["acceptance"].notnull().any())
    twin = ax.twinx() if moved else ax
    for chain in levels["chain"].values:
        own = levels.sel(chain=chain)
        [line] = ax.plot(own["level"], own["threshold"].where(own["threshold"] < 1e300), "o-", label=f"chain {chain}")
        if moved:
            twin.plot(own["level"], own["acceptance"], "x:", color=line.get_color())
    if moved:
        twin.set(ylim=(0, 1), ylabel="acceptance (dotted)")
    elif levels.sizes["level"] <= 1:
        ax.text(0.5, 0.7, "One level: this method moved no particles.", ha="center", transform=ax.transAxes)
    ax.axhline(0, color=AFTER, lw=0.8)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="level", ylabel="threshold (solid)")
    ax.legend(loc="upper right")
    return ax.figure


def plot_importance(source: Any, measure: str | None = None, top: int = 15, ax: Any = None) -> Any:
    """Plot the largest values of a measure, with two standard errors, from a result or its ``importance``.

    The default measure is ``"birnbaum"`` if there are components, and otherwise ``"shift"``.

    Examples
    --------
    >>> with pm.Model(coords={"pump": ["north", "south", "spare"]}):
    ...     down = pm.Bernoulli("down", [0.001, 0.002, 0.02], dims="pump")
    ...     idata = pm.sample_rare(down.sum() >= 2, random_seed=1)
    >>> figure = pmr.plot_importance(idata, "achievement_worth")
    """
    table = importance_table(source)
    measure = checked_measure(table, measure)
    [dim] = table[measure].dims
    table = table.sortby(measure, ascending=False).isel({dim: slice(top)})
    [ax], rows = axes_for(ax, size=(6, 1 + 0.28 * table.sizes[dim])), -np.arange(table.sizes[dim])
    finite = np.isfinite(table[measure])
    bars = ax.barh(rows, table[measure].where(finite), xerr=2 * table[f"{measure}_se"].where(finite, 0), ecolor="0.2")
    if dim == "component" and "resolved" in table.coords and not table["resolved"].all():
        for row in np.flatnonzero(~table["resolved"].values):
            bars[row].set(facecolor="0.85", hatch="///", edgecolor="0.5")
        ax.legend([bars[row]], ["not resolved"], loc="lower right", frameon=False)
    for row in rows[~finite.values]:
        ax.text(0, row, " unbounded", va="center")
    ax.set_yticks(
        rows,
        [
            as_plain_text(label)
            for label in table["name" if dim == "component" and "name" in table.coords else dim].values
        ],
    )
    names = {"birnbaum": "Birnbaum importance", "shift": "shift given failure, in standard deviations"}
    ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    ax.set(xlabel=names.get(measure, as_plain_text(measure.replace("_", " "))), ylim=(0.3 - len(rows), 0.7))
    return ax.figure


def plot_reliability(curves: xr.Dataset, x: str | None = None, ax: Any = None) -> Any:
    """Plot the result of ``reliability_curves`` along the dim ``x``, by default its first, with 95% bands.

    Examples
    --------
    >>> years = np.array([10, 20, 30])
    >>> with pm.Model(coords={"year": years}):
    ...     wall = pm.Deterministic("wall", 6 - years * pm.Normal("rate", 0.2, 0.05), dims="year")
    ...     curves = pmr.reliability_curves("wall", method="qmc", draws=1024, random_seed=1)
    >>> figure = pmr.plot_reliability(curves)
    """
    reliability, [ax] = curves["reliability"], axes_for(ax)
    along = x or reliability.dims[0]
    others = tuple(dim for dim in reliability.dims if dim != along)
    lines = [
        curves[name].transpose(*others, along).values.reshape(-1, curves.sizes[along])
        for name in ("reliability", "lower", "upper")
    ]
    places = along_axis(curves[along])
    for label, middle, lower, upper in zip(elements(reliability.rename(""), others), *lines, strict=True):
        [line] = ax.plot(places, middle, label=as_plain_text(label[1:-1]))
        ax.fill_between(places, lower, upper, color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlabel=as_plain_text(along), ylabel="reliability")
    if others and len(lines[0]) <= 12:
        ax.legend(title=as_plain_text(", ".join(map(str, others))), fontsize="small")
    return ax.figure


def plot_fragility(curve: xr.Dataset, x: str | None = None, ax: Any = None) -> Any:
    """Plot the result of ``fragility`` or ``probability_spread`` against a scalar parameter, on a log scale.

    Examples
    --------
    >>> with pm.Model():
    ...     mean = pm.Normal("mean", 10, 1)
    ...     event = pm.Normal("load", mean, 2) > 18
    ...     curve = pmr.fragility(event, at={mean: [10.0, 12.0]}, random_seed=1)
    >>> figure = pmr.plot_fragility(curve)
    """
    [dim], [ax] = curve["probability"].dims, axes_for(ax)
    options = [name for name, values in curve.coords.items() if values.dims == (dim,) and name != dim] or [dim]
    if x is not None and x not in options:
        raise ValueError(f"x must be one of {options}, not {x!r}.")
    along = x or options[0]
    curve = curve.sortby(along)
    places = along_axis(curve[along])
    probability = curve["probability"].where(curve["probability"] > 0)
    if dim == "point":
        ax.fill_between(places, curve["lower"], curve["upper"], alpha=0.25, lw=0)
    else:
        ax.axhspan(*curve["interval"].values, color="0.9", label=f"{curve.attrs['level']:.0%} credible interval")
        ax.legend()
    ax.plot(places, probability, "o-" if dim == "point" else "o", ms=3)
    ax.set(
        yscale="log",
        xlabel=as_plain_text(along),
        ylabel=f"P(failure | {as_plain_text(along) if len(options) == 1 else 'parameters'})",
    )
    ax.grid(alpha=0.3)
    return ax.figure
