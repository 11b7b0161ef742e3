"""Break each term of each error bar in turn, and check that a test notices.

    python examples/benchmarks/mutations.py [WORD ...]

Words pick the mutations whose name or file holds one of them. Each mutation is made in a temporary copy of the
package, and its tests run in a forked process. It is caught only if they pass without it, and with it one of them
fails an assertion. Any other error counts as broken. The exit status is 1 unless all are caught.
"""

import compileall
import importlib.util
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).resolve().parents[2]


class Mutation(NamedTuple):
    name: str
    file: str  #: In pymc_rare/.
    old: str
    new: str
    tests: str  #: A file in tests/, and words that its tests' names hold, as for ``pytest -k``.


def within(file, tests, *rows):
    """Make the mutations of one file. A row ends with the words that pick its tests, or with a file of its own too."""
    return [Mutation(name, file, old, new, own if ".py" in own else f"{tests} {own}") for name, old, new, own in rows]


# fmt: off
MUTATIONS = [
    *within(
        "posterior_sampling/mbar.py", "posterior_sampling/test_moves.py",
        ("MBAR: the windows", "direct + self.overlap @", "direct + 0 * self.overlap @", "knows"),
    ),
    *within(
        "posterior_sampling/sample.py", "posterior_sampling/test_moves.py",
        ("posterior sample: roots", "np.bincount(group, influence) ** 2", "influence**2", "knows"),
        ("sample: slow drift", "(root, root // JOINED_ROOTS)", "(root,)", "drift"),
        ("sample: correlated bound", "sums @ sums / (ranks @ ranks)", "1", "model/test_fixed_draws.py autocorrelation"),
    ),
    *within(
        "model/fixed_draws.py", "model/test_fixed_draws.py",
        ("fixed draws: repeats", "{rv: values[rows] for", "{rv: values for", "resampled"),
    ),
    *within(
        "posterior_sampling/estimate.py", "methods/test_over_draws.py",
        ("over draws: the sample", "max(run.cov2 + cov2, 1e-300)", "max(run.cov2, 1e-300)", "error_bar_holds"),
        ("over draws: beyond reach", "min(upper + unreached, 1.0)", "min(upper, 1.0)", "all_the_mass"),
        ("over draws: no failure", "max(mass, binomial_interval(", "min(mass, binomial_interval(", "wrong_way"),
    ),
    *within(
        "surrogates/assessment.py", "surrogates/test_error_bar.py",
        ("surrogate: its cov", "run.cov2 + self.cov**2", "run.cov2", "sampling_error"),
        ("surrogate: its band", "np.hypot(own, sides)", "own", "sampling_error"),
        ("surrogate: unchecked failures", "abs(unjudged) * is_off", "0.0", "sampling_error"),
        ("surrogate: final doubts", "max(self.sure_share, 1e-3)", "1.0", "only_the_final"),
    ),
    *within(
        "surrogates/candidates.py", "surrogates/test_error_bar.py",
        ("band: far doubts", "self.weight @ special.ndtr(-self.index)", "0", "two_standard"),
        ("band: the likelihood", "lower * min(*ratios, 1.0)", "lower", "two_standard"),
    ),
    *within(
        "surrogates/correction.py", "surrogates/test_error_bar.py",
        ("correction: unseen errors", "self._usual**2, self._expected_variance)", "self._usual**2, 0.0)", "no_wrong"),
        ("correction: surprises", "is_surprise(index, self.has_failed).any() or ", "", "overrules"),
    ),
    *within(
        "surrogates/predictor.py", "surrogates/test_fitting.py",
        ("surrogate: calibration", "np.minimum(recent, 25)", "np.minimum(recent, 1)", "bad_forecasts"),
    ),
    *within(
        "methods/by_mode.py", "results/test_model_findings.py",
        ("modes: their masses", "whole.cov2 + error**2", "whole.cov2", "modes_mass"),
    ),
    *within(
        "results/expectation.py", "questions/test_several.py",
        ("expectation: the probability", "error**2 + (mean * cov) ** 2", "error**2", "overall_mean"),
        ("expectation: lineages", 'stats["lineage"].values.ravel()', "np.arange(len(x))", "count_together"),
    ),
    *within(
        "estimates/stratification.py", "methods/test_auto_by_state.py",
        ("states: their chances", "replace(run, size=x,", "replace(run, size=1,", "sum_over_states"),
        ("states: the upper side", "probability + above +", "probability + below +", "upper_limit"),
        ("states: those unexplored", "(1 - explored if", "(0 if", "upper_limit"),
    ),
    *within(
        "estimates/uncertainty.py", "estimates/test_uncertainty.py",
        ("lineages: weights", "np.bincount(root, weight,", "np.bincount(root, None,", "equal_roots"),
        ("lineages: ESS", "float(shares @ shares)", "1 / len(root)", "equal_roots"),
        ("equal roots: 1 / N", "(inverse_ess - 1 / roots)", "inverse_ess", "equal_roots"),
        ("equal roots: N / (N - 1)", " * roots / max(roots - 1, 1)", "", "equal_roots"),
        ("unequal roots: starting shares", "(shares - start) ** 2", "shares**2", "unequal_roots"),
        ("unequal roots: correction", "max(1 - start @ start, 0.1)", "1", "unequal_roots"),
        ("unequal roots: its cap", "start @ start, 0.1)", "start @ start, 1e-9)", "unequal_roots"),
        ("interval: Student", "np.maximum(lineages - 1, 1)", "1e9", "students"),
        ("interval: one degree less", "np.maximum(lineages - 1, 1)", "np.maximum(lineages, 1)", "students"),
        ("interval: least degrees", "np.maximum(lineages - 1, 1)", "np.maximum(lineages - 1, 2)", "students"),
        ("interval: two tails", "_TAIL = (1 - LEVEL) / 2", "_TAIL = 1 - LEVEL", "students"),
        ("interval: zero variance", "_TAIL ** (1 / lineages)", "1.0", "without_variance"),
        ("binomial: lower end", "(hits, trials - hits + 1, _TAIL)", "(hits + 1, trials - hits + 1, _TAIL)", "binomial"),
        ("binomial: upper end", "(hits + 1, trials - hits, _TAIL)", "(hits + 0.5, trials - hits, _TAIL)", "binomial"),
        ("bound: the level's error", "float(log_interval(mass, cov2, inverse_ess)[1])", "mass", "the_bound"),
        ("bound: few lineages", "binomial_interval(0, 1 / inverse_ess)[1]", "3 * inverse_ess", "the_bound"),
        ("disagreement: weighted mean", "precision @ x / precision.sum()", "x.mean()", "disagree"),
        ("disagreement: chains' degrees", "** 2 / (len(x) - 1)", "** 2 / len(x)", "disagree"),
        ("disagreement: lineages' degrees", "(lineages[known] - 1).sum()", "lineages[known].sum()", "disagree"),
        ("disagreement: false alarms", "statistic) < 1e-3", "statistic) < 1e-4", "disagree"),
    ),
    *within(
        "estimates/run.py", "estimates/test_uncertainty.py",
        ("run: binomial interval", "if self.binomial:", "if False:", "binomial"),
        ("run: bound", "return 0.0, self.bound", "return 0.0, 0.0", "without_failures"),
        ("run: lucky failures", 'self.stop == "plateau"', "False", "estimates/test_pooling.py by_luck"),
        ("run: own interval", "if self.exact_interval is not None:", "if False:", "methods/test_gbas.py gamma_law"),
    ),
    *within(
        "estimates/pooling.py", "estimates/test_pooling.py",
        ("pool: cov²", "shares**2 @ [run.cov2", "weights**2 @ [run.cov2", "variances_add"),
        ("pool: ESS", "shares**2 @ [run.inverse_ess", "weights**2 @ [run.inverse_ess", "variances_add"),
        ("pool: scatter between runs", "if independent else cov2", "if False else cov2",
         "estimates/test_uncertainty.py sample_variance"),
        ("pool: shared error", "2 * float(shared.prod())", "0", "share_does"),
        ("pool: repeats that disagree", "if lower.max() > upper.min():", "if False:", "contradicts"),
        ("pool: independence", "all(run.independent", "any(run.independent", "weakest"),
        ("pool: binomial", "all(run.binomial", "any(run.binomial", "weakest"),
        ("pool: bound", "max(run.bound", "min(run.bound", "weakest"),
        ("pool: the curves' weights", "sizes / sizes.sum()", "np.ones(len(sizes)) / len(sizes)", "band"),
    ),
    *within(
        "estimates/exceedance.py", "estimates/test_exceedance.py",
        ("band: roots", "root[order] % GROUPS", "order % GROUPS", "scatter"),
        ("band: starting shares", "shares -= base", "pass", "scatter"),
        ("band: uneven groups", "(start // GROUPS + (np.arange(GROUPS) < start % GROUPS)) / start", "1 / GROUPS",
         "every_particle"),
        ("band: unequal roots", "% GROUPS, start, GROUPS)", "% GROUPS, None, GROUPS) / len(start)", "every_particle"),
        ("band: ESS", 'inverse_ess = np.einsum("ij,ij->i", shares, shares)', "inverse_ess = 0 * grid", "scatter"),
        ("band: interpolation", "x[left] * (1 - part) + x[right] * part", "x[right]", "pooled"),
        ("pooled band: cov²", "shares**2 * [part.cov2", "shares**3 * [part.cov2", "pooled"),
        ("pooled band: ESS", "shares**2 * [part.inverse_ess", "shares**3 * [part.inverse_ess", "pooled"),
    ),
    *within(
        "estimates/weighted.py", "estimates/test_weighted.py",
        ("sample: weights", "failed.root, kept,", "failed.root, None,", "standard_error"),
        ("sample: roots", "kept, roots or size)", "kept, size)", "share_a_root"),
        ("sample: independence", "independent=roots is None", "independent=True", "share_a_root"),
        ("sample: binomial with roots", "plain and roots is None", "plain", "share_a_root"),
        ("sample: binomial with weights", "plain and roots is None", "roots is None", "standard_error"),
        ("sample: bound", "[1] if plain else 1.0", "[1]", "bound"),
    ),
    *within(
        "importance_sampling/estimator.py", "importance_sampling/test_estimator.py",
        ("normalising constant: cov²", "run.cov2 + cov2", "run.cov2", "constant"),
        ("normalising constant: 1 / N", ".sum() - 1 / size", ".sum()", "constant"),
        ("normalising constant: pooled", ", independent=False", "", "constant"),
    ),
    *within(
        "methods/auto/study.py", "methods/test_auto_error_bar.py",
        ("auto: unfound", "run.cov2 + decision.unfound_error**2", "run.cov2", "quadrature"),
        ("auto: screening", "1 / run.size if decision.screen else 0.0", "0.0", "screened"),
        ("auto: unseen tail", "unseen_tail(run) ** 2", "0", "not_seen"),
        ("auto: trials", " + unmatched_trials(run, *decision.last_trials) ** 2", "", "not_seen"),
        ("auto: validation", "run, unseen = validation.applied(run),", "run, unseen = run,", "not_seen"),
        ("auto: bound", "bound=pilot.interval[1]", "bound=pilot.probability", "bounded"),
        ("auto: interrupted trial", "probability, share, share, 1.0", "probability, 0.0, share, 1.0", "interrupt"),
    ),
    *within(
        "methods/auto/decision.py", "methods/test_auto_error_bar.py",
        ("decision: cut sets", "unfound_error=error", "unfound_error=0.0", "reaches"),
        ("decision: first validation", "0.5 * ((earlier.expected", "0.0 * ((earlier.expected", "refit"),
        ("decision: unreached", "UNREACHED_ERROR * modes", "0 * modes", "methods/test_auto_structure.py chains_found"),
    ),
    *within(
        "importance_sampling/validation.py", "importance_sampling/test_validation.py",
        ("validation: stratum", "return missing + (self", "return (self", "stratum"),
        ("validation: share", "cov2=(1 - share) ** 2 * run.cov2", "cov2=run.cov2", "stratum"),
        ("validation: lineages", " + share**2 * missing.inverse_ess", "", "stratum"),
        ("validation: unresolved", "(self.unresolved(draws) / 2) ** 2", "0", "unresolved"),
        ("validation: prediction", "np.sqrt(1 + 1 / self.lineages)", "1", "unresolved"),
        ("validation: tail", "shape / (1 - shape))", "shape)", "pareto"),
        ("validation: trials", "min(2 * max(excess", "min(max(excess", "trials"),
    ),
    *within(
        "methods/auto/cut_sets.py", "methods/test_auto_error_bar.py",
        ("cut sets: undercount", "UNDERCOUNT * self.unseen", "self.unseen", "missing"),
        ("cut sets: variance", "np.minimum(one_hit[order], 2 * as_heavy)", "(2 * as_heavy)", "missing"),
        ("cut sets: bias", "2 * as_heavy", "as_heavy", "missing"),
        ("cut sets: screened", "if screen is not None:", "if False:", "missing"),
    ),
    *within(
        "methods/qmc.py", "methods/test_qmc.py",
        ("qmc: rounding", "count / 12 /", "0 /", "rounding"),
        ("qmc: scatter", "max(run.cov2, count", "max(0.0, count", "unequal_counts"),
        ("qmc: all or none", "binomial=run.probability in (0, 1)", "binomial=False", "all_fail"),
    ),
    *within(
        "methods/gbas.py", "methods/test_gbas.py",
        ("gbas: cov²", "max(failures - 2, 1)", "failures", "gamma_law"),
        ("gbas: interval", "gammaincinv(failures,", "gammaincinv(failures - 1,", "gamma_law"),
    ),
    *within(
        "methods/cross_entropy.py", "methods/test_cross_entropy.py",
        ("cross entropy: hits", "binomial_interval(hits,", "binomial_interval(0,", "bounded"),
        ("cross entropy: first levels", "task.levels[0] for", "task.levels[-1] for", "bounded"),
        ("cross entropy: data", " and task.tempering is None", "", "bounded"),
    ),
    *within(
        "smc/splitting.py", "smc/test_splitting.py",
        ("splitting: first bound", "else effective_size(start))", "else first)", "first_level"),
        ("splitting: bound by depth", " bound=bound,", " bound=self.bound,", "false_bound"),
        ("splitting: bound's error", "(self.mass, cov2, inverse_ess)", "(self.mass, 0.0, inverse_ess)", "later_level"),
        ("splitting: earlier bound", "min(self.bound, bound_", "min(1.0, bound_", "later_level"),
        ("splitting: one lineage", "if inverse_ess > 0.9:", "if False:", "single_lineage"),
        ("splitting: failures' roots", "lineage_error(failed.root,", "lineage_error(seeds.root,", "failures_alone"),
        ("splitting: starting shares", "start=np.bincount(root) / size", "start=size", "certain"),
        ("splitting: tempered roots", "tempered.v[rows], tempered.root[rows]", "tempered.v[rows], rows", "certain"),
    ),
    *within(
        "smc/islands.py", "methods/test_islands.py",
        ("islands: shares", "lineage_error(state.root, shares,", "lineage_error(state.root, None,", "binomial"),
        ("islands: roots", "root=state.root[kept]", "root=state.root", "every_level"),
        ("islands: last level", "self.errors[-1] if", "self.errors[0] if", "every_level"),
        ("islands: starting shares", "start=np.bincount(root) / self.size", "start=self.size", "tempering"),
        ("islands: tempered roots", "tempered.v[rows], tempered.root[rows]", "tempered.v[rows], rows", "tempering"),
        ("islands: bound", "bound=self.first_bound", "bound=self.mass", "bound"),
    ),
    *within(
        "smc/tempering.py", "smc/test_tempering.py",
        ("tempering: roots", "root=root[rows]", "root=root", "keep_the_roots"),
        ("tempering: earlier stages", "root=root[rows]", "root=rows", "keep_the_roots"),
        ("posterior: repeated draws", "rows * min(POSTERIOR_ROOTS, count) // count", "np.arange(size)", "neighbouring"),
        ("posterior: most roots", "min(POSTERIOR_ROOTS, count)", "count", "neighbouring"),
        ("posterior: neighbours", "* min(POSTERIOR_ROOTS, count) // count", "% POSTERIOR_ROOTS", "neighbouring"),
    ),
    *within(
        "results/build.py", "results/test_build.py",
        ("disagree: lower end", "intervals[probabilities > 0, 0].min()", "interval[0]", "disagree"),
        ("disagree: upper end", "intervals[probabilities > 0, 1].max()", "interval[1]", "disagree"),
        ("disagree: scatter", "probabilities.std(ddof=1)", "probabilities.std()", "disagree"),
        ("disagree: own error", "cov = max(cov,", "cov = max(0.0,", "disagree"),
        ("missed: upper end", "elif pooled.probability and missed:", "elif False:", "missed"),
        ("missed: independent roots", "pooled.independent or study", "study", "missed"),
        ("one lineage: upper end", "0 < lineages[-1] < 2", "False", "methods/test_auto_limits.py single_lineage"),
        ("stall: upper end", "(interval[0], 1.0)", "interval", "stall"),
        ("band: Student", "shown.inverse_ess)\n    band *=", "0 * shown.inverse_ess)\n    band *=", "band"),
        ("band: at failure", "band *= (interval", "_ = (interval", "band"),
    ),
    *within(
        "results/elements.py", "results/test_importance_errors.py",
        ("means: chains", "(lineage.max() + 1) *", "0 *", "each_measure"),
        ("means: centring", "totals - self._sizes[:, None] * mean", "totals", "each_measure"),
        ("means: few lineages", " * self.effective / max(self.effective - 1, 0.5)", "", "each_measure"),
    ),
    *within(
        "results/component_importance.py", "results/test_importance_errors.py",
        ("by state: the states", "probability * (higher[1] + lower[1])", "0", "each_state"),
        ("by state: probability", "birnbaum * cov", "0", "each_state"),
        ("by state: given", "before[0] * failed[1], before[1] * failed[0]", "0, before[1] * failed[0]", "each_state"),
        ("by state: before", "before[1] * failed[0]", "0", "each_state"),
        ("by state: reduction", "working[1] / working[0] ** 2", "working[1]", "each_state"),
        ("birnbaum: given", "given_se / (before * (1 - before))", "0", "each_measure"),
        ("birnbaum: before, if failed", "given / before**2 + ", "", "each_measure"),
        ("birnbaum: before, if working", " + (1 - given) / (1 - before) ** 2", "", "each_measure"),
        ("birnbaum: probability", "value * cov", "0", "each_measure"),
        ("before: error", "(both * marked)", "(both * [[[1]], [[0]]] * marked)", "each_measure"),
        ("given: floor", "(as_before, 1 / lineages.effective)", "(as_before, 0)", "no_draw_has"),
        ("given: unfound", '.get("unfound", 0)', '.get("", 0)', "no_draw_has"),
        ("given: as before", "np.maximum(as_before,", "np.maximum(0,", "no_draw_has"),
        ("achievement: given", "np.hypot(given[1], achievement", "np.hypot(0, achievement", "each_measure"),
        ("achievement: before", "achievement * before[1]", "0", "each_measure"),
        ("reduction: before", "np.hypot(before[1], reduction", "np.hypot(0, reduction", "each_measure"),
        ("reduction: given", "reduction * given[1]", "0", "each_measure"),
        ("thresholds: binomial", "share * (1 - share)", "0 * share", "other_thresholds"),
        ("thresholds: as before", "before[0] * (1 - before[0]), 1 / count", "0, 1 / count", "other_thresholds"),
        ("thresholds: one lineage", ", 1 / count)", ", 0)", "other_thresholds"),
        ("thresholds: probability", "count**-0.5", "0", "other_thresholds"),
        ("thresholds: before", "share_se, *before)", "share_se, before[0], 0)", "other_thresholds"),
    ),
    *within(
        "results/criticality.py", "results/test_criticality.py",
        ("criticality: failures", "np.hypot(harm.noise, harm.floor)", "harm.floor", "errors_match"),
        ("criticality: safe draws", "np.hypot(other.noise,", "np.hypot(0,", "errors_match"),
        ("criticality: never seen", "np.minimum(other.floor, harm.floor)", "0", "no_draw_shows"),
        ("criticality: unfound", "unfound / changes.chance", "0", "not_have_found"),
        ("criticality: benefits", " + benefit.noise**2", "", "errors_match"),
    ),
    *within(
        "results/exact.py", "exact/test_parameters.py",
        ("diagram: jackknife", "np.sqrt(GROUPS - 1)", "1", "their_means"),
    ),
    *within(
        "results/importance.py", "results/test_importance_errors.py",
        ("exact shift: spread", "1.5 / lineages.effective", "1 / lineages.effective", "exact_shift"),
        ("exact shift: floor", "np.maximum(width, 0.1)", "width", "exact_shift"),
        ("shift: mean", "mean_se**2 + ", "", "a_shift"),
        ("shift: spread", "width_se**2 + ", "", "a_shift"),
        ("shift: extrapolation", "extrapolation**2 + ", "", "a_shift"),
        ("shift: baseline", "(1.5 + mean**2 / 2)", "(mean**2 / 2)", "a_shift"),
        ("shift: baseline's scale", "(1.5 + mean**2 / 2)", "1.5", "a_shift"),
    ),
    *within(
        "results/states.py", "results/test_importance_errors.py",
        ("before: parameters", "p.std(axis=0) / np.sqrt(len(p))", "p.std(axis=0) / len(p)", "on_a_parameter"),
    ),
    *within(
        "questions/curves.py", "questions/test_curves.py",
        ("curves: binomial", "(counts.sum(axis=0), calls)", "(2 * counts.sum(axis=0), 2 * calls)", "crude_curves"),
        ("curves: scatter", "counts.var(axis=0, ddof=1)", "counts.var(axis=0)", "point_sets"),
        ("curves: rounding", "1 / 12", "0", "point_sets"),
        ("curves: Student", "stdtrit(repeats - 1,", "stdtrit(repeats,", "point_sets"),
        ("curves: few fail", "np.minimum(mean, 1 - mean)", "mean", "point_sets"),
        ("curves: few work", "np.minimum(mean, 1 - mean)", "(1 - mean)", "point_sets"),
        ("curves: gamma", "gamma_estimate(needed,", "gamma_estimate(2 * needed,", "gamma_interval"),
        ("curves: not guaranteed", "binomial_ends(counts, calls)", "binomial_ends(2 * counts, 2 * calls)",
         "gamma_interval"),
    ),
    *within(
        "questions/conditional.py", "questions/test_conditional.py",
        ("spread: noise", " - noise**2", "", "known_noise"),
        ("spread: decades", " / np.log(10)", "", "known_noise"),
        ("spread: interval", " * spread / max(x.std(ddof=1), 1e-300)", "", "known_noise"),
    ),
]
# fmt: on

