import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pymc as pm
import pytest
from helpers import ROUGH, assert_close, assert_consistent, assert_right, assert_same, quietly, sample
from scipy import stats

import pymc_rare as pmr
from pymc_rare.design_points.hlrf import DesignPointSearch
from pymc_rare.importance_sampling.mixture_adaptation import MixtureAdaptation
from pymc_rare.methods.auto.failure_chains import FailureChains
from pymc_rare.methods.auto.scaled_sigma import ScaledSigmaSampling

FIXTURES = Path(__file__).parent.parent / "fixtures"
METHODS = {
    "auto": {}, "subset": {}, "ipim": {"draws": 50}, "apim": {}, "cross_entropy": {}, "form": {},
    "mc": {"target_cov": 0.3}, "qmc": {"target_cov": 0.3}, pmr.GBAS(0.5, 0.2): {},
    pmr.Islands(["mean"], particles=10): {"draws": 30},
}  # fmt: skip


class Simulator:
    """Counts its batches and rows, and stops the run at a given batch."""

    def __init__(self, stop_at=0, error=RuntimeError, limit=4.0):
        self.batches, self.rows, self.stop_at, self.error, self.limit = 0, 0, stop_at, error, limit

    def __call__(self, x):
        self.batches, self.rows = self.batches + 1, self.rows + len(x)
        if 0 < self.stop_at <= self.batches:
            raise self.error("the licence server is down")
        return self.limit - x


def run(simulator, data=None, spread=1.0, discrete=False, **kwargs):
    with pm.Model():
        mean = pm.Normal("mean")
        if data is not None:
            pm.Normal("data", mean, observed=data)
        x = 1.0 * pm.Bernoulli("x", 0.01, shape=20).sum() if discrete else pm.Normal("x", mean, spread)
        return quietly(pmr.blackbox(simulator, batched=True)(x), **{"draws": 300} | kwargs)


CASES = [{"method": method} | more for method, more in METHODS.items()]
CASES += [{"data": [0.5, 1.0]}, {"discrete": True}, {"discrete": True, "method": "subset", "step": "gibbs"}]


@pytest.mark.parametrize("settings", CASES, ids=str)
def test_every_method_resumes_to_the_identical_result(settings, tmp_path):
    whole = Simulator()
    expected = run(whole, **settings)
    for share, error in ((0.4, RuntimeError), (0.95, KeyboardInterrupt)):
        path, rest = tmp_path / f"{share}.npz", Simulator()
        broken = Simulator(max(1, int(share * whole.batches)), error)
        if error is RuntimeError:
            with pytest.raises(RuntimeError, match="licence server"):
                run(broken, checkpoint=path, **settings)
        else:
            assert not pmr.estimate(run(broken, checkpoint=path, **settings)).converged
        assert_same(run(rest, checkpoint=path, **settings), expected)
    assert rest.rows < whole.rows or settings["method"] == "form"
    finished = Simulator()
    assert_same(run(finished, checkpoint=path, **settings), expected)
    assert finished.rows <= 2


SCRIPT = """
import os, signal, sys
import pymc as pm, pymc_rare as pmr
batches = []
def margin(x):
    batches.append(1)
    if len(batches) == 25:
        os.kill(os.getpid(), signal.SIGKILL)
    return 4.0 - x
with pm.Model():
    event = pmr.blackbox(margin, batched=True)(pm.Normal("x", pm.Normal("mean"), 1.0))
    pm.sample_rare(event, method="subset", draws=300, random_seed=1, progressbar=False, checkpoint=sys.argv[1])
"""


def test_a_killed_process_resumes(tmp_path):
    path, whole, rest = tmp_path / "run.npz", Simulator(), Simulator()
    assert subprocess.run([sys.executable, "-c", SCRIPT, path]).returncode == -signal.SIGKILL
    assert_same(run(rest, method="subset", checkpoint=path), run(whole, method="subset"))
    assert rest.rows < 0.8 * whole.rows and os.listdir(tmp_path) == ["run.npz"]


