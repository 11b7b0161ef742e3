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
