"""Gaussian arrival costs that need nothing but the window's own linearisation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular

from mhe._base import checks
from mhe._base.errors import InputError
from mhe._base.kalman import propagate
from mhe._base.noise import covariance, root
from mhe._base.priors import Gaussian, Mixture
from mhe.arrival_cost.protocol import Departure


@dataclass(frozen=True)
class EKFArrival:
    """mean = F + A (limited.mean − point),  cov = A limited.cov Aᵀ / forgetting + Q, linearised at the smoothed state.

    `limited` is the filtered estimate, with the limits that were active at the node taken in (see departure.py).
    On a linear model without active limits this is the Kalman filter.
    `forgetting` below 1 discounts the past by that factor a period. _engine/arrival.c is the twin of this.
    """

    forgetting: float = 1.0

    def __post_init__(self) -> None:
        if checks.scalar("EKFArrival: forgetting", self.forgetting, above=0) > 1:
            raise InputError(f"EKFArrival: forgetting must be at most 1, got {self.forgetting:g}")

    def advance(self, prior: Gaussian | Mixture, leaving: Departure) -> Gaussian:
        kept = self.forgetting ** (leaving.dt / leaving.system.dt)
        own = leaving.limited or Gaussian(leaving.filtered, leaving.filtered_cov)
        mean = leaving.F + leaving.A @ (own.mean - leaving.point)
        with np.errstate(all="ignore"):  # the window finds a lost covariance, and recovers
            return Gaussian(mean, propagate(leaving.A, own.cov / kept, leaving.Q))


@dataclass(frozen=True)
class QRArrival:
    """The square-root update of Kühl, Diehl, Kraus, Schlöder and Bock (2011). It ignores the bounds.

    The leaving node's least-squares terms are linearised at its smoothed state, and the node is eliminated by a QR
    factorisation. Here the node is written as mean + L e with L Lᵀ = cov, so that cov and Q may be singular.
    """

    def advance(self, prior: Gaussian | Mixture, leaving: Departure) -> Gaussian:
        n, L = len(prior.mean), root(prior.cov)
        miss = np.nan_to_num(leaving.y - leaving.h - leaving.C @ (prior.mean - leaving.point))
        readings = leaving.whiten @ np.column_stack([leaving.C @ L, miss])
        slopes = leaving.equality_slopes.reshape(-1, n)
        equalities = np.column_stack([slopes @ L, leaving.equality_misses - slopes @ (prior.mean - leaving.point)])
        upper = qr(np.vstack([equalities, readings, np.eye(n, n + 1)]), mode="r", check_finite=False)[0]
        spread = solve_triangular(upper[:n, :n], L.T, trans="T", check_finite=False).T
        moved = leaving.A @ spread
        mean = leaving.F + leaving.A @ (prior.mean - leaving.point) + moved @ upper[:n, n]
        return Gaussian(mean, moved @ moved.T + leaving.Q)


@dataclass(frozen=True, eq=False)
class FixedArrival:
    """A constant covariance `P` over the states and unknowns (by default the initial one), around the last solution.

    This is what most MHE tools do. It counts readings more than once, so the reported covariance is not calibrated.
    """

    P: Any = None

    def start(self, system: Any, prior: Gaussian) -> "FixedArrival":
        return FixedArrival(system.P0 if self.P is None else covariance("FixedArrival: P", self.P, system.names))

    def advance(self, prior: Gaussian | Mixture, leaving: Departure) -> Gaussian:
        return Gaussian(leaving.following, self.P)


@dataclass(frozen=True)
class NoArrival:
    """Forget what has left the window. Until it first slides, `x0` and `P0` still count.

    The prior is centred on the last solution, and is a million times wider (in variance) than the tuning and the
    sensors suggest. That only settles what the window cannot observe.
    """

    def advance(self, prior: Gaussian | Mixture, leaving: Departure) -> Gaussian:
        system = leaving.system
        information = (leaving.C**2 / np.diag(system.R)[:, None]).max(axis=0)
        sensed = np.minimum(1 / np.maximum(information, 1e-300), 1e4 * system.typical**2) * (information > 0)
        widths = np.max([np.minimum(np.diag(system.P0), system.typical**2), np.diag(system.Q), sensed], axis=0)
        return Gaussian(leaving.following, np.diag(1e6 * np.where(widths > 0, widths, (0.01 * system.typical) ** 2)))
