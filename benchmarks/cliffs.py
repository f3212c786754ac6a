"""What one ordinary change to a problem costs, over the plain problem. `python -m benchmarks cliffs`.

The plain problem is a simulated train of eight tanks with four readings, at horizon 20, whose bounds are not active.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from time import thread_time
from typing import Any

import casadi as ca
import numpy as np

import mhe
from benchmarks.problems import show

NOISE = {"dt": 0.1, "Q": 0.01**2, "R": 0.02**2}
# The two problems take turns in blocks, so that both meet the same state of the machine.
TURNS, BLOCK, LATENESS = 16, 25, 5


def outflow(level: Any) -> Any:
    return level / (2 + level)


def tabulated(method: str) -> Callable[[Any], Any]:
    levels = np.linspace(-0.5, 6, 66)
    return lambda x: ca.interpolant("outflow", method, [levels], outflow(levels))(x[0])


def with_network(x: Any) -> Any:
    rng, signal = np.random.default_rng(0), x[:2]
    for _ in range(2):
        signal = ca.tanh(rng.normal(0, signal.numel() ** -0.5, (32, signal.numel())) @ signal + rng.normal(size=32))
    return outflow(x[0]) + rng.normal(0, 1e-3, (1, 32)) @ signal


@dataclass(frozen=True)
class Change:
    """`most` is the target. `first` gives the first tank's outflow, and `capped` tanks get a bound that is active."""

    most: float
    tanks: int = 8
    kind: Any = ca.SX
    first: Callable[[Any], Any] = lambda x: outflow(x[0])
    algebraic: bool = False
    capped: int = 0
    circle: dict[str, Any] | None = None
    missing: float = 0.0
    spikes: float = 0.0
    late_by: float = 0.0
    options: dict[str, Any] = field(default_factory=dict)

    def model(self) -> mhe.Model:
        x, feed, z = self.kind.sym("x", self.tanks), self.kind.sym("feed"), self.kind.sym("z")
        flows = ca.vertcat(z if self.algebraic else self.first(x), outflow(x[1:]))
        inner = {"z": z, "z0": [0.3], "alg": (2 + x[0]) * z - x[0]} if self.algebraic else {}
        bounds = {f"x_{i}": (0, 0.7 if self.tanks - i <= self.capped else None) for i in range(self.tanks)}
        ode = ca.vertcat(feed, flows[:-1]) - flows
        return mhe.Model(x=x, u=feed, ode=ode, y=ca.vertsplit(x[1::2]), bounds=bounds, **inner)


CHANGES = {
    "a ninth state": Change(1.7, tanks=9),
    "a linear table": Change(2, first=tabulated("linear")),
    "a B-spline table, in MX": Change(2.5, first=tabulated("bspline"), kind=ca.MX),
    "a network of 2, 32, 32 and 1": Change(10, first=with_network),
    "an algebraic variable": Change(2, algebraic=True),
    "Huber's loss, on clean data": Change(2, options={"loss": "huber"}),
    "Huber's loss, with 5 % spikes": Change(4, spikes=0.05, options={"loss": "huber"}),
    "an active nonlinear constraint": Change(6, circle={}),
    "the same, soft": Change(6, circle={"weight": 1e3}),
    "20 active bounds": Change(5, capped=2),
    "40 active bounds": Change(6, capped=4),
    "30 % of the readings missing": Change(1.5, missing=0.3),
    "a late reading, on a sample": Change(3.5, late_by=LATENESS),
    "a late reading, between samples": Change(5, late_by=LATENESS - 0.5),
    "horizon 200": Change(8, options={"horizon": 200}),
}


class Loop:
    def __init__(self, change: Change, solver: str) -> None:
        model, rng, options = change.model(), np.random.default_rng(2), {"horizon": 20, **change.options}
        filling, self._late_by, self._next = options["horizon"] + 10, change.late_by * NOISE["dt"], 0
        self._u = 0.36 + 0.03 * np.sin(np.arange(filling + TURNS * BLOCK) / 50)[:, None]
        y = Change(0, change.tanks).model().simulate(np.ones(change.tanks), self._u, seed=1, **NOISE).y
        y = np.where(rng.random(y.shape) < change.missing, np.nan, y + 0.4 * (rng.random(y.shape) < change.spikes))
        delayed = (np.arange(y.shape[1]) == y.shape[1] - 1) & bool(change.late_by)
        self._y, self._late = np.where(delayed, np.nan, y), np.where(delayed, y, np.nan)
        if change.circle is not None:
            options["constraints"] = mhe.Constraint(ca.sumsqr(model.x[-2:]), upper=1.1**2, **change.circle)
        self._estimator = mhe.MHE(model, x0=np.full(change.tanks, 1.1), P0=0.04, solver=solver, **NOISE, **options)
        self.failures = 0
        self.seconds(filling)

    def seconds(self, samples: int) -> float:
        """The processor time of the next so many samples."""
        estimator, began = self._estimator, thread_time()
        for k in range(self._next, self._next + samples):
            if self._late_by and k >= LATENESS:
                estimator.update(self._late[k - LATENESS], t=estimator.t - self._late_by)
            self.failures += not estimator.update(self._y[k]).ok
            estimator.predict(self._u[k])
        self._next += samples
        return thread_time() - began


def main() -> bool:
    rows, met = [], True
    for name, change in CHANGES.items():
        ratios = []
        for solver in ("rti", "sqp"):
            with warnings.catch_warnings(action="ignore", category=mhe.EstimationWarning):  # failures are counted
                loops = Loop(Change(1), solver), Loop(change, solver)
                plain, changed = np.sum([[loop.seconds(BLOCK) for loop in loops] for _ in range(TURNS)], axis=0)
            ratios.append(float(changed / plain))
            met &= ratios[-1] <= change.most and not loops[1].failures
        rows.append([name, *ratios, change.most])
    show(["change", "RTI", "SQP", "target"], rows)
    return met
