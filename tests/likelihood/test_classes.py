"""The kernel for latent classes alone, against plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_softmax, logsumexp, softmax
from threadpoolctl import threadpool_limits

import netmev as nm
from netmev._kernels.panel import Personal
from tests.plain import differences

TASKS = 4


def survey(persons, designs):
    """Each choice is in one of so many designs, is made once or twice, and has three rows."""
    random, size = np.random.default_rng(0), persons * TASKS
    x, y = random.normal(size=(2, designs, 3))[:, random.permutation(size) % designs]
    times = random.integers(1, 3, size)[:, None] * np.eye(3)[random.integers(3, size=size)]
    task, mode = np.divmod(np.arange(3 * size), 3)
    frame = pd.DataFrame({"task": task, "mode": mode, "who": task // TASKS, "n": times.ravel()})
    frame = frame.assign(x=x.ravel(), y=y.ravel(), age=frame.who % 2 + 0.5, w=1 + frame.who % 3)
    keys = {"situation": "task", "alternative": "mode", "chosen": "n", "person": "who"}
    return frame, nm.ChoiceData.from_long(frame, weight="w", **keys)


def bound(data, count, personal, nested):
    slope = "exp(b * age)" if personal == Personal.COEFFICIENTS else "exp(b)"
    membership = {2: "lean * age" if personal else "lean"}
    return nm.Model(
        f"{slope} * x + c * y",
        ["b", "c", "lean"],
        network=nm.Network.nested({"pair": [0, 1]}, mu="mu") if nested else None,
        classes=nm.LatentClasses(count, ["b"], membership),
    ).bind(data)


def log_joint(frame, params, count, personal):
    """(persons, classes): the log-probability of the class and the person's choices."""
    x, y, n, age = (frame[k].to_numpy().reshape(-1, TASKS, 3, 1) for k in ("x", "y", "n", "age"))
    b = np.array([params[f"b[{k + 1}]"] for k in range(count)])
    v = np.exp(b * (age if personal == Personal.COEFFICIENTS else 1)) * x + params["c"] * y
    mu = params.get("mu", 1)
    pair = logsumexp(mu * v[:, :, :2], axis=2, keepdims=True) / mu
    log_p = np.concatenate([mu * (v[:, :, :2] - pair) + pair, v[:, :, 2:]], axis=2)
    log_p -= np.logaddexp(pair, v[:, :, 2:])
    prior = np.zeros((len(x), count)) + [params.get(f"class[{k + 1}]", 0) for k in range(count)]
    prior[:, 1] += params["lean"] * (age[:, 0, 0, 0] if personal else 1)
    return log_softmax(prior, axis=1) + (n * log_p).sum(axis=(1, 2))


@pytest.mark.parametrize("personal", Personal)
@pytest.mark.parametrize(
    ("count", "designs", "nested"), [(2, 3, True), (3, 120, True), (9, 3, False), (5, 120, False)]
)
def test_value_and_derivatives(count, designs, nested, personal, instruction_set):
    frame, data = survey(30, designs)
    likelihood, weight = bound(data, count, personal, nested), frame.w[:: 3 * TASKS].to_numpy()
    names, own = likelihood.names, likelihood._objective
    x = np.random.default_rng(1).normal(size=len(names)) / 2 + 2 * (np.array(names) == "mu")

    def joint(x):
        return log_joint(frame, dict(zip(names, x, strict=True)), count, personal)

    def second(function):
        return differences(lambda x: differences(function, x, 1e-4), x, 1e-4)

    def plain(x):
        return weight @ logsumexp(joint(x), axis=1)

    value, gradient = likelihood.value_and_gradient(x)
    assert [value, likelihood.value(x)] == pytest.approx([plain(x)] * 2, rel=1e-12)
    assert_allclose(gradient, differences(plain, x, 1e-6), rtol=1e-6, atol=1e-5)
    assert_allclose(likelihood.hessian(x), second(plain), rtol=1e-4, atol=1e-3)
    known = weight[:, None] * softmax(joint(x), axis=1)
    expected = -second(lambda x: (known * joint(x)).sum())
    assert_allclose(own.complete_information(x), expected, rtol=1e-4, atol=1e-3)
    dispersion = count * np.square(softmax(joint(x), axis=1)).sum(axis=1) - 1
    assert_allclose(own.integral(x)[0].dispersion, dispersion, atol=1e-12)

    [(_, sheet), *_] = own.simulator.integral._runners.values()
    assert (sheet.cell is not None) == (designs == 3 and personal < Personal.COEFFICIENTS)


@pytest.mark.parametrize("count", [2, 9])
def test_a_coefficient_that_overflows_leaves_no_likelihood(count, instruction_set):
    likelihood = bound(survey(30, 3)[1], count, Personal.NOTHING, False)
    x = 800.0 * (np.array(likelihood.names) == f"b[{count}]")
    assert likelihood._objective.value(x) == likelihood._objective.derivatives(x)[0] == -np.inf


@pytest.mark.parametrize("designs", [3, 4000])
def test_threads_change_no_bit(designs):
    likelihood, results = bound(survey(1000, designs)[1], 3, Personal.WEIGHT, False), []
    x = np.linspace(-0.5, 0.5, len(likelihood.names))
    for threads in 1, 3:
        with threadpool_limits(threads, "openmp"):
            likelihood.hessian(0 * x)  # the last answer is kept
            results.append(np.hstack([likelihood.value(x), likelihood.hessian(x).ravel()]))
    assert_array_equal(*results)