OUTCOMES = ("survived", "caught", "broken")


class Failures:
    """A pytest plugin that notes, for each test that fails, whether an assertion did."""

    def __init__(self):
        self.asserted = []

    def pytest_runtest_makereport(self, call):
        if call.excinfo is not None:
            self.asserted.append(
                call.when == "call" and call.excinfo.errisinstance((AssertionError, pytest.fail.Exception))
            )


def run_tests(folder, tests):
    """Run tests on the package in a folder, with their output in its file ``log``, and return one of ``OUTCOMES``."""
    sys.stdout.flush()
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return OUTCOMES[status] if status in (0, 1) else "broken"
    status = 2
    try:
        with open(folder / "log", "w") as log:
            os.dup2(log.fileno(), 1), os.dup2(log.fileno(), 2)
        sys.path.insert(0, str(folder))
        assert Path(importlib.import_module("pymc_rare").__file__).is_relative_to(folder)
        (file, words), failures = tests.split(" ", 1), Failures()
        arguments = [str(ROOT / "tests" / file), "-k", words, "-x", "-q", "--tb=line", "-p", "no:cacheprovider"]
        code = pytest.main(arguments, [failures])
        status = 0 if code == 0 else 1 if code == 1 and failures.asserted == [True] else 2
        sys.stdout.flush()
    finally:
        os._exit(status)


