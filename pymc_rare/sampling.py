"""``sample_rare``: check the arguments, compile, run the chains, build the result."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_rare import arguments, compat
from pymc_rare.arguments import Algorithm
from pymc_rare.call_budget import CallBudget
from pymc_rare.engine.budget import DEFAULT_CHAINS, DEFAULT_DRAWS, Request
from pymc_rare.engine.method import Method, Setup
from pymc_rare.engine.study import Study
from pymc_rare.exact_route import ExactRoute, exact_route
from pymc_rare.methods.exact import Exact
from pymc_rare.methods.routes import SharedPosterior, routed_study
from pymc_rare.methods.surrogate.method import Surrogate, surrogate_study
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.compiler import Question, compile_problem
from pymc_rare.model.events.limit_state import find_event
from pymc_rare.model.parameters import parameter_columns
from pymc_rare.results.build import build_result
from pymc_rare.results.diagnostics import ReliabilityWarning, diagnose
from pymc_rare.runtime.checkpoint import SEED, Checkpoint, describe, made_with
from pymc_rare.runtime.driver import Runtime, calling, drive
from pymc_rare.runtime.locking import locked
from pymc_rare.runtime.progress import ProgressBar
from pymc_rare.simulators.emulation import with_emulation
from pymc_rare.simulators.meter import Meter
from pymc_rare.simulators.uses import check_stores
from pymc_rare.steps.choosing import make_kernel


def sample_rare(
    failure: Any = None,
    *,
    draws: int = DEFAULT_DRAWS,
    chains: int = DEFAULT_CHAINS,
    method: str | Method = "auto",
    step: Any = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    posterior: compat.Result | None = None,
    cores: int | None = None,
    executor: Any = None,
    checkpoint: Any = None,
    var_names: Sequence[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    compile_kwargs: Mapping[str, Any] | None = None,
    model: pm.Model | None = None,
) -> compat.Result:
    """Estimate the probability of a rare event, given the model's data, and draw from the model given it.

    Parameters
    ----------
    failure
        A boolean tensor: the event. A real tensor g: the event g <= 0. Or the name of such a variable.
        By default, the model's only ``LimitState``.
    draws
        Particles per level and chain, and the number of draws returned per chain.
    chains
        Independent runs, which are pooled.
    method
        A name or a settings object.
    step
        How particles move, for the methods that move them: a name, a step method or a list of step methods.
    target_cov
        Keep going until the coefficient of variation is this small. With neither this nor ``max_calls``, the default
        method takes a limit state without black boxes to 0.05, and a Boolean event with random probabilities to 0.01.
    max_calls
        A hard cap on the real calls of your black boxes, wherever the model has them, or else on evaluations of the
        limit state. It covers all chains and pilots. Under 10,000, the default method learns a surrogate of black
        boxes.
    posterior
        The result of ``pm.sample`` on this model, to start from. If the model has no likelihood, the draws take the
        place of their variables' priors, and are used as they are.
    cores
        The most processes to use. They start only for a job that is long enough. By default up to 4, or 1 if
        the model has a black box of yours, which may not bear running twice at once. An external program runs
        on every core.
    executor
        A Dask ``Client`` or a ``concurrent.futures.Executor`` to run on instead.
    checkpoint
        A file to save the state in after each stage, and to resume from, also with more calls or a tighter target.
    var_names
        The variables to report; by default all free variables and deterministics.
    random_seed
        An integer or a ``Generator``.
    progressbar
        Whether to show progress.
    compile_kwargs
        If given, PyTensor compiles the limit state with these arguments. By default it runs on NumPy.
    model
        By default, the model in context.

    Returns
    -------
    InferenceData or DataTree
        What ``pm.sample`` returns on the installed PyMC. Read it with ``estimate``, ``summary`` and ``diagnose``.

    Examples
    --------
    >>> with pm.Model():
    ...     strength, load = pm.Normal("strength", 20, 1.5), pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(load >= strength, random_seed=1)
    >>> print(f"{pmr.estimate(idata).probability:.0e}")
    3e-05
    """
    model = arguments.find_model(model)
    event, reported = find_event(model, failure), arguments.reported_variables(model, var_names)
    _, result = run(
        Question(model, event, reported, posterior, compile_kwargs),
        arguments.find_algorithm(model, method, step),
        arguments.make_request(target_cov, max_calls, draws, chains),
        arguments.make_runtime(cores, executor, checkpoint, progressbar),
        random_seed,
    )
    for finding in diagnose(result):
        warnings.warn(finding, ReliabilityWarning, stacklevel=2)
    return result


def run(
    question: Question, algorithm: Algorithm, request: Request, runtime: Runtime, random_seed: Any
) -> tuple[Study, compat.Result]:
    """Do the work of ``sample_rare`` on checked arguments, without its warnings."""
    arguments.check_memory(request, 1, algorithm.method._particles_per_draw)
    generators = arguments.generators(random_seed, request.chains + 1)
    if runtime.checkpoint is not None:
        question = replace(question, inverts=made_with(runtime.checkpoint, "inverts"))
    problem = compile_problem(question, algorithm.follows_score)
    return solve(question, problem, algorithm, request, runtime, generators, random_seed is not None)


def _sampling_study(algorithm: Algorithm, setup: Setup, budget: CallBudget, shared: SharedPosterior | None) -> Study:
    method = algorithm.method
    if budget.is_surrogate:
        return surrogate_study(setup, may_give_way=not isinstance(method, Surrogate))
    if setup.problem.has_fixed_draws and (algorithm.steps or not method._takes_fixed_draws):
        name, remedy = ("step=", "Leave it out") if algorithm.steps else (repr(method._name), "Use method='auto'")
        raise ValueError(
            f"The model has no likelihood, so the draws in posterior= are used as they are, which {name} cannot do. "
            f"{remedy}."
        )
    if setup.problem.has_fixed_draws or method._is_routed and not algorithm.steps and len(setup.problem.informed):
        return routed_study(method, setup, shared or SharedPosterior())
    return method._study(setup)


def solve(
    question: Question,
    problem: CompiledProblem,
    algorithm: Algorithm,
    request: Request,
    runtime: Runtime,
    generators: list[np.random.Generator],
    is_seeded: bool,
    shared: SharedPosterior | None = None,
) -> tuple[Study, compat.Result]:
    """Run a compiled problem, and return its study beside the result."""
    model, event, method = question.model, question.event, algorithm.method
    seed = int(generators[0].bit_generator.state["state"]["state"][0]) if is_seeded else None
    arguments.check_memory(request, problem.dim + problem.idle.dim, method._particles_per_draw)
    problem, meter = with_emulation(problem), Meter()
    check_stores(problem)
    solves = question.solves and (runtime.checkpoint is None or made_with(runtime.checkpoint, "solves"))
    route = exact_route(problem, algorithm) if solves or isinstance(method, Exact) else ExactRoute()
    budget = CallBudget.of(problem, request, Algorithm(Exact(), []) if route.solution else algorithm)
    sampled = route.solution.problem if route.solution else problem
    kernel = make_kernel(algorithm.steps, sampled, method._fits_moves)
    columns = partial(parameter_columns, model, event, problem)
    setup = Setup(budget.request, generators, kernel, columns, sampled, runtime.width(problem))
    known = route.study(setup)
    study = known or _sampling_study(algorithm, setup, budget, shared)
    sampled = shared.started(sampled) if shared and not budget.is_surrogate else sampled
    problem = problem if route.solution else sampled

    with locked(runtime.checkpoint), calling(problem, runtime, meter) as distributor:
        checkpoint = None
        if runtime.checkpoint is not None:
            settings = asdict(request) | algorithm.settings() | {SEED: seed}
            described = describe(model, event, problem, question.inverts, route.solution is not None)
            checkpoint = Checkpoint(runtime.checkpoint, settings, described, runtime.purpose)
            resumed = checkpoint.resume(study, sampled)
            study = known or resumed  # An exact answer is never taken from a file.
        meter.limit = budget.limit
        with ProgressBar(
            study, runtime.progressbar, meter.log if budget.is_metered else None, request.max_calls
        ) as bar:
            has_calls = drive(study, sampled, distributor, checkpoint, bar)
            bar.update(study, finished=True)
        meter.limit, spending = None, budget.spending(study, problem, meter.log, ran_out=not has_calls)
        steps, study.reason = ", ".join(step.name for step in algorithm.steps), route.explained(study.reason)
        return study, build_result(study, problem, model, method, steps, spending, route.solution)
