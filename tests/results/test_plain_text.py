"""No plot reads a user's text as mathematics."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import quietly
from matplotlib.backends.backend_agg import RendererAgg

import pymc_rare as pmr

#: Text that is no valid mathematics, text that is, and text that a legend would hide.
LABELS = ["$5M_a_b or $6M", r"$x$ \$", "_spare"]


@pytest.fixture
def drawn(monkeypatch):
    """Return what lists the texts that reach the canvas of a figure as plain text."""
    texts = []

    def record(self, gc, x, y, text, prop, angle, ismath=False, mtext=None):
        if not ismath:
            texts.append(text.lstrip("\u200b"))

    def drawn(figure):
        texts.clear()
        figure.canvas.draw()
        plt.close(figure)
        return "\n".join(texts)

    monkeypatch.setattr(RendererAgg, "draw_text", record)
    return drawn


@pytest.mark.parametrize("parses", [True, False])
def test_curves(drawn, parses):
    dim = "$plan_a_b$"
    with pm.Model(coords={dim: LABELS, "year": [1, 2]}):
        pm.Deterministic("g", 2 - pm.Normal("x") * np.ones((3, 2)), dims=(dim, "year"))
        curves = pmr.reliability_curves("g", draws=100, random_seed=1)
    chances = dict.fromkeys(("probability", "lower", "upper"), ("point", [0.1, 0.2, 0.3]))
    fragility = xr.Dataset(chances, {dim: ("point", LABELS)})
    with plt.rc_context({"text.parse_math": parses}):
        for figure in pmr.plot_reliability(curves), pmr.plot_reliability(curves, "year"), pmr.plot_fragility(fragility):
            assert {dim, *LABELS} <= set(drawn(figure).splitlines())


def test_components(drawn):
    ring = nx.cycle_graph(LABELS)
    with pm.Model():
        result = quietly(pmr.networks.disconnected(ring, nodes_up=pm.Bernoulli("up", 0.999, shape=3)))
    for figure in pmr.plot_importance(result), pmr.plot_shift(result), pmr.plot_network(result, ring):
        assert set(LABELS) <= set(drawn(figure).splitlines())


def test_a_quantity(drawn):
    with pm.Model():
        result = quietly(pm.Normal(LABELS[0]) > 2, method="subset")
    for figure in pmr.plot_exceedance(result, own_units=True), pmr.plot_shift(result):
        assert LABELS[0] in drawn(figure).splitlines()
