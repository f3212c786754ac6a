"""Fit a network to the steps that MHE took."""

import warnings
from typing import NamedTuple

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.results import Estimate
from mhe.learned.network import NeuralNetwork, fingerprint
from mhe.models.system import System

MOST_EXAMPLES = 20_000
# How far beyond the training data the network is trusted, as a share of their extent.
MARGIN = 0.1


class Example(NamedTuple):
    """The network's input at one sample, and MHE's answer."""

    features: Array
    estimate: Estimate


def log_sd(cov: Array, system: System) -> Array:
    """With a floor, as a state can be known exactly."""
    return 0.5 * np.log(np.abs(np.diagonal(cov, 0, -2, -1)) + system.atol[: system.n] ** 2)


def train(system: System, examples: list[Example], hidden: int, rng: np.random.Generator) -> NeuralNetwork:
    """The network, without its held-out figures."""
    n, ny = system.n, system.ny
    terms = 1 + 2 * n + 2 * system.nu + ny + hidden * (1 + ny)
    if len(examples) < 3 * terms:
        raise InputError(
            f"logs: {len(examples)} samples can be trained on, and this network needs {3 * terms}. The first `horizon` "
            "of a log, and those with a missing reading or an uneven period, do not count. Give more, or lower `hidden`"
        )
    examples = [examples[i] for i in rng.permutation(len(examples))[:MOST_EXAMPLES]]
    features = np.array([example.features for example in examples])
    mean, cov, innovation_cov = (
        np.array([getattr(example.estimate, key) for example in examples]) for key in ("mean", "cov", "innovation_cov")
    )
    ahead, spread = features[:, :n], features[:, n : 2 * n]
    surprise = 0.5 * np.log(np.diagonal(innovation_cov, 0, 1, 2))
    targets = np.hstack([(mean - ahead) / np.exp(spread), log_sd(cov, system) - spread, surprise])
    # What hardly varied in training still gets some room: a standard deviation for a state, 2% for a spread.
    centre = features.mean(axis=0)
    least = np.concatenate([np.exp(spread).mean(axis=0), np.full(n, 0.02), 1e-9 * np.abs(centre[2 * n :]) + 1e-150])
    scale = np.maximum(features.std(axis=0), least)
    s = (features - centre) / scale
    inner, offset, outer = _weights(s, targets, n, ny, hidden, rng)
    room = MARGIN * np.maximum(np.ptp(s, axis=0), 4)
    # The ellipsoid refuses new combinations of familiar values. The added variance is room for the network's error.
    sphere = np.linalg.inv(np.linalg.cholesky(s.T @ s / len(s) + 0.01 * np.eye(len(scale))))
    sphere = np.tril(sphere) / ((1 + MARGIN) * np.linalg.norm(s @ sphere.T, axis=1).max())
    return NeuralNetwork(
        system.names, centre, scale, inner, offset, outer, s.min(axis=0) - room, s.max(axis=0) + room, sphere,
        _correlation(cov), _correlation(innovation_cov), fingerprint(system, centre), np.zeros((n, n)), 0.0,
    )  # fmt: skip


def _weights(
    s: Array, targets: Array, n: int, ny: int, hidden: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The hidden layer learns what a linear map leaves; the output layer is then solved for by ridge regression."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import RidgeCV
    from sklearn.neural_network import MLPRegressor

    linear = np.column_stack([np.ones(len(s)), s])
    left = (targets - linear @ np.linalg.lstsq(linear, targets)[0])[:, : 2 * n]
    net = MLPRegressor(
        hidden_layer_sizes=(hidden,),
        activation="tanh",
        solver="lbfgs",
        alpha=1e-3 * len(s),
        max_iter=150,
        random_state=int(rng.integers(2**31)),
    )
    with warnings.catch_warnings():
        # The iterations are a budget, and the held-out error says what they achieved.
        warnings.simplefilter("ignore", ConvergenceWarning)
        net.fit(s, left / np.maximum(left.std(axis=0), 1e-6))
    inner, offset = net.coefs_[0].T, net.intercepts_[0]
    h = np.tanh(s @ inner.T + offset)
    gated = (h[:, :, None] * s[:, None, -ny:]).reshape(len(s), -1)
    ridge = RidgeCV(alphas=len(s) * np.logspace(-8, -1, 8), alpha_per_target=True)
    ridge.fit(np.hstack([s, h, gated]), targets)
    return np.ascontiguousarray(inner), offset, np.column_stack([ridge.intercept_, ridge.coef_])


def _correlation(cov: Array) -> Array:
    spread = np.sqrt(np.abs(np.diagonal(cov, 0, 1, 2))) + 1e-150
    mean = (cov / spread[:, :, None] / spread[:, None, :]).mean(axis=0)
    return (mean + mean.T) / 2
