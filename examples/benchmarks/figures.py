"""Draw the manual's two figures into docs/: blackouts of the IEEE 30-bus grid."""

from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import problems
import pymc as pm

import pymc_rare as pmr

docs = Path(__file__).parents[2] / "docs"
grid = pmr.networks.PowerGrid.from_matpower(problems.matpower_case("case30"))
graph = grid.to_graph()
rows = [row for *_, row in graph.edges]

with pm.Model():
    buses, lines = pm.Bernoulli("bus", 0.999, shape=len(graph)), pm.Bernoulli("line", 0.99, shape=len(rows))
    size = grid.blackout(buses, lines[[rows.index(row) for row in range(len(rows))]])
    idata = pm.sample_rare(size >= 35, max_calls=30_000, random_seed=1, progressbar=False)

pmr.plot_exceedance(idata, ax=plt.subplots(figsize=(5, 3.6), layout="constrained")[1]).savefig(docs / "exceedance.png")
ax = plt.subplots(figsize=(5, 3.6), layout="constrained")[1]
pmr.plot_network(idata, graph, pos=nx.kamada_kawai_layout(nx.Graph(graph)), ax=ax).savefig(docs / "network.png")