def test_a_checkpoint_of_another_call_or_a_damaged_one_is_refused_and_kept(tmp_path):
    path, same = tmp_path / "run.npz", {"data": [1.0], "method": "subset"}
    run(Simulator(), checkpoint=path, **same)
    saved = path.read_bytes()
    others = {
        "draws was 300": {"draws": 301}, "random_seed": {"random_seed": 2}, "method was": {"method": "auto"},
        "other data": {"data": [2.0]}, "another model": {"spread": 2.0},
    }  # fmt: skip
    for reason, change in others.items():
        with pytest.raises(ValueError, match=reason):
            run(Simulator(), checkpoint=path, **same | change)
    with pytest.raises(ValueError, match="now gives other values"):
        run(Simulator(limit=5.0), checkpoint=path, **same)
    assert path.read_bytes() == saved
    for damaged in (saved[: len(saved) // 2], b"", b"my notes"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged or not a checkpoint"):
            run(Simulator(), checkpoint=path, **same)
        assert path.read_bytes() == damaged


def test_an_interrupt_without_a_checkpoint_returns_what_was_learned():
    whole = Simulator()
    run(whole, method="subset", chains=1)
    result = run(Simulator(whole.batches - 2, KeyboardInterrupt), method="subset", chains=1)
    found = pmr.estimate(result)
    assert not found.converged and "interrupted" in " ".join(pmr.diagnose(result))
    assert stats.norm.sf(4 / np.sqrt(2)) < found.interval[1] < 0.2


@pytest.mark.parametrize("name", ["auto", "subset", "apim", "cross_entropy"])
def test_a_checkpoint_of_format_1_resumes(name, tmp_path):
    """The files fix the work and the generators. Those of splitting are too small to be right, so they are pinned."""
    path, simulator = shutil.copy(FIXTURES / f"checkpoint-1-{name}.npz", tmp_path), Simulator()
    result = run(simulator, method=name, checkpoint=path)
    truth, recorded = stats.norm.sf(4 / np.sqrt(2)), {"subset": 4.21667e-3, "apim": 2.65333e-3}
    if name in recorded:
        assert_consistent(result, truth)
        assert pmr.estimate(result).probability == pytest.approx(recorded[name], rel=1e-4)
    else:
        assert_right(result, truth, rel=0.12)
    assert 2 < simulator.rows < 0.9 * pmr.estimate(result).calls


def test_a_bad_path_is_refused_before_any_work(tmp_path):
    with pm.Model(), pytest.raises(ValueError, match="folder that exists"):
        sample(pm.Normal("x") > 3, checkpoint=tmp_path / "missing" / "run.npz")


@pytest.mark.parametrize("changed", ["likelihood", "terminals", "grid", "verdict", "tiny units"])
def test_changes_inside_solvers_and_simulators_are_refused(changed, tmp_path):
    def call(k):
        with pm.Model():
            x, settings = pm.Normal("x"), {"draws": 300}
            if changed == "likelihood":
                pm.Normal("y", pmr.blackbox(lambda x: x + k, batched=True)(x), observed=1.0)
                event = x > 3
            elif changed == "terminals":
                up = pm.Bernoulli("up", 0.99, shape=24)
                event = pmr.networks.disconnected(nx.grid_2d_graph(4, 4), up, terminals=[(0, 0), (3, 3 * k)])
            elif changed == "grid":
                up = pm.Bernoulli("up", 0.99, shape=2)
                network = pmr.networks.Restoration(nx.path_graph(3), [5, 5 + k], {0: 2}, {2: 2}, planner="greedy")
                event = network.served(up, 1)[0] < 1
            elif changed == "verdict":
                event = pmr.blackbox(lambda x: x > 3 - k, batched=True)(x)
                settings = {"method": "mc", "max_calls": 20_000}
            else:
                event = pmr.blackbox(lambda x: 1e-12 * (3 - k - x), batched=True)(x)
            return quietly(event, checkpoint=tmp_path / "run.npz", **settings)

    assert_same(call(0), call(0))
    with pytest.raises(ValueError, match="another model"):
        call(1)


def test_no_seed_resumes_and_the_path_stays_put_when_the_simulator_moves(tmp_path, monkeypatch):
    (tmp_path / "case").mkdir()
    monkeypatch.chdir(tmp_path)
    first = run(lambda x: os.chdir(tmp_path / "case") or 4 - x, checkpoint="run.npz")
    assert_same(run(rest := Simulator(), checkpoint=tmp_path / "run.npz", random_seed=None), first)
    assert rest.rows <= 2


def test_a_full_disk_does_not_end_the_run(tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    expected = run(Simulator())
    with pytest.warns(RuntimeWarning, match="could not be updated"):
        result = run(lambda x: monkeypatch.setattr(os, "fsync", full) or 4 - x, checkpoint=tmp_path / "run.npz")
    assert_same(result, expected)


def test_an_interrupt_in_a_later_round_keeps_the_finished_estimate():
    first = Simulator()
    same = {"method": "subset", "chains": 1, "draws": 10_000}
    finished = pmr.estimate(run(first, **same))
    result = run(Simulator(first.batches + 5, KeyboardInterrupt), target_cov=0.01, **same)
    found = pmr.estimate(result)
    assert not found.converged and found.cov < 0.15 and found.probability == finished.probability
    assert_close(found.probability, found.cov, stats.norm.sf(4 / np.sqrt(2)), ROUGH)


def test_a_crash_in_any_search_for_modes_surfaces_and_resumes(tmp_path, monkeypatch):
    def study(crash_in=None, **kwargs):
        state = {"armed": False}

        def margin(x):
            if state["armed"]:
                raise RuntimeError("the licence server is down")
            return np.where(x[:, 6] > 4, -1, np.minimum(4 - x[:, 0], 2.4 - 2 * x[:, 1:6].min(axis=1)))

        with monkeypatch.context() as patch, pm.Model():
            if crash_in:
                advance = crash_in.advance
                patch.setattr(crash_in, "advance", lambda *given: state.update(armed=True) or advance(*given))
            return quietly(pmr.blackbox(margin, batched=True)(pm.Normal("x", shape=7)), max_calls=12_000, **kwargs)

    path = tmp_path / "run.npz"
    for task in (ScaledSigmaSampling, DesignPointSearch, FailureChains, MixtureAdaptation):
        with pytest.raises(RuntimeError, match="licence server"):
            study(task, checkpoint=path)
    assert_same(study(checkpoint=path), study())