def attempt(mutation, original, folder):
    """Make a mutation in a fresh copy of the package, and run its tests."""
    shutil.rmtree(folder, ignore_errors=True)
    path = shutil.copytree(original, folder) / "pymc_rare" / mutation.file
    text = path.read_text("utf-8")
    if text.count(mutation.old) != 1:
        return "stale"
    path.write_text(text.replace(mutation.old, mutation.new), "utf-8")
    Path(importlib.util.cache_from_source(path)).unlink()
    return run_tests(folder, mutation.tests)


def main(words):
    chosen = [m for m in MUTATIONS if not words or any(word in m.name or word in m.file for word in words)]
    for module in ("pymc", "arviz", "scipy.stats", "matplotlib.pyplot", "hypothesis.strategies"):
        importlib.import_module(module)  # Once, for all the forks.
    passes, caught = {}, 0
    with tempfile.TemporaryDirectory() as temporary:
        original, mutated = Path(temporary, "original"), Path(temporary, "mutated")
        shutil.copytree(ROOT / "pymc_rare", original / "pymc_rare", ignore=shutil.ignore_patterns("__pycache__"))
        compileall.compile_dir(original, quiet=1)
        for mutation in chosen:
            if mutation.tests not in passes:
                passes[mutation.tests] = run_tests(original, mutation.tests) == "survived"
            outcome = attempt(mutation, original, mutated) if passes[mutation.tests] else "fails unmutated"
            caught += outcome == "caught"
            print(f"{outcome:<16}{mutation.file:<34}{mutation.name}")
            if outcome == "broken":
                print((mutated / "log").read_text())
    print(f"{caught} of {len(chosen)} caught")
    return 0 if chosen and caught == len(chosen) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
