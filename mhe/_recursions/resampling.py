"""Importance weights, and unbiased ways to turn them into copies: point i is expected count · weights[i] times."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mhe._base.checks import Array

Scheme = Callable[[Array, int, np.random.Generator], Any]


def normalise(logs: Array) -> Array:
    """Weights that sum to 1, from their logs, without underflow. All are 0 if every log is −∞."""
    top = logs[logs.argmax()]
    if not -np.inf < top < np.inf:
        return np.zeros_like(logs)
    # Tiny weights become zero, since their squares would be subnormal numbers, on which arithmetic is slow.
    logs = logs - top
    weights = np.exp(np.maximum(logs, -300)) * (logs > -300)
    return weights / np.add.reduce(weights)


def effective_size(weights: Array) -> float:
    """1 / Σ w²: how many equally weighted points the set is worth."""
    square = float(weights @ weights)
    return 1 / square if square else 0.0


def systematic(weights: Array, count: int, rng: np.random.Generator) -> Any:
    """Indices at evenly spaced levels of the cumulative weight, with one random offset."""
    return _at_levels(weights, (np.arange(count) + rng.random()) / count)


def stratified(weights: Array, count: int, rng: np.random.Generator) -> Any:
    """Indices at one random level in each of `count` equal strata."""
    return _at_levels(weights, (np.arange(count) + rng.random(count)) / count)


def residual(weights: Array, count: int, rng: np.random.Generator) -> Any:
    """The whole part of each expected count for certain, and the rest at random in proportion to the fractions."""
    fractions, whole = np.modf(count * weights)
    certain = np.repeat(np.arange(len(weights)), whole.astype(int))
    return np.concatenate([certain, _at_levels(fractions, np.sort(rng.random(count - len(certain))))])


SCHEMES: dict[str, Scheme] = {"systematic": systematic, "stratified": stratified, "residual": residual}


def _at_levels(weights: Array, levels: Array) -> Any:
    totals = weights.cumsum()
    return totals.searchsorted(np.minimum(levels * totals[-1], np.nextafter(totals[-1], 0)), side="right")
