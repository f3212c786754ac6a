"""Importance weights, and unbiased ways to turn them into copies: point i is expected count · weights[i] times."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mhe._base.checks import Array

Scheme = Callable[[Array, int, np.random.Generator], Any]


class Weights:
    """`shares` that sum to 1, from their `logs`, without underflow. All are 0 if every log is −∞.

    The largest of `logs` becomes 0, so that they do not drift from sample to sample. `size` is 1 / Σ shares²: how many
    equally weighted points the set is worth. Sets have weights in common, so neither array may be written to.
    """

    def __init__(self, logs: Array) -> None:
        top = logs[logs.argmax()]
        if not -np.inf < top < np.inf:
            self.logs, self.shares, self.size = logs, np.zeros_like(logs), 0.0
            return
        self.logs = logs = logs - top
        # Tiny weights become zero, since their squares would be subnormal numbers, on which arithmetic is slow.
        self.shares = shares = np.exp(np.maximum(logs, -300))
        shares[logs <= -300] = 0
        shares *= 1 / np.add.reduce(shares)
        self.size = 1 / float(shares.dot(shares))


def normalise(logs: Array) -> Array:
    return Weights(logs).shares


def systematic(weights: Array, count: int, rng: np.random.Generator) -> Any:
    """Indices at evenly spaced levels of the cumulative weight, with one random offset."""
    totals = weights.cumsum()
    # Even spacing tells how many levels lie below each total, which spares a search.
    passed = (totals / totals[-1] * count + (1 - rng.random())).astype(np.intp)
    return np.bincount(passed)[:count].cumsum()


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
