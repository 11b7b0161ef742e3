"""Write a finished study as an ArviZ result."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field, fields, replace
from typing import Any, cast

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymc_rare import compat
from pymc_rare.arrays import TINY, Array, effective_size
from pymc_rare.engine.method import Method
from pymc_rare.engine.study import Study
from pymc_rare.estimates.run import MORE_CALLS, NO_ESTIMATE, Level, Run
from pymc_rare.estimates.uncertainty import disagreement, log_interval, pareto_shape
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.exact.solution import Solution
from pymc_rare.problem.population import Population
from pymc_rare.results.baseline import baseline_groups
from pymc_rare.results.calls import failed_call_findings, failed_calls_group, surrogate_group, yes_or_no_findings
from pymc_rare.results.design import design_groups
from pymc_rare.results.diagnostics import ROUGH_COV
from pymc_rare.results.draws import UNAFFORDABLE, draw_groups, failure_draws, pooled_draws
from pymc_rare.results.exact import ExactSummary
from pymc_rare.results.format import FORMAT_VERSION
from pymc_rare.results.labels import Labeller, dataset
from pymc_rare.results.model_findings import STALLED, model_findings, stalled_at_discrete_state
from pymc_rare.simulators.meter import CallLog
from pymc_rare.surrogates.assessment import Assessment


@dataclass(frozen=True)
class Spending:
    """What a run's real calls add to its result."""

    log: CallLog = field(default_factory=CallLog)  #: Computing the reported variables adds to it.
    free_calls: int | None = None  #: Evaluations that count too, if the study's own are not those of ``log``.
    max_calls: int | None = None  #: The user's, where the study's is a share of it.
    affordable_draws: int | None = None  #: If reported variables cost calls, and those are limited.
    ran_out: bool = False  #: Whether a likelihood's calls used up the budget.
    assessment: Assessment | None = None


def build_result(
    study: Study,
    problem: CompiledProblem,
    model: pm.Model,
    method: Method,
    step: str,
    spending: Spending | None = None,
    solution: Solution | None = None,
) -> compat.Result:
    """Assemble all groups. Given a ``solution``, the study is of what that leaves to sample."""
    runs, spending = [run or NO_ESTIMATE for run in study.chain_runs()], spending or Spending(free_calls=study.calls)
    pooled, label = study.estimate() or NO_ESTIMATE, Labeller(model)
    reporter = cast(CompiledProblem, study.reporter(problem))
    draws, rows = failure_draws(study, runs, spending.affordable_draws)
    summary = None
    if solution is not None and draws:
        draws = {i: solution.completed(own, study.chains[i].rng) for i, own in draws.items()}
        summary = ExactSummary(solution, study, pooled.probability, *pooled_draws(draws))
    if solution is not None:  # The margin that was sampled is not the user's.
        pooled = replace(pooled, curve=summary.curve if summary else None, state_sample=None)
    notes = [*yes_or_no_findings(spending.log, problem.is_uncompared, pooled)]  # Before reporting calls other boxes.
    may_call = spending.affordable_draws is None or spending.affordable_draws >= len(draws)
    groups = draw_groups(draws, rows, len(runs), reporter, label, study.pilot.rng, may_call)
    notes += [*failed_call_findings(spending.log), *[UNAFFORDABLE] * (not may_call)]
    notes += [_ran_out(problem)] * spending.ran_out
    sampled, is_exact = solution.problem if solution else reporter, solution is not None and solution.curve is not None
    groups["reliability"] = _reliability(study, sampled, runs, pooled, draws, spending, notes, is_exact)
    if spending.log.failures:
        groups["failed_calls"] = failed_calls_group(spending.log)
    if (assessment := spending.assessment) is not None and problem.emulation is not None:
        groups["surrogate"] = surrogate_group(assessment, pooled, len(problem.emulation.uses))
        groups["reliability"].attrs["surrogate"] = "corrected" if assessment.corrections else "uncorrected"
    groups["reliability"].attrs.update(method=method._name, settings=json.dumps(method._values()), step=step)
    groups["levels"] = _levels(runs, pooled, groups["reliability"]["interval"].values)
    if (compared := problem.comparison) is not None:
        groups["levels"].attrs.update(
            quantity=compared.name, origin=compared.origin, direction=2 * compared.is_above - 1
        )
    if draws:
        groups |= baseline_groups(study, problem, pooled, draws, model, summary)
    if draws and study.statistic:
        groups["sample_stats"][study.statistic] = (
            ("chain", "draw"),
            np.exp([p.log_weight[rows] for p in draws.values()]),
        )
    if study.design is not None:
        groups |= design_groups(*study.design, problem, model, label)
    for name, data in (("observed_data", find_observations(model)), ("constant_data", find_constants(model))):
        if data:
            groups[name] = label(data, {})
    for group in groups.values():
        group.attrs.update(inference_library="pymc_rare")
    return compat.make_result(groups)


