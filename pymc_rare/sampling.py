"""``sample_rare``: check the arguments, compile, run the chains, build the result."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm

from pymc_rare import arguments, compat
from pymc_rare.methods.settings import Method, check_count
from pymc_rare.methods.study import Chain
from pymc_rare.model.compiler import compile_problem
from pymc_rare.model.event_input import find_event
from pymc_rare.results.build import build_result
from pymc_rare.results.diagnostics import ReliabilityWarning, diagnose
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
        The most processes to use.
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
    settings = arguments.find_method(method)
    request = arguments.make_request(draws, chains, target_cov, max_calls)
    arguments.check_memory(request, 1)
    if cores is not None:
        check_count("cores", cores, 1)
    if executor is not None or checkpoint is not None:
        raise NotImplementedError("executor= and checkpoint= are not available.")
    steps = find_steps(model, step)
    if steps and not settings._takes_step:
        raise ValueError(
            f"The method {settings._name!r} moves no particles, so step= does not apply. Leave it out."
        )
    smooth = settings._smooth and not any(found._discrete for found in steps)
    event = find_event(model, failure)
    reported = arguments.reported_variables(model, var_names)
    pilot, *streams = map(Chain, arguments.generators(random_seed, request.chains + 1))

    problem = compile_problem(
        model, event, reported, smooth=smooth, posterior=posterior, compile_kwargs=compile_kwargs
    )
    arguments.check_memory(request, problem.dim + problem.idle.dim)
    study = settings._study(request=request, pilot=pilot, chains=streams, kernel=make_kernel(steps, problem))
    drive(study, problem, bool(progressbar))

    result = build_result(study, problem, model, settings, ", ".join(found.name for found in steps))
    for finding in diagnose(result):
        warnings.warn(finding, ReliabilityWarning, stacklevel=2)
    return result
