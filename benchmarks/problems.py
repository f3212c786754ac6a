"""Three simulated estimation problems, and the yardstick that their times are divided by."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

import mhe
from benchmarks import _equations
from mhe._base.checks import Array


@dataclass
class Problem:
    """dx/dt = rates(x, u, exp) and y = C x + offset. `rates` takes arrays or symbols, with the `exp` to match.

    Where `_equations` has NAME_readings, that gives y, and C only its size.
    """

    name: str
    rates: Callable[..., Any]
    C: Array
    offset: float
    bounds: list[tuple[float | None, float | None]]
    start: Array
    u: Array
    horizon: int
    rk4_steps: int  # the fewest that are stable and accurate
    tuning: dict[str, Any]

    @cached_property
    def model(self) -> mhe.Model:
        x, u = ca.SX.sym("x", len(self.start)), ca.SX.sym("u", self.u.shape[1])
        readings = getattr(_equations, f"{self.name}_readings", None)
        y = readings(x) if readings else ca.sparsify(ca.DM(self.C)) @ x + self.offset
        bounds = {f"x_{i}": pair for i, pair in enumerate(self.bounds)}
        return mhe.Model(x=x, u=u, ode=self.rates(x, u, ca.exp), y=y, bounds=bounds)

    def simulate(self, seed: int) -> tuple[Array, Array]:
        """The true states and the readings."""
        noise = {key: self.tuning[key] for key in ("dt", "Q", "R")}
        data = self.model.simulate(self.start, self.u, **noise, seed=seed, clip=True)
        return data.x, data.y

    def estimator(self, **options: Any) -> mhe.MHE:
        return mhe.MHE(self.model, **{"horizon": self.horizon, **self.tuning, **options})

    def rk4(self, x: Any, u: Array) -> Any:
        """One interval in NumPy, for one state (n,) or many (n, m)."""
        h = self.tuning["dt"] / self.rk4_steps
        for _ in range(self.rk4_steps):
            k1 = np.asarray(self.rates(x, u, np.exp))
            k2 = np.asarray(self.rates(x + h / 2 * k1, u, np.exp))
            k3 = np.asarray(self.rates(x + h / 2 * k2, u, np.exp))
            k4 = np.asarray(self.rates(x + h * k3, u, np.exp))
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return x

    def yardstick(self, y: Array) -> tuple[Array, float]:
        """The estimates and median seconds a sample of filterpy's EKF, with RK4 and a complex-step Jacobian."""
        from filterpy.kalman import ExtendedKalmanFilter

        ekf = ExtendedKalmanFilter(len(self.start), len(self.C))
        ekf.x, ekf.P, ekf.Q, ekf.R = (np.array(self.tuning[key], dtype=float) for key in ("x0", "P0", "Q", "R"))

        def predict_x(u: Array) -> None:
            moved = self.rk4(ekf.x[:, None] + 1e-30j * np.eye(len(ekf.x)), u)
            ekf.x, ekf.F = moved[:, 0].real, 1e30 * moved.imag

        def step(reading: Array, held: Array) -> Array:
            ekf.update(reading, lambda _: self.C, lambda x: self.C @ x + self.offset)
            estimate = ekf.x
            ekf.predict(u=held)
            return estimate

        ekf.predict_x = predict_x
        estimates, seconds = timed(step, y, self.u)
        return estimates, float(np.median(seconds))


def timed(step: Callable[[Array, Array], Array], y: Array, u: Array) -> tuple[Array, Array]:
    """The result of `step(reading, input)` for each row, and the seconds that each took."""
    estimates, seconds = [], []
    for reading, held in zip(y, u, strict=True):
        began = perf_counter()
        estimates.append(step(reading, held))
        seconds.append(perf_counter() - began)
    return np.array(estimates), np.array(seconds)


def replay(estimator: Any, y: Array, u: Array) -> tuple[Array, Array]:
    """As `timed`, for `update` and `predict` of one of our estimators."""

    def step(reading: Array, held: Array) -> Array:
        x = estimator.update(reading).x
        estimator.predict(held)
        return x

    return timed(step, y, u)


def show(header: list[str], rows: list[list[Any]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print(flush=True)


def batch() -> Problem:
    """The three-species reactor of Haseltine and Rawlings, from a poor prior."""

    tuning = {"dt": 0.25, "x0": [0, 0, 4], "P0": 0.25 * np.eye(3), "Q": 1e-6 * np.eye(3), "R": 0.0625 * np.eye(1)}
    start, u = np.array([0.5, 0.05, 0]), np.zeros((120, 0))
    return Problem("batch", _equations.batch, np.full((1, 3), 32.84), 0, [(0, None)] * 3, start, u, 10, 1, tuning)


def cstr() -> Problem:
    """Henson and Seborg's exothermic tank, read by its temperature."""

    tuning = {"dt": 0.05, "x0": [0.7, 320], "P0": np.diag([0.04, 25]), "Q": np.diag([4e-6, 0.01]), "R": np.eye(1) / 4}
    start, u = np.array([0.877253, 324.475443]), np.repeat([300.0, 302, 298, 295, 299, 301, 297, 300], 25)[:, None]
    return Problem("cstr", _equations.cstr, np.array([[0.0, 1]]), 0, [(0, 1), (250, 500)], start, u, 20, 1, tuning)


def column() -> Problem:
    """Skogestad's Column A with constant holdups: 41 stiff states and six temperatures."""

    line, sensors = np.linspace(0.01, 0.99, 41), -13.5 * np.eye(41)[[3, 10, 16, 24, 30, 37]]
    u = np.repeat([2.70629, 3.20629] * (1 + np.array([[0, 0], [1, 0], [0, 0], [0, 1], [-1, -1]]) / 100), 20, axis=0)
    tuning = {"dt": 1.0, "x0": line, "P0": 0.01 * np.eye(41), "Q": 2.5e-7 * np.eye(41), "R": 0.01 * np.eye(6)}
    problem = Problem("column", _equations.column, sensors, 355.4, [(0, 1)] * 41, line, u, 10, 14, tuning)
    problem.start = problem.model.simulate(line, u[:2], dt=5000).x[-1]
    return problem
