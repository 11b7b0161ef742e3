"""The branches that are read from an event."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import problem_of

#: An event of x, which has six elements, and the number of branches of the event and of its negation.
EVENTS = {
    "maximum": (lambda x: x.max() > 1.5, 6, 1),
    "minimum on the right": (lambda x: pt.lt(1.2, 3 * x.min() + 4), 1, 6),
    "any": (lambda x: pt.any(x < -1.5), 6, 1),
    "or of two kinds": (lambda x: (x[:4].max() > 1.5) | (x[4] + x[5] < -2), 5, 1),
    "all": (lambda x: pt.all(x > -1), 1, 6),
    "not any": (lambda x: ~pt.any(x > 1), 1, 6),
    "two barriers": (lambda x: abs(pt.cumsum(x)).max() > 3, 12, 1),
    "margin": (lambda x: x[0] + 2 - x[1:].max() / 2, 5, 1),
    "negative factor": (lambda x: -2 * x.max() < -3, None, None),
    "random factor": (lambda x: x[0] * x[1:].max() > 1, 1, 1),
    "sum": (lambda x: x.sum() > 2, 1, 1),
}


@pytest.mark.parametrize("name", EVENTS)
def test_an_event_holds_exactly_where_a_branch_does(name):
    build, branches, conditions = EVENTS[name]
    with pm.Model():
        event = build(pm.Normal("x", shape=6))
        problem = problem_of(event if event.dtype == "bool" else event <= 0)
    u = np.random.default_rng(0).standard_normal((2000, 6))
    failed = problem.evaluate_margin(u, {}).margin <= 0
    assert 0.01 < failed.mean() < 0.99
    for of_failure, count in ((True, branches), (False, conditions)):
        gaps, _ = problem.union_gaps(u, {}, of_failure)
        np.testing.assert_array_equal(gaps.min(axis=1) <= 0, failed == of_failure)
        assert count in (None, gaps.shape[1])


def finish_time(x):
    """Twelve jobs pass five machines in turn, along any of 1,365 paths."""
    done = [0.0] * 6
    for job, machine in np.ndindex(12, 5):
        done[machine + 1] = pt.maximum(done[machine], done[machine + 1]) + x[5 * job + machine]
    return done[-1]


def running_maximum(x):
    """Each term reads the two before it, so there are 1e8 paths."""
    before, last = x[0], x[1]
    for i in range(2, 40):
        before, last = last, pt.maximum(last, pt.maximum(before, x[i]))
    return last


@pytest.mark.parametrize(("build", "limit"), [(finish_time, 12), (running_maximum, 2)])
def test_a_recursion_of_maxima_is_not_read_path_by_path(build, limit):
    with pm.Model():
        problem = problem_of(build(pm.Normal("x", shape=60)) > limit)
    u = np.random.default_rng(0).standard_normal((500, 60))
    failed, (gaps, _) = problem.evaluate_margin(u, {}).margin <= 0, problem.union_gaps(u, {}, True)
    assert 0.01 < failed.mean() < 0.99 and gaps.shape[1] < 500
    np.testing.assert_array_equal(gaps.min(axis=1) <= 0, failed)
