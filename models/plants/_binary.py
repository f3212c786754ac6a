"""Binary columns with constant molar flows, with a curved equilibrium or with a constant K = y/x for each stage."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from mhe._base.checks import Array
from mhe._base.errors import unknown_name
from mhe.models.model import Model


@dataclass(frozen=True)
class Column:
    """Stage 1 is a total condenser and the last is the reboiler; x1, x2, ... are the light component's mole fractions.

        H(j) dx(j)/dt = L(j−1) x(j−1) + V(j+1) y(j+1) − L(j) x(j) − V(j) y(j) + feed

    The feed's liquid share q joins the feed stage, and the rest the stage above. The inputs are the reflux and the
    boilup. The relative volatility is the parameter `volatility` times `activity(x)`. `sensors(x)` gives the outputs.
    """

    holdups: tuple[float, ...]
    feed_stage: int
    feed: float
    feed_fraction: float
    liquid_share: float
    reflux: float
    distillate: float
    volatility: float
    activity: Callable[[Any], Any]
    knots: tuple[tuple[int, ...], tuple[int, ...]]
    sensors: Callable[[Any], Mapping[str, Any]]

    @property
    def inputs(self) -> Array:
        """The nominal reflux and boilup."""
        return np.array([self.reflux, self.reflux + self.distillate - (1 - self.liquid_share) * self.feed])

    @cached_property
    def steady(self) -> Array:
        """The nominal steady state of the column with the curved equilibrium."""
        model = self.model("curve")
        rate = model.dynamics(model.x, model.z, self.inputs, list(model.p0.values()))[0]
        f, slopes = (ca.Function("f", [model.x], [part]) for part in (rate, ca.jacobian(rate, model.x)))
        start = np.full(len(self.holdups), self.feed_fraction)
        span = 0, 1e4 * sum(self.holdups) / self.feed
        path = solve_ivp(
            lambda _, x: f(x).full().ravel(),
            span,
            start,
            "LSODA",
            jac=lambda _, x: slopes(x).full(),
            rtol=1e-7,
            atol=1e-10,
        )
        steady = path.y[:, -1].copy()
        steady.flags.writeable = False
        return steady

    def ratios(self, x: Any, volatility: Any = None) -> Any:
        """K = y/x on the curve."""
        relative = (self.volatility if volatility is None else volatility) * self.activity(x)
        return relative / (1 + (relative - 1) * x)

    def model(self, equilibrium: str) -> Model:
        """With "curve" the parameters are xF, Hb and volatility; with "spline", xF, Hb and K at each knot (K2, ...)."""
        if equilibrium not in ("curve", "spline"):
            raise unknown_name("equilibrium", equilibrium, ("curve", "spline"))
        stages, f = len(self.holdups), self.feed_stage - 1
        values = {"xF": self.feed_fraction, "Hb": self.holdups[-1]}
        if equilibrium == "curve":
            values["volatility"] = self.volatility
        else:
            values |= {f"K{j}": float(self.ratios(self.steady[j - 1])) for section in self.knots for j in section}
        p = {name: ca.SX.sym(name) for name in values}
        x = ca.vertcat(*(ca.SX.sym(f"x{j + 1}") for j in range(stages)))
        reflux, boilup = ca.SX.sym("reflux"), ca.SX.sym("boilup")
        # The curve has a pole just below 0, where a reduced model or a filter may stray.
        y = x * (
            self.ratios(ca.fmin(ca.fmax(x, 0), 1), p["volatility"]) if equilibrium == "curve" else self._splined(p)
        )
        liquid, vapour = self.liquid_share * self.feed, (1 - self.liquid_share) * self.feed
        # The light component that passes down from each stage to the next, net.
        passed = [
            (reflux + (liquid if j >= f else 0)) * x[j] - (boilup + (vapour if j + 1 < f else 0)) * y[j + 1]
            for j in range(stages - 1)
        ]
        gain = ca.vertcat(-(boilup + vapour - reflux) * x[0], *passed)
        gain -= ca.vertcat(*passed, (reflux + liquid - boilup) * x[-1])
        gain[f - 1 : f + 1] += ca.vertcat(vapour, liquid) * p["xF"]
        bounds: dict[str, tuple[float | None, float | None]] = {
            name: (0.05 * value, None) for name, value in values.items()
        }
        bounds |= {name: (0, 1) for name in ("xF", *(f"x{j + 1}" for j in range(stages)))}
        return Model(
            x=x,
            u=[reflux, boilup],
            p=list(p.values()),
            p0=values,
            ode=gain / ca.vertcat(*self.holdups[:-1], p["Hb"]),
            y=self.sensors(x),
            bounds=bounds,
        )

    def _splined(self, p: Mapping[str, Any]) -> Any:
        """K on every stage. A cubic spline is linear in its knots' values, so each section is one matrix."""
        parts = [ca.SX(1)]  # no vapour leaves the condenser
        for knots in self.knots:
            weights = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(np.arange(knots[0], knots[-1] + 1))
            parts.append(ca.DM(weights) @ ca.vertcat(*(p[f"K{j}"] for j in knots)))
        return ca.vertcat(*parts)
