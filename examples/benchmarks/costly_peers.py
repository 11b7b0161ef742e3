"""The active learning of Pystra and of OpenTURNS on a black box.

Both use kriging with the U function, in standard normal space, and never stop before the budget is spent. Each function
returns two estimates. The first is the tool's own, by a million draws of Monte Carlo on its surrogate or, for a
probability under 1e-4, by its subset simulation. The second is that surrogate's with the sampling noise taken out.
"""

import numpy as np
import openturns as ot
import openturns.experimental as experimental
import pystra
from pystra import active_learning
from scipy import special

from pymc_rare.model.compiler import Question, compile_problem
from pymc_rare.surrogates.splitting import weighted_sample

RARE, LEVEL, DRAWS = 1e-4, 20_000, 1_000_000


def in_normals(problem):
    """Return the margin as a function of standard normals."""

    def margin(u):
        x = np.array(u, float)
        for column, (family, mean, sd) in zip(x.T, problem.inputs, strict=True):
            sigma, beta = np.sqrt(np.log1p((sd / mean) ** 2)) if mean else 0, sd * 6**0.5 / np.pi
            if family == "Gumbel":
                column[:] = mean - beta * (np.euler_gamma + np.log(-special.log_ndtr(column)))
            else:
                column[:] = mean + sd * column if family == "Normal" else mean * np.exp(sigma * column - sigma**2 / 2)
        return problem.margin(x)

    return margin


def probability_of(surrogate, problem, seed):
    """Return a surrogate's failure probability, with the true margin as a control variate."""
    u, weight = weighted_sample(
        compile_problem(Question(*problem.model())), None, None, LEVEL, np.random.default_rng(seed)
    )
    predicted = np.concatenate([np.ravel(surrogate(rows)) for rows in np.array_split(u, 50)])
    return problem.probability * (weight @ (predicted <= 0)) / (weight @ (in_normals(problem)(u) <= 0))


def sizes(problem):
    """Return the calls of the first design, and candidates enough to hold some fifty failures."""
    return max(12, 2 * len(problem.inputs)), int(np.clip(50 / problem.probability, 5000, 30_000))


def by_pystra(problem, seed):
    model, margin, names = pystra.StochasticModel(), in_normals(problem), [f"u{i}" for i in range(len(problem.inputs))]
    for name in names:
        model.add_variable(pystra.Normal(name, 0, 1))
    (first, candidates), is_rare = sizes(problem), problem.probability < RARE
    sampling = {"estimator": active_learning.SubsetSimulationEstimator()} if is_rare else {"n_estimation": DRAWS}
    kriging = active_learning.KrigingSurrogate(seed=seed)
    found = active_learning.ActiveLearning(
        model,
        pystra.LimitState(lambda **u: margin(np.column_stack([u[name] for name in names]))),
        surrogate=kriging,
        n_initial=first,
        n_candidates=candidates,
        max_iterations=problem.calls - first,
        learning_threshold=1e9,
        rng=seed,
        **sampling,
    ).run()
    return found.estimate.failure_probability, probability_of(lambda u: kriging.predict(u)[0], problem, seed)


def by_openturns(problem, seed):
    ot.RandomGenerator.SetSeed(seed)
    dim, margin, (first, candidates) = len(problem.inputs), in_normals(problem), sizes(problem)
    true, normal = ot.PythonFunction(dim, 1, func_sample=lambda u: margin(u)[:, None]), ot.Normal(dim)

    def sampler(function, draws, level):
        event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(normal)), ot.LessOrEqual(), 0)
        is_rare = problem.probability < RARE
        made = (
            ot.SubsetSampling(event) if is_rare else ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
        )
        made.setBlockSize(1000)
        made.setMaximumOuterSampling((level if is_rare else draws) // 1000)
        made.setMaximumCoefficientOfVariation(0)
        return made

    design = ot.LHSExperiment(ot.JointDistribution([ot.Uniform(-4, 4)] * dim), first).generate()
    covariance, trend = ot.MaternModel([3.0] * dim, 2.5), ot.ConstantBasisFactory(dim).build()
    learning = experimental.ActiveLearningReliabilityAlgorithm(
        ot.GaussianProcessFitter(design, true(design), covariance, trend),
        sampler(true, candidates, 2000),
        experimental.ActiveLearningUFunction(0.0, 1e9),
    )
    learning.setConvergenceCriterion(learning.ACTIVE_LEARNING)
    learning.setMaximumIterations(problem.calls - first)
    learning.setSimulationAlgorithmSeed(seed)
    learning.run()
    final = sampler(surrogate := learning.getResult().getGprResult().getMetaModel(), DRAWS, LEVEL)
    final.run()
    return final.getResult().getProbabilityEstimate(), probability_of(surrogate, problem, seed)


ot.TBB.Disable()
ot.Log.Show(ot.Log.NONE)
