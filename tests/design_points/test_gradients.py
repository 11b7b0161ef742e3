"""Gradients of the margin in standard normal space."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from helpers import problem_of


def test_gradients_match_differences():
    with pm.Model():
        shape = pm.Gamma("shape", 3, 1)
        x = pm.Weibull("x", shape, [1.0, 2.0]) * pm.Beta("y", 2, shape) + pm.Bernoulli("b", 1 / (1 + shape))
        problem = problem_of(9 - pt.sum(x**2) - pm.MvNormal("z", np.zeros(2), [[2, 1], [1, 2]])[1], smooth=False)
    u = np.random.default_rng(0).normal(size=(5, problem.dim))
    _, slope = problem.gradient(u)
    for column, step in enumerate(1e-6 * np.eye(problem.dim)):
        ahead, behind = (problem.evaluate_margin(u + sign * step, {}).margin for sign in (1, -1))
        np.testing.assert_allclose(slope[:, column], (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-6)
