"""``sample_rare``: check the arguments, compile, run the chains, build the result."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_rare import arguments, compat
from pymc_rare.engine.method import Method
from pymc_rare.engine.study import Chain
from pymc_rare.methods.islands import Islands
from pymc_rare.model.compiler import compile_problem
from pymc_rare.model.events.limit_state import find_event
from pymc_rare.model.graph.fingerprint import describe
from pymc_rare.model.parameters import find_variables, held_fixed
from pymc_rare.results.build import build_result
from pymc_rare.results.diagnostics import ReliabilityWarning, diagnose
from pymc_rare.runtime.checkpoint import SEED, Checkpoint
from pymc_rare.runtime.driver import drive
from pymc_rare.steps.choosing import find_steps, make_kernel


def sample_rare(
    failure: Any = None,
    *,
    draws: int = 2000,
    chains: int = 2,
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
        Keep going until the coefficient of variation is this small.
    max_calls
        A hard cap on evaluations of the limit state, over all chains, pilots included.
    posterior
        The result of ``pm.sample`` on this model, to start from.
    cores
        The most processes to use. They start only for a job that is long enough. By default up to 4, or 1 if
        the model has a black box of yours, which may not bear running twice at once.
    executor
        A Dask ``Client`` or a ``concurrent.futures.Executor`` to run on instead.
    checkpoint
        A file to save the state in after each stage, and to resume from.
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
    """
    model = arguments.find_model(model)
    result = run(
        model,
        find_event(model, failure),
        arguments.reported_variables(model, var_names),
        draws=draws,
        chains=chains,
        method=method,
        step=step,
        target_cov=target_cov,
        max_calls=max_calls,
        posterior=posterior,
        cores=cores,
        executor=executor,
        checkpoint=checkpoint,
        random_seed=random_seed,
        progressbar=progressbar,
        compile_kwargs=compile_kwargs,
    )
    for finding in diagnose(result):
        warnings.warn(finding, ReliabilityWarning, stacklevel=2)
    return result


def run(
    model: pm.Model,
    event: Variable,
    reported: Sequence[Variable],
    *,
    method: str | Method,
    target_cov: float | None,
    max_calls: int | None,
    random_seed: Any,
    progressbar: bool,
    draws: int = 2000,
    chains: int = 2,
    step: Any = None,
    posterior: compat.Result | None = None,
    cores: int | None = None,
    executor: Any = None,
    checkpoint: Any = None,
    compile_kwargs: Mapping[str, Any] | None = None,
    given: Mapping[Variable, Any] | None = None,
) -> compat.Result:
    """Do the work of ``sample_rare`` without its warnings, and with some variables held at given values."""
    settings, steps = arguments.find_method(method), find_steps(model, step)
    request = arguments.make_request(draws, chains, target_cov, max_calls)
    arguments.check_runtime(cores, executor, checkpoint)
    if steps and not settings._takes_step:
        raise ValueError(f"The method {settings._name!r} takes no step method. Leave step= out.")
    fixed, copies = [], 1
    if isinstance(settings, Islands):
        parameters = find_variables(model, settings.parameters, "parameters")
        fixed, copies = held_fixed(model, event, parameters), int(settings.particles)
    arguments.check_memory(request, 1, copies)
    pilot, *streams = map(Chain, arguments.generators(random_seed, request.chains + 1))
    seed = None if random_seed is None else int(pilot.rng.bit_generator.state["state"]["state"][0])

    smooth = settings._smooth and not any(found._discrete for found in steps)
    problem = compile_problem(
        model, event, reported, smooth=smooth, posterior=posterior, compile_kwargs=compile_kwargs, given=given
    )
    arguments.check_memory(request, problem.dim + problem.idle.dim, copies)
    shared = {}
    if fixed:
        tied = [rv for rv in model.free_RVs if np.isin(problem.columns.of(rv.name), problem.informed).any()]
        fixed = held_fixed(model, event, parameters, tied)
        shared["outer"] = np.unique(np.concatenate([problem.columns.of(rv.name) for rv in fixed]))
    study = settings._study(request=request, pilot=pilot, chains=streams, kernel=make_kernel(steps, problem), **shared)
    step_names, file = ", ".join(found.name for found in steps), None
    if checkpoint is not None:
        call = asdict(request) | {
            "method": settings._name,
            "the method's settings": settings._values(),
            "step": [[found.name, [v.name for v in found.vars], found._size] for found in steps],
            SEED: seed,
        }
        columns = [(block.owner, block.normals.type.shape) for block in problem.columns.blocks]
        file = Checkpoint(
            checkpoint,
            call,
            describe(model, event, columns, problem.anchor.upper if problem.anchor else None),
        )
        study = file.resume(study, problem)
    drive(study, problem, bool(progressbar), cores and int(cores), executor, file)
    return build_result(study, problem, model, settings, step_names)
