import time

import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_right, assert_solves, evaluate, problem_of, sample
from scipy import stats

from pymc_rare import paths

DIP, FLAT, LOST = [10.0, 6, 4, 8, 10, 9], [10.0] * 6, [10.0, 7, 7, 8, 9, 9]


def value(tensor):
    return tensor.eval(mode="FAST_COMPILE").tolist()


def test_functionals_of_paths_that_recover_never_drop_and_never_recover():
    three, times = np.array([DIP, FLAT, LOST]), [0, 1, 2, 4, 8, 9]
    assert value(paths.robustness(three)) == [4, 10, 7]
    assert value(paths.rapidity(three, 10, times)) == [8, 0, np.inf]
    assert value(paths.first_passage_time(-three, -7, times)) == [1, np.inf, 1]
    assert value(paths.resilience_ratio(three, 10, times)) == pytest.approx(np.trapezoid(three, times) / 90)


@pytest.mark.parametrize(("floor", "deadline", "fails"), [(4, 4, False), (4.1, 4, True), (4, 3, True)])
def test_meeting_a_target_exactly_is_no_failure(floor, deadline, fails):
    assert value(paths.unresilient(np.array(DIP), 10, robustness_target=floor, rapidity_target=deadline)) is fails


def test_bad_paths_and_times_are_refused():
    with pytest.raises(ValueError, match="axis for time"):
        paths.robustness(1.0)
    with pytest.raises(ValueError, match="times must rise"):
        paths.rapidity(np.array(DIP), 10, times=[0, 1, 2])


def passage_probability(steps, barrier, rho=1.0):
    """Carry the density of a Gaussian autoregression from 0 forward, and add up what crosses the barrier."""
    edges = np.linspace(-40, barrier, 3001)
    x = (edges[1:] + edges[:-1]) / 2
    kernel, mass, crossed = stats.norm.pdf(x[:, None] - rho * x) * (x[1] - x[0]), np.diff(stats.norm.cdf(edges)), 0
    for _ in range(steps - 1):
        crossed, mass = crossed + mass @ stats.norm.sf(barrier - rho * x), kernel @ mass
    return crossed + stats.norm.sf(barrier)


def walk(steps):
    return pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), steps=steps - 1)


def autoregression(steps):
    return pm.AR("x", [0.8], init_dist=pm.Normal.dist(), steps=steps - 1)


def diffusion(steps):
    return pm.EulerMaruyama("x", 1.0, lambda x, a: (-a * x, 1.0), (0.2,), init_dist=pm.Normal.dist(), steps=steps - 1)


@pytest.mark.parametrize(("process", "barrier", "rho"), [(walk, 25, 1), (autoregression, 9, 0.8), (diffusion, 9, 0.8)])
def test_first_passage_of_a_process_matches_quadrature(process, barrier, rho):
    with pm.Model():
        assert_right(sample(pt.any(process(30) >= barrier)), passage_probability(30, barrier, rho), cov=0.1, rel=0.12)


@pytest.mark.parametrize(("process", "barrier", "rho"), [(walk, 20, 1), (autoregression, 10, 0.8)])
def test_an_early_first_passage_time_is_reached_far_in_the_tail(process, barrier, rho):
    with pm.Model():
        result = sample(paths.first_passage_time(process(30), barrier) <= 9, target_cov=0.05)
    assert_right(result, passage_probability(10, barrier, rho), cov=0.1, rel=0.2)


def test_an_unresilient_path_is_reached_far_in_the_tail():
    """Each step is independent, so failure is a deep dip, or a drop at the start that lasts beyond the deadline."""
    with pm.Model():
        path = pm.Normal("x", 2.5, shape=4)
        event = paths.unresilient(path, 0, robustness_target=-3, rapidity_target=np.inf)
        assert_right(sample(event), 4 * stats.norm.sf(5.5), cov=0.1)
        path = pt.concatenate([[-1.0], path, [1.0]])
        event = paths.unresilient(path, 0, robustness_target=-30, rapidity_target=4)
        assert_solves(event, stats.norm.sf(2.5) ** 4)


def test_the_cost_of_a_loop_is_linear_in_its_steps():
    def seconds(steps):
        with pm.Model():
            problem = problem_of(pt.any(autoregression(steps) >= 9), smooth=False)
        u, times = np.ones((500, problem.dim)), []
        for _ in range(3):
            start = time.process_time()
            evaluate(problem, u)
            times.append(time.process_time() - start)
        return min(times)

    assert seconds(2000) < 30 * seconds(200)


def test_first_excursion_of_a_linear_oscillator():
    problem = problems.first_excursion(5, both_sides=True)
    model, event = problem.model()
    assert_right(sample(event, model=model, max_calls=40_000), problem.probability, cov=0.05)
