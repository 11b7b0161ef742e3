"""The failure probability as a function of some of a model's parameters."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_rare import arguments, compat
from pymc_rare.arguments import Algorithm
from pymc_rare.arrays import Array
from pymc_rare.checks import check_count, check_fraction
from pymc_rare.engine.budget import Request
from pymc_rare.engine.method import Method
from pymc_rare.exact_route import exact_route
from pymc_rare.methods.auto.method import Auto
from pymc_rare.methods.exact import Exact, exact_interval
from pymc_rare.model.compiler import Question, compile_problem
from pymc_rare.model.events.limit_state import find_event
from pymc_rare.model.fixed_draws import FixedDraws, read_posterior
from pymc_rare.model.graph.basic import shape_of
from pymc_rare.model.interventions import check_values, other_meanings
from pymc_rare.model.outputs import Outputs
from pymc_rare.model.parameters import find_variables, held_fixed
from pymc_rare.questions.several import NOT_RUN, until_interrupted, warn_of
from pymc_rare.results.diagnostics import ReliabilityWarning, findings_of
from pymc_rare.results.estimate import estimate
from pymc_rare.results.labels import Labeller
from pymc_rare.runtime.driver import Runtime
from pymc_rare.sampling import run

COLUMNS = ("probability", "lower", "upper", "cov", "calls", "converged")
#: The columns of one estimate, and then its findings.
Row = tuple[float, float, float, float, int, bool, str]

UNSAMPLED = (
    "probability_spread uses the draws in posterior= as they are, and they came without a sampler's statistics. If "
    "they are an approximation, such as a variational fit, the spread is wrong. Pass the whole result of pm.sample."
)


def _exact_at(
    model: pm.Model, event: Variable, values: Mapping[Variable, Array], algorithm: Algorithm
) -> list[Row] | None:
    """Return the estimates at all rows of values at once, if a decision diagram leaves nothing else to sample."""
    if not isinstance(algorithm.method, Auto | Exact) or not all(
        x in model.free_RVs and x.type.dtype.startswith("float") for x in values
    ):
        return None
    try:
        problem = compile_problem(Question(model, event), smooth=False)
        solution = exact_route(problem, algorithm, samples_parameters=False).solution
    except (ValueError, NotImplementedError):  # Such as for a flat prior, which given values make harmless.
        return None
    used = {problem.graphs.inputs[x.name]: own for x, own in values.items() if x.name in problem.graphs.inputs}
    if solution is None or any(own.shape[1:] != shape_of(x) for x, own in used.items()):
        return None
    if (conditional := solution.given(list(used))) is None:
        return None
    found = conditional.by_root([own.astype(x.type.dtype) for x, own in used.items()], len(next(iter(values.values()))))
    if np.isnan(found).any():
        return None
    return [(p, *exact_interval(p), 0.0, 0, True, "\n".join(problem.notes)) for p in found[:, 0].tolist()]


def _at_each(
    model: pm.Model,
    event: Variable,
    values: Mapping[Variable, Array],
    dim: str,
    rng: np.random.Generator,
    algorithm: Algorithm,
    request: Request,
    progressbar: bool,
) -> xr.Dataset:
    """Estimate the probability with the variables set to each row of values in turn."""
    if taken := {x.name for x in values} & {*COLUMNS, dim}:
        raise ValueError(f"The result needs the name {taken.pop()!r} for itself. Rename that variable.")

    def row(i: int) -> Row:
        given = {variable: value[i] for variable, value in values.items()}
        study, result = run(Question(model, event, given=given), algorithm, request, Runtime(), rng)
        if study.interrupted:  # What a stopped run has so far may be far off.
            raise KeyboardInterrupt
        found, findings = estimate(result), "\n".join(findings_of(result, takes_draws=False))
        return found.probability, *found.interval, found.cov, found.calls, found.converged, findings

    count = len(next(iter(values.values())))
    rows = _exact_at(model, event, values, algorithm)
    rows = rows or until_interrupted(row, range(count), f"{dim.capitalize()}s", progressbar)
    rows += [(np.nan, 0.0, 1.0, np.nan, 0, False, NOT_RUN)] * (count - len(rows))
    warn_of([found[-1] for found in rows], lambda i: f"{dim} {i}", stacklevel=4)
    table = xr.Dataset({name: (dim, [found[i] for found in rows]) for i, name in enumerate(COLUMNS)})
    parameters = Labeller(model)({x.name: value for x, value in values.items()}, {dim: np.arange(count)})
    return table.assign_coords(parameters.variables)


def fragility(
    failure: Any = None,
    *,
    at: Mapping[Any, Any],
    method: str | Method = "auto",
    target_cov: float | None = None,
    max_calls: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Return P(failure) with some variables set to chosen values, as ``pm.do`` would set them.

    So data that the likelihood reads refit the model, and a variable loses its correlation with others. Where either
    could change the meaning of the curve, you get a warning.

    Parameters
    ----------
    at
        For each variable or ``pm.Data``, or its name, the values along a leading axis. All have as many.
    failure, method, target_cov, max_calls, random_seed, progressbar, model
        As for ``sample_rare``, and for each point on its own.

    Returns
    -------
    Dataset
        ``probability``, its 95% interval ``lower`` and ``upper``, ``cov``, ``calls`` and ``converged`` along
        ``point``, with the values as coordinates. After Ctrl-C, the unfinished points are NaN.

    Examples
    --------
    >>> with pm.Model():
    ...     mean = pm.Normal("mean", 10, 1)
    ...     event = pm.Normal("load", mean, 2) > 18
    ...     curve = pmr.fragility(event, at={mean: [10.0, 12.0]}, random_seed=1)
    >>> [f"{p:.0e}" for p in curve["probability"].values]
    ['3e-05', '1e-03']
    """
    model = arguments.find_model(model)
    variables = find_variables(model, list(at), "The keys of at=", free_only=False)
    if observed := [x.name for x in variables if x in model.observed_RVs]:
        raise ValueError(f"{observed[0]} is observed. To vary its data, hold them in a pm.Data and name that in at=.")
    values = {x: np.asarray(value) for x, value in zip(variables, at.values(), strict=True)}
    if len(counts := {v.shape[:1] for v in values.values()}) > 1 or counts & {(), (0,)}:
        raise ValueError(
            "at= needs a list of one or more values for each variable, and the same number of values for each."
        )
    event, [rng] = find_event(model, failure), arguments.generators(random_seed, 1)
    check_values(model, event, values)
    algorithm, request = arguments.find_algorithm(model, method), arguments.make_request(target_cov, max_calls)
    for finding in other_meanings(model, event, variables):
        warnings.warn(finding, ReliabilityWarning, stacklevel=2)
    return _at_each(model, event, values, "point", rng, algorithm, request, progressbar)


