"""The numbers of a result."""

import html
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_rare import compat
from pymc_rare.results.diagnostics import diagnose
from pymc_rare.results.format import read

_RELIANCE = {
    "uncorrected": "a surrogate, which assumes smooth black boxes",
    "corrected": "a surrogate, corrected on real calls",
}


@dataclass(frozen=True)
class Estimate:
    """A failure probability with its error bar.

    Attributes
    ----------
    probability
        The estimate; 0 if no failure was reached.
    interval
        The 95% interval. From 0 to an upper bound if no failure was reached; NaN for an approximation.
    cov
        The coefficient of variation: the standard error over the estimate.
    beta
        The reliability index, -Φ⁻¹(probability).
    calls
        The real calls of your black boxes or, without any, the evaluations of the limit state. Pilots are included.
    converged
        Whether the method reached failure and finished, with a cov of at most ``target_cov``, or else 0.3.
    method
        The name of the method.
    surrogate
        How far the estimate rests on a surrogate: ``"uncorrected"``, ``"corrected"`` on real calls, or ``""`` if not.
    exact
        Whether a decision diagram gave the probability. Its cov is then 0, and its interval allows only for rounding.
    findings
        What ``diagnose`` gives: the reasons, if any, to distrust the estimate.

    Examples
    --------
    >>> with pm.Model():
    ...     load = pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(load > 18, random_seed=1)
    >>> found = pmr.estimate(idata)
    >>> print(f"{found.probability:.0e}, beta {found.beta:.1f}, findings {found.findings}")
    3e-05, beta 4.0, findings ()
    """

    probability: float
    interval: tuple[float, float]
    cov: float
    beta: float
    calls: int
    converged: bool
    method: str
    surrogate: str = ""
    exact: bool = False
    findings: tuple[str, ...] = field(default=(), compare=False)

    def _rows(self) -> dict[str, str]:
        interval = "none: an approximation" if np.isnan(self.cov) else "{:.3e} to {:.3e}".format(*self.interval)
        return {
            "probability": f"{self.probability:.3e}" + ("" if self.converged else " (NOT CONVERGED)"),
            "95% interval": "none: exact" if self.exact else interval,
            "cov": f"{self.cov:.3g}",
            "beta": f"{self.beta:.3f}",
            "calls": f"{self.calls:,}",
            "method": self.method,
        } | ({"rests on": _RELIANCE[self.surrogate]} if self.surrogate else {})

    def __str__(self) -> str:
        rows = self._rows() | ({"findings": f"{len(self.findings)}: read pmr.diagnose"} if self.findings else {})
        return "\n".join(f"{name:<14}{value}" for name, value in rows.items())

    def _repr_html_(self) -> str:
        cell = "<tr><th style='text-align:left'>{}</th><td style='text-align:left'>{}</td></tr>"
        rows = [*self._rows().items(), *(("finding", text) for text in self.findings)]
        body = "".join(cell.format(*map(html.escape, row)) for row in rows)
        # Findings quote the user's names. These classes keep a notebook from reading dollar signs there as mathematics.
        return f"<table class='tex2jax_ignore mathjax_ignore' style='max-width:50em'>{body}</table>"


def estimate(idata: compat.Result) -> Estimate:
    """Return the pooled estimate of a result of ``sample_rare``.

    Examples
    --------
    >>> with pm.Model():
    ...     load = pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(load > 18, random_seed=1)
    >>> print(f"{pmr.estimate(idata).probability:.0e}")
    3e-05
    """
    group = read(idata, "reliability")
    probability, (lower, upper) = float(group["probability"]), group["interval"].values
    return Estimate(
        probability=probability,
        interval=(float(lower), float(upper)),
        cov=float(group["cov"]),
        beta=float(-special.ndtri(probability)),
        calls=int(group["calls"]),
        converged=bool(group["converged"]),
        method=str(group.attrs["method"]),
        surrogate=str(group.attrs.get("surrogate", "")),
        exact=bool(group.attrs.get("exact", 0)),
        findings=tuple(diagnose(idata)),
    )


class Table(pd.DataFrame):
    """A table that prints four significant digits. With pandas' six decimals, 2.4e-6 would be 0.000002."""

    @property
    def _constructor(self) -> type:
        return Table

    def to_string(self, *args: Any, **kwargs: Any) -> Any:
        with _significant_digits():
            return super().to_string(*args, **kwargs)

    def _repr_html_(self) -> str | None:
        with _significant_digits(), pd.option_context("display.html.use_mathjax", False):
            return super()._repr_html_()


def _significant_digits() -> AbstractContextManager[Any]:
    return pd.option_context("display.float_format", pd.get_option("display.float_format") or "{:.4g}".format)


def summary(idata: compat.Result) -> pd.DataFrame:
    """Return a table with a row per chain and a pooled row.

    ``lineages`` is the effective number of independent contributions to an estimate. A chain's ``calls``
    include an equal share of the pilot's.

    Examples
    --------
    >>> with pm.Model():
    ...     load = pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(load > 18, random_seed=1)
    >>> pmr.summary(idata).index.tolist()
    [0, 1, 'pooled']
    """
    group = read(idata, "reliability")

    def column(name: str) -> np.ndarray:
        return np.concatenate([group[f"chain_{name}"].values, group[name].values[None]])

    table = {
        "probability": column("probability"),
        "lower": column("interval")[:, 0],
        "upper": column("interval")[:, 1],
        "cov": column("cov"),
        "beta": -special.ndtri(column("probability")),
        "calls": column("calls"),
        "lineages": column("lineages"),
    }
    return Table(table, index=pd.Index([*group["chain"].values.tolist(), "pooled"], name="chain"))


def exceedance(idata: compat.Result) -> xr.Dataset:
    """Return P(margin <= threshold) at many thresholds, with a pointwise 95% band.

    For ``load >= strength`` the margin is ``strength - load``, so the curve shows the probability had the
    strength been lower by each threshold. At threshold 0 it has the estimate and its interval.

    If the event compares a quantity with a fixed limit, the coordinate ``level`` has the thresholds in the
    quantity's own units: the probability is that of reaching each level.

    Examples
    --------
    >>> with pm.Model():
    ...     load = pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(load > 18, random_seed=1)
    >>> curve = pmr.exceedance(idata)
    >>> print(f"{curve['probability'].interp(threshold=1.5):.0e}")  # That of load > 16.5.
    6e-04
    """
    levels = read(idata, "levels")
    lower, upper = levels["exceedance_interval"].values
    columns = {"probability": levels["exceedance"].values, "lower": lower, "upper": upper}
    coords: dict[str, Any] = {"threshold": levels["margin"].values}
    if "quantity" in (attrs := levels.attrs):
        level = attrs["origin"] - attrs["direction"] * levels["margin"].values
        coords["level"] = ("threshold", level, {"quantity": attrs["quantity"], "direction": attrs["direction"]})
    return xr.Dataset({name: ("threshold", x) for name, x in columns.items()}, coords)
