"""The calls that made the files in ``fixtures/format-1`` and ``format-3``.

They use public names only, so any release can run them. A file is named after its call. A checkpoint has the number of
the stage that it was saved at as well.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import networkx as nx
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from helpers import as_fit, many_means
from scipy import stats

import pymc_rare as pmr

sf = stats.norm.sf


def hierarchy():
    return pm.Normal("x", pm.Normal("mean")) > 3.5, sf(3.5 / np.sqrt(2))


def measured():
    mean = pm.Normal("mean")
    pm.Normal("readings", mean, observed=[0.5, 1.0])
    return pm.Normal("x", mean) > 4, sf(4, 0.5, np.sqrt(4 / 3))


def two_branches():
    x = pm.Normal("x", shape=3)
    return (x[0] > 3) | (100 * x[1] > 320), 1 - (1 - sf(3)) * (1 - sf(3.2))


def common():
    return pm.Normal("x", shape=2).sum() > 2, sf(np.sqrt(2))


def masked_modes():
    def margin(x):
        return np.where(x[:, 6] > 4, -1, np.minimum(4 - x[:, 0], 2.4 - 2 * x[:, 1:6].min(axis=1)))

    return pmr.blackbox(margin, batched=True)(pm.Normal("x", shape=7)), 2 * sf(4) + sf(1.2) ** 5


def three_out_of_eight():
    down = pm.Bernoulli("down", 0.03, shape=8)
    return pmr.blackbox(lambda x: 3 - x.sum(axis=1), batched=True)(down), stats.binom.sf(2, 8, 0.03)


def losses():
    sizes, law = 1 + np.arange(32) % 8, np.ones(1)
    for size in sizes:
        law = np.convolve(law, np.bincount([0, size], [0.97, 0.03]))
    margin = pmr.blackbox(lambda x: 34 - x @ sizes, batched=True, cache=False)
    return margin(pm.Bernoulli("down", 0.03, shape=32)), law[34:].sum()


def many_parts():
    weights = np.linspace(1, 1.0001, 2050)
    total = pmr.blackbox(lambda x: x @ weights, batched=True, cache=False)
    return total(pm.Bernoulli("down", 0.01, shape=2050)) >= 27, stats.binom.sf(26, 2050, 0.01)


def often_down():
    return pm.Bernoulli("down", 0.3, shape=3).sum() >= 1, 1 - 0.7**3


def many_modes():
    return pmr.blackbox(lambda x: 3.8 - x.max(axis=1), batched=True)(pm.Normal("x", shape=30)), 30 * sf(3.8)


def mixed():
    storm = pm.Bernoulli("storm", 0.05)
    return pm.Normal("load") + 2 * storm > 4.5, 0.95 * sf(4.5) + 0.05 * sf(2.5)


def plateau():
    state = pm.Categorical("state", [0.9, 0.099, 0.001])
    return pt.as_tensor([2.0, 1.0, -1.0])[state], 0.001


def ring():
    up = pm.Bernoulli("up", 0.99, shape=5)
    return pmr.networks.disconnected(nx.cycle_graph(5), up), stats.binom.sf(1, 5, 0.01)


def two_signs():
    x, grid = pm.Normal("x", 1, 1), np.linspace(-4, 4, 40_001)
    pm.Normal("reading", x**2, 0.1, observed=9.0)
    weight = stats.norm.pdf(grid, 1) * stats.norm.pdf(9, grid**2, 0.1)
    return pm.Normal("load") - 0.5 * x > 4, np.average(sf(4 + grid / 2), weights=weight)


def large_fit():
    means, known, _ = many_means(31)
    draws = known.rvs((400, 31), np.random.default_rng(0))
    fit = as_fit({"means": draws}, sample_stats={"lp": known.logpdf(draws).sum(axis=1)})
    return pm.Normal("x", means[0], 2) > 6, sf(6, known.mean()[0], 4.5**0.5), fit


def bare_fit():
    return *measured(), as_fit({"mean": np.random.default_rng(0).normal(0.5, 3**-0.5, 500)})


def costly_with_data():
    mean = pm.Normal("mean")
    pm.Normal("readings", mean, observed=[0.5, 1.0])
    return pmr.blackbox(lambda x, mean: x + mean)(pm.Normal("x"), mean) > 4, sf(4, 0.5, np.sqrt(4 / 3))


def one_new_row():
    seen = pm.Normal("seen", pm.Normal("slope") * pm.Data("x", np.ones(2)), observed=[0.5, 1.0])
    return pmr.predictive(seen, {"x": [2.0]})[0] > 6, sf(6, 1, np.sqrt(7 / 3))


def uncertain_rate():
    down = pm.Bernoulli("down", pm.Beta("chance", 1, 99), shape=3)
    return down.sum() >= 2, stats.betabinom.sf(1, 3, 1, 99)


def costly(store=None):
    box = pmr.blackbox(lambda x: x[0] + x[1], store=store)
    return box(pm.Normal("x", shape=2)) > 5, sf(5 / np.sqrt(2))


def levels(**more):
    """Return two levels of a standard normal."""
    with pm.Model():
        options = {"draws": 100, "max_calls": 4000, "random_seed": 1, "progressbar": False, "cores": 1} | more
        return pmr.return_level(pm.Normal("x"), [1e-2, 1e-3], **options)


@dataclass(frozen=True)
class Call:
    build: Callable
    options: dict = field(default_factory=dict)

    def __call__(self, **more):
        """Return the result and the true probability."""
        with pm.Model(), warnings.catch_warnings():
            warnings.simplefilter("ignore", pmr.ReliabilityWarning)
            event, truth, *fit = self.build()
            options = {"draws": 100, "random_seed": 1, "progressbar": False, "cores": 1} | self.options | more
            return pm.sample_rare(event, posterior=fit[0] if fit else None, **options), truth


CALLS = {
    "auto": Call(two_branches, {"max_calls": 4000}),
    "auto_data": Call(measured, {"max_calls": 4000}),
    "auto_masked": Call(masked_modes, {"max_calls": 12_000}),
    "auto_cut_sets": Call(three_out_of_eight, {"max_calls": 3000}),
    "auto_screened": Call(losses, {"max_calls": 6000}),
    "auto_network": Call(ring, {"max_calls": 3000}),
    "auto_common": Call(common, {"max_calls": 2000}),
    "auto_common_states": Call(often_down, {"max_calls": 2000}),
    "auto_wide": Call(many_parts, {"max_calls": 2000, "var_names": []}),
    "auto_many_modes": Call(many_modes, {"max_calls": 4000}),
    "subset": Call(two_branches, {"method": "subset", "target_cov": 0.1}),
    "subset_data": Call(measured, {"method": "subset", "step": "limiting_gaussian", "target_cov": 0.1}),
    "subset_one_round": Call(hierarchy, {"method": "subset", "draws": 1000, "var_names": []}),
    "subset_ties": Call(plateau, {"method": "subset", "step": "gibbs", "target_cov": 0.1}),
    "subset_states": Call(three_out_of_eight, {"method": "subset", "step": "independent_mh", "target_cov": 0.1}),
    "ipim": Call(mixed, {"method": "ipim", "step": ["gibbs", "modified_metropolis"], "target_cov": 0.1}),
    "apim": Call(hierarchy, {"method": "apim", "target_cov": 0.1}),
    "apim_data": Call(measured, {"method": pmr.AnnealedPIM(levels=[3, 2, 1]), "target_cov": 0.1}),
    "cross_entropy": Call(mixed, {"method": "cross_entropy"}),
    "cross_entropy_data": Call(measured, {"method": "cross_entropy"}),
    "form": Call(two_branches, {"method": pmr.FORM(order=2)}),
    "mc": Call(common, {"method": "mc", "max_calls": 50_000}),
    "qmc": Call(common, {"method": "qmc", "target_cov": 0.05}),
    "gbas": Call(common, {"method": pmr.GBAS(0.3, 0.1)}),
    "islands": Call(hierarchy, {"method": pmr.Islands(["mean"], particles=8), "draws": 40, "target_cov": 0.1}),
    "islands_data": Call(measured, {"method": pmr.Islands(["mean"], 8, [2, 1]), "draws": 40, "target_cov": 0.1}),
}

#: Those whose studies came with format 3.
LATER_CALLS = {
    "diagram": Call(uncertain_rate, {"max_calls": 4000}),
    "surrogate": Call(costly, {"max_calls": 24}),
    "by_state": Call(mixed, {"max_calls": 10_000}),
    "continued": Call(mixed, {"max_calls": 20_000}),  # It went on from the finished checkpoint of "by_state".
    "by_mode": Call(two_signs, {"max_calls": 10_000}),
    "over_draws": Call(large_fit, {"max_calls": 6000, "var_names": []}),
    "bare_fit": Call(bare_fit, {"max_calls": 4000}),
    "surrogate_data": Call(costly_with_data, {"max_calls": 24}),
    "one_new_row": Call(one_new_row, {"max_calls": 4000}),
}