def probability_spread(
    failure: Any = None,
    *,
    parameters: Sequence[Any],
    draws: int = 200,
    posterior: compat.Result | None = None,
    level: float = 0.9,
    method: str | Method = "auto",
    target_cov: float | None = None,
    max_calls: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Return the spread of P(failure | parameters) over their prior, or over a posterior.

    Parameters
    ----------
    parameters
        Free variables, or their names.
    draws
        How many values of them to take.
    posterior
        The result of ``pm.sample`` on this model, which is needed if it has data. The draws are used as they are.
    level
        The probability of the central credible interval.
    failure, method, target_cov, max_calls, random_seed, progressbar, model
        As for ``sample_rare``, and for each value on its own.

    Returns
    -------
    Dataset
        Along ``draw``, what ``fragility`` gives. Then ``median`` and the credible ``interval``; ``spread``, the
        standard deviation of log10 of the probability between values; and ``noise``, that of one value's
        estimate. The noise has been taken out of the spread and the interval.

    Examples
    --------
    >>> with pm.Model():
    ...     mean = pm.Normal("mean", 10, 1)
    ...     event = pm.Normal("load", mean, 2) > 18
    ...     spread = pmr.probability_spread(event, parameters=[mean], draws=8, random_seed=1)
    >>> bool(spread["spread"] > 10 * spread["noise"])  # Not knowing the mean matters far more than sampling error.
    True
    """
    model, draws, level = (
        arguments.find_model(model),
        check_count("draws", draws, 2),
        check_fraction("level", level),
    )
    event, variables = find_event(model, failure), find_variables(model, parameters, "parameters")
    fixed, [rng] = held_fixed(model, event, variables), arguments.generators(random_seed, 1)
    if posterior is None:
        prior = Outputs(model, variables, "Run pm.sample, and pass its result as posterior=.")
        values = dict(zip(variables, prior(rng.standard_normal((draws, prior.dim))), strict=True))
    else:
        source = read_posterior(model, posterior)
        if isinstance(source, FixedDraws):
            fixed = held_fixed(model, event, variables, tied=list(source.draws))
        elif not source.fit.stats:
            warnings.warn(UNSAMPLED, ReliabilityWarning, stacklevel=2)
        if missing := [rv.name for rv in variables if rv not in source.draws]:
            raise ValueError(f"posterior= has no draws of {', '.join(missing)}.")
        rows = np.linspace(0, source.size - 1, min(draws, source.size)).round().astype(int)
        values = {rv: source.draws[rv][rows] for rv in fixed if rv in source.draws}
    algorithm, request = arguments.find_algorithm(model, method), arguments.make_request(target_cov, max_calls)
    table = _at_each(model, event, values, "draw", rng, algorithm, request, progressbar)
    return table.assign(_spread(table, level)).assign_coords(bound=["lower", "upper"]).assign_attrs(level=level)


def _spread(table: xr.Dataset, level: float) -> dict[str, Any]:
    finished = ~np.isnan(table["probability"].values)
    probability, cov = table["probability"].values[finished], table["cov"].values[finished]
    reached = probability > 0
    spread = noise = np.nan
    if reached.sum() > 1:
        x = np.log10(probability[reached])
        noise = np.sqrt(np.mean(np.nan_to_num(cov[reached]) ** 2)) / np.log(10)
        spread = np.sqrt(max(x.var(ddof=1) - noise**2, 0))
        probability[reached] = 10 ** (x.mean() + (x - x.mean()) * spread / max(x.std(ddof=1), 1e-300))
    shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
    lower, median, upper = np.quantile(probability, shares) if len(probability) > 1 else np.full(3, np.nan)
    return {"median": median, "interval": ("bound", [lower, upper]), "spread": spread, "noise": noise}
