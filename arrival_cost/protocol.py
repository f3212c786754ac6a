"""What an arrival cost is, and what it is told."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from mhe._base.checks import Array
from mhe._base.priors import Gaussian, Mixture
from mhe.models.system import System


@dataclass(frozen=True)
class Departure:
    """The node that leaves the window, and the interval to the next one. Vectors hold the states, then the unknowns.

    `y` (NaN if missing) are its readings at time `t`, and `u` the input that they saw. `whiten` @ (y − h) has
    independent entries of variance 1, and zeros for missing readings; it includes the square roots of `weights`, by
    which a robust loss discounts each sensor. `held` is the input over the next `dt` (it can be 0), and `Q` its noise.

    `filtered` and `filtered_cov` are the estimate from the readings up to this node. The mean respects the bounds.
    `limited` is that estimate with the forces of the node's active limits instead, so its mean may lie beyond them.
    `smoothed` and `following` are the window's present estimates of this node and the next, and `z` goes with
    `smoothed`. These have seen later readings: they are good places to linearise, but a prior centred on them counts
    those readings twice. Near `point`, the outputs are h + C (ξ − point), and the next state is F + A (ξ − point).
    Under the marginal objective F includes that objective's pull on the next prior. The equality constraints are white
    readings: `equality_misses` = `equality_slopes` (ξ − point), which `filtered` and `filtered_cov` have taken in.
    `fresh` has the means that a reset gives at the next node, and NaN for the other variables; F, A and Q include it.
    `bounds` (2, 2, n) has the lower and upper bounds of this node and of the next.
    """

    system: System
    t: float
    dt: float
    y: Array
    u: Array
    held: Array
    whiten: Array
    weights: Array
    Q: Array
    filtered: Array
    filtered_cov: Array
    smoothed: Array
    following: Array
    z: Array
    point: Array
    h: Array
    C: Array
    F: Array
    A: Array
    equality_slopes: Array = field(default_factory=lambda: np.zeros((0, 0)))
    equality_misses: Array = field(default_factory=lambda: np.zeros(0))
    limited: Gaussian | None = None
    fresh: Array | None = None
    bounds: Array | None = None


class ArrivalCost(Protocol):
    """Holds options only."""

    def advance(self, prior: Gaussian | Mixture, leaving: Departure) -> Gaussian | Mixture:
        """The prior of the next node, from that of the leaving node before its readings."""


class RunningArrivalCost(Protocol):
    """One that carries more than the prior from sample to sample."""

    def start(self, system: System, prior: Gaussian) -> ArrivalCost:
        """Each estimator calls this at the outset, and again whenever its window restarts after a failure.

        For checkpoints, the result also has `state()`, a dict of arrays and plain values, and `load(state)`.
        """
