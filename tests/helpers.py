"""Shortcuts that many tests share."""

import warnings

import numpy as np
import pymc as pm

import pymc_rare as pmr
from pymc_rare.model.compiler import Question, compile_problem
from pymc_rare.smc.branch_scaling import unit_scaling


def sample(event=None, **kwargs):
    return pm.sample_rare(event, **{"random_seed": 1, "progressbar": False, "cores": 1} | kwargs)


def quietly(event=None, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmr.ReliabilityWarning)
        return sample(event, **kwargs)


def assert_right(result, truth, cov=0.3):
    """The estimate is precise enough to mean something, and within four of its standard errors."""
    found = pmr.estimate(result)
    assert found.converged
    assert found.cov < cov
    assert abs(np.log(found.probability / truth)) < 4 * found.cov + 1e-9, (found, truth)


def assert_unbiased(estimates, truth):
    ratios = np.asarray(estimates) / truth
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std(ddof=1) / np.sqrt(len(ratios))


def problem_of(event, reported=(), smooth=True):
    return compile_problem(Question(pm.modelcontext(None), event, list(reported)), smooth)


def evaluate(problem, u):
    return problem.evaluate(u, unit_scaling(problem), {})


def transported(variable, u=None, size=4000):
    """Return a model variable at the given standard normals, or at random ones."""
    problem = problem_of(variable.sum() > 0, [variable], smooth=False)
    rng = np.random.default_rng(0)
    u = rng.standard_normal((size, problem.dim)) if u is None else np.reshape(u, (-1, problem.dim))
    return problem.report(u.astype(float), np.zeros((len(u), 0)), rng)[variable.name]


def assert_same(result, other):
    for group in ("posterior", "sample_stats", "reliability", "levels"):
        for name, array in other[group].data_vars.items():
            np.testing.assert_array_equal(result[group][name].values, array.values, err_msg=f"{group}: {name}")
