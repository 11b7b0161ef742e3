"""The roots by which the error bar covers the posterior's particles."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import context_of, finished, problem_of
from scipy import stats

from pymc_rare.compat import make_result
from pymc_rare.model.compiler import Question, compile_problem
from pymc_rare.smc.tempering import Tempering


def test_particles_keep_the_roots_of_the_prior_draws_that_they_come_from():
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("survived", pt.where(x > 1, 0, -np.inf))
        pm.Normal("y", x, 0.05, observed=1.5)
        problem = problem_of(x > 2)
    tempered = finished(Tempering(size=500), context_of(problem, seed=0))
    first_draws = np.random.default_rng(0).standard_normal(500)
    assert tempered.stages > 1
    assert (first_draws[tempered.root] > 1).all()


@pytest.mark.parametrize(("count", "roots"), [(100, 100), (2000, 400)])
def test_neighbouring_draws_of_a_users_posterior_share_a_root(count, roots):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", x, observed=0.0)
    rising = stats.norm(0, 0.5**0.5).ppf((np.arange(count) + 0.5) / count)
    posterior = make_result({"posterior": xr.Dataset({"x": (("chain", "draw"), rising[None])})})
    problem = compile_problem(Question(model, x > 2, [], posterior), True)
    u, root, _ = Tempering(size=2000)._first_particles(context_of(problem), 2000)
    assert len(np.unique(root)) == roots
    assert (np.diff(root[np.argsort(u[:, 0])]) >= 0).all()
