"""The time of a sample in our filters, against filterpy's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import mhe
from benchmarks.problems import Problem, batch, column, cstr, replay, show, timed
from mhe._base.checks import Array

SPEED_UP, PARTICLES, PARTICLE_STEPS = 3, 10_000, 60

Run = Callable[[Array], tuple[Array, float]]


def filterpy_ukf(problem: Problem, y: Array) -> tuple[Array, float]:
    """The estimates and median seconds a sample of filterpy's UKF, with our sigma points and the yardstick's RK4."""
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    n, tuning = len(problem.start), problem.tuning
    points = MerweScaledSigmaPoints(n, alpha=min(1, np.sqrt(3 / n)), beta=2, kappa=0)
    ukf = UnscentedKalmanFilter(
        dim_x=n,
        dim_z=len(problem.C),
        dt=tuning["dt"],
        hx=lambda x: problem.C @ x + problem.offset,
        fx=lambda x, dt, u: problem.rk4(x, u),
        points=points,
    )
    ukf.x, ukf.P, ukf.Q, ukf.R = (np.array(tuning[key], dtype=float) for key in ("x0", "P0", "Q", "R"))
    ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)  # it expects a prediction before the first update

    def step(reading: Array, held: Array) -> Array:
        ukf.update(reading)
        estimate = ukf.x.copy()
        ukf.predict(u=held)
        return estimate

    estimates, seconds = timed(step, y, problem.u)
    return estimates, float(np.median(seconds))


def ours(kind: Any, problem: Problem, y: Array) -> tuple[Array, float]:
    estimates, seconds = replay(kind(problem.model, **problem.tuning), y, problem.u)
    return estimates, float(np.median(seconds))


def race(problem: Problem, kind: Any, peer: Run) -> tuple[float, float, float, float]:
    """Our milliseconds a sample and the peer's, in turns; then our RMSE over the second half, and the peer's."""
    truth, y = problem.simulate(seed=1)
    turns = [(ours(kind, problem, y), peer(y)) for _ in range(1 if len(problem.start) > 10 else 5)]
    own, other = (1e3 * float(np.median([turn[i][1] for turn in turns])) for i in (0, 1))
    errors = [float(np.sqrt(np.mean((estimates - truth)[len(y) // 2 :] ** 2))) for estimates, _ in turns[0]]
    return own, other, errors[0], errors[1]


def main() -> bool:
    rows: list[list[Any]] = []
    for problem in (batch(), cstr(), column()):
        for kind, peer in ((mhe.EKF, problem.yardstick), (mhe.UKF, partial(filterpy_ukf, problem))):
            own, other, *errors = race(problem, kind, peer)
            rows.append([problem.name, kind.__name__, own, other, other / own, f"≥ {SPEED_UP}", *errors])
    show(["problem", "filter", "ms", "filterpy's ms", "times as fast", "target", "RMSE", "filterpy's RMSE"], rows)
    problem = cstr()
    own, other, *errors = race(problem, partial(mhe.ParticleFilter, samples=PARTICLES), problem.yardstick)
    header = ["problem", "particles", "ms", "yardstick steps", "target", "RMSE", "the yardstick's RMSE"]
    show(header, [[problem.name, PARTICLES, own, own / other, f"≤ {PARTICLE_STEPS}", *errors]])
    return all(row[4] >= SPEED_UP for row in rows) and own / other <= PARTICLE_STEPS
