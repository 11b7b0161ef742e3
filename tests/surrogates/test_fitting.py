import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from pymc_rare.problem.emulation import BoxCalls
from pymc_rare.surrogates.classification import classified
from pymc_rare.surrogates.predictor import BoxSurrogate
from pymc_rare.surrogates.regression import _Posterior
from pymc_rare.surrogates.transforms import InputMap


def inputs(rng, n):
    """Two positive inputs in very different units, and a signed one."""
    return np.column_stack([1e9 * rng.lognormal(0, 0.3, n), 1e-3 * rng.lognormal(0, 0.5, n), rng.normal(size=n)])


@pytest.mark.parametrize("outputs", [1, 3])
def test_the_gradient_of_the_fit(outputs):
    rng = np.random.default_rng(0)
    x = inputs(rng, 30)
    posterior = _Posterior(InputMap.of(x), x, np.sin(np.log(x[:, :1]) + x[:, 2:] * np.arange(1, outputs + 1)))
    theta = posterior.starts()[0] + 0.3 * rng.normal(size=len(posterior.priors))
    theta[2] = -4.0  # Enough noise that differences are accurate.
    assert posterior.rank == 2
    np.testing.assert_allclose(
        posterior(theta)[1], optimize.approx_fprime(theta, lambda x: posterior(x)[0], 1e-6), atol=2e-4
    )


@pytest.mark.parametrize(
    ("function", "noise", "error"),
    [
        (lambda x: 5 - x[:, 0] / 1e9 + 1e3 * x[:, 1] + x[:, 2], 0, 1e-3),
        (lambda x: 3 - x[:, 0] * x[:, 1] ** 2 * np.exp(x[:, 2]), 0, 0.02),
        (lambda x: np.sin(2 * np.log(x[:, 0] * x[:, 1]) + x[:, 2]), 0, 0.02),
        (lambda x: x[:, 2], 0.1, 0.12),
    ],
    ids=["sum", "product", "ridge", "noisy"],
)
def test_typical_responses_are_learned_with_honest_errors(function, noise, error):
    rng = np.random.default_rng(1)
    x, new = inputs(rng, 60), inputs(rng, 300)
    calls, held_out = (BoxCalls(own, (function(own) + noise * rng.normal(size=len(own)))[:, None]) for own in (x, new))
    surrogate = BoxSurrogate(InputMap.of(x)).refitted(calls)
    assert np.median(np.abs(surrogate.outputs(new, None) - held_out.y)) < error * held_out.y.std()
    assert (surrogate.squared_errors(held_out) < 4).mean() > 0.8


def test_a_fit_through_as_few_calls_as_it_has_parameters_is_unsure():
    rng = np.random.default_rng(2)
    x = inputs(rng, 7)
    surrogate = BoxSurrogate(InputMap.of(x)).refitted(BoxCalls(x, x[:, 2:]))
    assert (surrogate.outputs(x, np.ones((1, 2))) - surrogate.outputs(x, None)).min() > 0.01


def test_bad_forecasts_widen_the_errors():
    rng = np.random.default_rng(3)
    x, new = inputs(rng, 20), inputs(rng, 10)
    surrogate = BoxSurrogate(InputMap.of(x)).refitted(BoxCalls(x, x[:, 2:]))
    assert surrogate.calibration == 1 and surrogate.tested(BoxCalls(new, new[:, 2:] + 1)).calibration > 4


def test_the_classifier_finds_a_plane():
    rng = np.random.default_rng(4)
    x, new = rng.normal(size=(80, 3)), rng.normal(size=(1000, 3))
    mean, deviation = classified(InputMap.of(x), x, x @ [1, 2, 0] < 1).predicted(new)
    wrong = (mean[:, 0] > 0) != (new @ [1, 2, 0] < 1)
    assert wrong.mean() < 0.06 and np.abs(mean / deviation)[wrong].max() < 3


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(-1.5, 2.5))
def test_the_input_map_rises_through_zero_and_below(power):
    standard = InputMap.of(np.linspace(1, 3, 50)[:, None])
    assert (np.diff(standard(np.linspace(-5, 9, 500)[:, None], np.array([power])), axis=0) > 0).all()
