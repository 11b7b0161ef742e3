"""Islands on the Gaussian case of Vergé et al. (2013), and Birnbaum's measure on IEEE 30 and on water networks."""

import time
import warnings
from importlib.resources import files

import networkx as nx
import numpy as np
import problems as p
import pymc as pm
from harness import options, table
from scipy import stats

import pymc_rare as pmr

QUIET = {"progressbar": False, "cores": 1}


def islands(seeds):
    for limit, exact in ((2, 1.31948), (4, 2.20908), (6, 3.15188)):
        rows, start = [], time.process_time()
        with pm.Model():
            event = pm.Normal("y", pm.Normal("theta")) > limit
            for seed in range(seeds):
                run = pm.sample_rare(
                    event, method=pmr.Islands("theta", 500), draws=250, chains=1, random_seed=seed, **QUIET
                )
                theta, found = run.posterior["theta"].values[0], pmr.estimate(run)
                ratios = run.sample_stats["conditional_probability"].values[0] / stats.norm.sf(limit - theta)
                truth = stats.norm.sf(limit / np.sqrt(2))
                near = np.abs(theta - exact) < 0.5
                rows.append((theta.mean(), found.probability / truth, ratios[near].mean()))
            seconds = (time.process_time() - start) / seeds
        mean, error = np.mean(rows, axis=0), stats.sem(rows)
        columns = ("E[theta|F]", "P / exact", "P|theta / ex")
        row = {
            key: x
            for name, *pair in zip(columns, mean, error, strict=True)
            for key, x in zip((name, f"se {name}"), pair, strict=True)
        }
        yield f"S = {limit}", {"exact": exact} | row | {"seconds": seconds}


def birnbaum():
    """At a blackout of 25%, which crude Monte Carlo reaches often enough to rank components by counting."""
    with pm.Model():
        grid = pmr.networks.PowerGrid.from_matpower(p.matpower_case("case30"))
        event = grid.blackout(*grid.component_states()) >= 25
        crude = pm.sample_rare(event, method="mc", max_calls=400_000, random_seed=0, **QUIET)
        theirs = pmr.importance(crude).isel(component=slice(10))
        for method in ("auto", "subset", "cross_entropy"):
            ours = pmr.importance(pm.sample_rare(event, method=method, random_seed=0, **QUIET))
            ours = ours.sel(component=theirs["component"])
            gaps = np.abs(ours["birnbaum"] - theirs["birnbaum"]) / np.hypot(ours["birnbaum_se"], theirs["birnbaum_se"])
            first = {"first": float(ours["birnbaum"][0]), "crude": float(theirs["birnbaum"][0])}
            yield (
                f"{method}, top ten",
                first
                | {
                    "worst, in se": float(gaps.max()),
                    "resolved": int(ours["resolved"].sum()),
                    "their worst": float(gaps.where(ours["resolved"], 0).max()),
                },
            )


def water(seeds):
    """Birnbaum's measure of every pipe of two real networks, against the exact solver with that pipe held."""
    for name, q in (("Net3", 1e-3), ("ky4", 1e-5)):
        graph = pmr.networks.read_epanet(files("wntr") / f"library/networks/{name}.inp")
        nx.set_edge_attributes(graph, "Open", "status")
        nodes, count = list(graph), len(graph.edges)
        ends = [nodes[len(nodes) // 4], nodes[len(nodes) // 2]]
        with pm.Model():
            event = pmr.networks.disconnected(graph, pm.Bernoulli("up", 1 - q, shape=count), terminals=ends)
            runs = [pm.sample_rare(event, random_seed=seed, **QUIET) for seed in range(seeds)]
        tables, whole = (
            [pmr.importance(run).sortby("position") for run in runs],
            pmr.networks.disconnection_probability(graph, q, terminals=ends),
        )
        value, error, resolved = (np.array([x[key] for x in tables]) for key in ("birnbaum", "birnbaum_se", "resolved"))
        checked = np.union1d(np.argsort(-value.mean(axis=0))[:20], np.arange(0, count, count // 20))
        held = [
            pmr.networks.disconnection_probability(graph, np.where(np.arange(count) == i, 1, q), terminals=ends)
            for i in checked
        ]
        gaps = np.abs(value[:, checked] - (np.array(held) - whole) / (1 - q)) / error[:, checked]
        row = {
            "pipes": count,
            "negative": (value < 0).mean(),
            "resolved": resolved.sum(axis=1).mean(),
            "checked": len(checked),
        }
        yield (
            name,
            row
            | {"within 2 se": (gaps < 2).mean(), "worst, in se": gaps.max(), "cut sets": len(pmr.cut_sets(runs[0]))},
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Cross-entropy's draws")
    args = options(__doc__, seeds=10)
    for rows in (islands(args.seeds), birnbaum(), water(args.seeds)):
        if any(wanted in rows.__name__ for wanted in args.only):
            table(rows)