def _ran_out(problem: CompiledProblem) -> str:
    has_surrogate = problem.emulation is not None and not problem.emulation.obstacle
    return (
        "The likelihood calls a black box, and those calls used up max_calls before the run could finish, so the "
        "estimate is rough or missing. Sampling a posterior takes 100,000 calls or more. "
    ) + ("To do with far fewer, use method='surrogate'." if has_surrogate else MORE_CALLS)


def _reliability(
    study: Study,
    problem: CompiledProblem,
    runs: Sequence[Run],
    pooled: Run,
    draws: Mapping[int, Population],
    spending: Spending,
    notes: list[str],
    is_exact: bool,
) -> xr.Dataset:
    request = study.request
    intervals = np.array([run.interval for run in runs])
    probabilities, covs = np.array([run.probability for run in runs]), np.array([run.cov for run in runs])
    lineages = np.array([1 / run.inverse_ess if run.inverse_ess else 0.0 for run in (*runs, pooled)])
    interval, cov = pooled.interval, pooled.cov
    if is_exact:
        cov, covs, lineages = 0.0, np.zeros(len(runs)), lineages + np.inf
    # Where roots are independent, a chain without failures is only a small sample, and no sign of trouble.
    missed = (
        0
        if pooled.independent or study.independent_chains
        else sum(run.size > 0 and not run.probability for run in runs)
    )
    disagree = not (pooled.binomial or pooled.exact_interval) and disagreement(probabilities, covs, lineages[:-1])
    if disagree:
        interval = (intervals[probabilities > 0, 0].min(), intervals[probabilities > 0, 1].max())
        cov = max(cov, probabilities.std(ddof=1) / np.sqrt(len(runs)) / pooled.probability)
    elif pooled.probability and missed:
        interval = (interval[0], max(run.interval[1] for run in (pooled, *runs) if run.size))
    if 0 < lineages[-1] < 2:  # One lineage has no spread to tell its error by.
        interval = (interval[0], max(interval[1], pooled.bound))
    notes = [*problem.notes, *study.notes, *pooled.notes, *model_findings(study, problem, pooled), *notes]
    if stalled_at_discrete_state(study, problem, pooled):  # Its levels then prove nothing.
        interval, notes = (interval[0], 1.0), [*notes, STALLED]
    stop = "budget" if spending.ran_out else "interrupt" if study.interrupted else pooled.stop
    reached = pooled.probability > 0 and not missed or is_exact
    met = not cov > (request.target_cov or ROUGH_COV)  # An approximation has no cov.
    calls, own = spending.log.calls + (spending.free_calls or 0), [chain.ledger.calls for chain in study.chains]
    shares = np.diff(np.linspace(0, calls - sum(own), len(runs) + 1).round()).astype(int)
    variables = {
        "probability": ((), pooled.probability),
        "interval": ("bound", np.array(interval)),
        "cov": ((), cov),
        "calls": ((), calls),
        "converged": ((), bool(reached and met and not stop)),
        "chains_disagree": ((), disagree),
        "missed_chains": ((), missed),
        "pareto_k": (
            (),
            np.nan
            if pooled.largest_weights is None
            else pareto_shape(pooled.largest_weights[-int(3 * np.sqrt(pooled.size)) :]),
        ),
        "largest_share": (
            (),
            pooled.largest_weights[-1] / pooled.size / pooled.probability
            if pooled.largest_weights is not None and pooled.probability
            else np.nan,
        ),
        "lineages": ((), lineages[-1]),
        "effective_draws": (
            (),
            sum(effective_size(np.unique(p.root, return_counts=True)[1]) for p in draws.values()) + 0.0,
        ),
        "chain_probability": ("chain", probabilities),
        "chain_interval": (("chain", "bound"), intervals),
        "chain_cov": ("chain", covs),
        "chain_calls": ("chain", shares + own),
        "chain_lineages": ("chain", lineages[:-1]),
    }
    attrs = {
        "format_version": FORMAT_VERSION,
        "draws": request.draws,
        "target_cov": request.target_cov or np.nan,
        "max_calls": spending.max_calls or request.max_calls or np.nan,
        "stop": stop,
        "reason": study.reason,
        "notes": json.dumps(list(dict.fromkeys(notes))),
    } | ({"exact": 1} if is_exact else {})
    if problem.has_fixed_draws:
        attrs["cov_of_draws"] = float(np.sqrt(pooled.shared_cov2))
    return dataset(variables, {"chain": np.arange(len(runs)), "bound": ["lower", "upper"]}, attrs)


