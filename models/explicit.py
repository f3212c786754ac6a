"""The classical Runge-Kutta method, for the intervals in which it is cheaper than an implicit map.

_engine/explicit.c is the twin of this file.
"""

from typing import Any

import casadi as ca
import numpy as np

from mhe._base.checks import Array
from mhe.models.discretization import REACHES, WEIGHTS
from mhe.models.implicit import positions

# A step is stable on a decay for up to this many time constants.
STABLE_STEP = 2.7


class Rates:
    """dξ/dt = `rate` (n,), as functions of an implicit map's `packed` vector, in which ξ is `state`.

    `value` gives the rate, and `slopes` also the nonzeros of its Jacobian. `pattern` holds their positions there.
    """

    def __init__(self, packed: Any, state: Any, rate: Any) -> None:
        rate, slope = ca.densify(rate), ca.jacobian(rate, state)
        self.pattern = positions(slope, state.numel())
        self.value = ca.Function("rates", [packed], [rate], {"cse": True})
        both = ca.densify(ca.vertcat(rate, ca.vec(slope.T.nz[:])))
        self.slopes = ca.Function("rate_slopes", [packed], [both], {"cse": True})


def fastest_decay(jacobians: Array) -> Array:
    """The most negative entry of each diagonal, as a rate."""
    return np.fmax.reduce(-np.diagonal(jacobians, axis1=1, axis2=2), axis=1, initial=0)


def element(rates: Any, x: Array, h: Array, derive: bool) -> tuple[Array, Array]:
    """Steps of the lengths h (m,) from x (m, n), and their derivatives (m, n, n), with no columns unless `derive`.

    `rates(x, share)` returns dx/dt, that share of h on, and with `derive` its Jacobians. The derivative is NaN where a
    stage is unstable: at the root of a tank that has run dry, say, it would be huge although the state is right.
    """
    h, identity = h[:, None], np.eye(x.shape[1], x.shape[1] * derive)
    end, jacobian, rate, slope = x, identity, np.zeros_like(x), np.zeros((len(x), *identity.shape))
    for weight, reach in zip(WEIGHTS, REACHES, strict=True):
        rate, own = rates(x + reach * h * rate, reach)
        if derive:
            own[h[:, 0] * fastest_decay(own) > STABLE_STEP] = np.nan
            slope = own @ (identity + reach * h[:, :, None] * slope)
        end, jacobian = end + weight * h * rate, jacobian + weight * h[:, :, None] * slope
    return end, jacobian
