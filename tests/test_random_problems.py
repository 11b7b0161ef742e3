"""The truths of the random benchmark problems, against crude Monte Carlo that uses none of our samplers."""

from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from random_problems import FAMILIES, VARIANTS, random_problem

import pymc_rare as pmr

DRAWS = 50_000


def draw(model, seed):
    """Draws of every variable by name, with children drawn given their parents."""
    rng, values = np.random.default_rng(seed), {}
    for rv in model.free_RVs:
        if values.keys() & set(ancestors([rv])):
            parameters = vectorize_graph(list(rv.owner.op.dist_params(rv.owner)), values)
            batch = rv.owner.op(*parameters, size=(DRAWS, *rv.type.shape))
        else:
            batch = change_dist_size(rv, DRAWS, expand=True)
        values[rv] = pt.constant(pm.draw(batch, random_seed=rng))
    return {rv.name: value.data for rv, value in values.items()}


def fails(model, event, draws, rows=slice(None)):
    found = vectorize_graph(event, {rv: pt.constant(draws[rv.name][rows]) for rv in model.free_RVs}).eval()
    return found if found.dtype == bool else found <= 0


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode=Mode(linker="py", optimizer=None)):
        yield


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("variant", VARIANTS)
def test_truth_agrees_with_monte_carlo(variant, seed):
    seed += 2 * list(VARIANTS).index(variant)
    (name, graph), (_, box) = (random_problem(seed, 1e-2, variant, boxed, largest=12) for boxed in (False, True))
    model, event = graph.model()
    draws = draw(model, seed)
    failed = fails(model, event, draws)
    assert graph.probability == box.probability == pytest.approx(1e-2, rel=1e-3)
    assert failed.mean() == pytest.approx(graph.probability, abs=4 * (1e-2 / DRAWS) ** 0.5), name

    # Outside a run PyTensor calls a black box row by row, so only its function is given every draw.
    with mock.patch.object(pmr, "blackbox", wraps=pmr.blackbox) as blackbox:
        model, event = box.model()
    margins = blackbox.call_args.args[0](*(draws[rv.name] for rv in event.owner.inputs))
    assert margins.dtype == float
    np.testing.assert_array_equal(margins <= 0, failed, name)
    rows = np.argsort(failed)[[0, 1, -2, -1]]
    np.testing.assert_array_equal(fails(model, event, draws, rows), failed[rows], name)


def test_seeds_are_repeatable_and_reach_every_family():
    names, problems = zip(*map(random_problem, range(40)), strict=True)
    assert {name.split(":")[0] for name in names} == set(FAMILIES)
    assert all(1e-12 <= problem.probability <= 1e-3 for problem in problems)
    name, problem = random_problem(7)
    assert (name, problem.probability) == (names[7], problems[7].probability)