def _exceedance(pooled: Run, interval: Array) -> tuple[Array, Array, Array]:
    """Return the thresholds, probabilities and band of a curve that has the estimate and its interval at 0.

    What these differ by from the curve's own is carried along it, and fades as the log probability does.
    """
    if pooled.curve is None:
        return np.zeros(0), np.zeros(0), np.zeros((2, 0))
    # Keep what rests on a few lineages at least, and always the failure threshold itself.
    shown = pooled.curve[
        (pooled.curve.probability > 0) & ((pooled.curve.inverse_ess < 0.4) | (pooled.curve.threshold == 0))
    ]
    margin, curve = shown.threshold, np.minimum(np.maximum.accumulate(shown.probability), 1.0)
    zero, estimate = margin == 0, pooled.probability
    if not (zero.any() and estimate):
        return margin, curve, log_interval(curve, shown.cov2, shown.inverse_ess)
    share = np.minimum(np.log(curve) / np.log(curve[zero]), 1) if curve[zero] < 1 else np.ones(len(curve))
    curve = np.where(zero, estimate, curve * (estimate / curve[zero]) ** share)
    curve = np.maximum.accumulate(np.where(margin < 0, np.minimum(curve, estimate), np.minimum(curve, 1.0)))
    band = log_interval(curve, shown.cov2, shown.inverse_ess)
    band *= (interval[:, None] / np.maximum(band[:, zero], TINY)) ** share
    band = np.array([np.minimum(band[0], curve), np.clip(band[1], curve, 1.0)])
    band[:, zero] = interval[:, None]
    return margin, curve, band


def _levels(runs: Sequence[Run], pooled: Run, interval: Array) -> xr.Dataset:
    """Make the table of levels, padded with NaN, and the exceedance curve."""
    names = [x.name for x in fields(Level)]
    table = np.full((len(runs), max(len(run.levels) for run in runs), len(names)), np.nan)
    for row, run in zip(table, runs, strict=True):
        row[: len(run.levels)] = np.reshape([astuple(level) for level in run.levels], (-1, len(names)))
    variables: dict[str, Any] = {name: (("chain", "level"), table[..., i]) for i, name in enumerate(names)}
    margin, curve, band = _exceedance(pooled, interval)
    variables |= {"exceedance": ("margin", curve), "exceedance_interval": (("bound", "margin"), band)}
    coords = {
        "chain": np.arange(len(runs)),
        "level": np.arange(table.shape[1]),
        "margin": margin,
        "bound": ["lower", "upper"],
    }
    return dataset(variables, coords)
