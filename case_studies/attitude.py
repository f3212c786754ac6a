"""Attitude and a gyroscope's bias, from gravity and the magnetic field, when the first attitude is unknown."""

from functools import cache
from typing import Any

import casadi as ca
import numpy as np

import mhe
from mhe.case_studies._contest import Case, Log, contest
from mhe.case_studies._quick import quick_compiles_little
from mhe.reports.study import Study

q, gyroscope = ca.SX.sym("q", 4), ca.SX.sym("rate", 3)
TURN = (q[0] ** 2 - ca.sumsqr(q[1:])) * ca.DM.eye(3) + 2 * q[1:] @ q[1:].T + 2 * q[0] * ca.skew(q[1:])
MODEL = mhe.Model(
    x=q,
    u=gyroscope,
    ode=ca.vertcat(-ca.dot(q[1:], gyroscope), q[0] * gyroscope + ca.cross(q[1:], gyroscope)) / 2,
    y=ca.vec(TURN.T @ ca.DM([[0, 0.6], [0, 0], [1, -0.8]])),  # both fields, as the body sees them
)
NOISE: dict[str, Any] = {"dt": 0.1, "Q": mhe.sd(2e-4), "R": mhe.sd([0.05] * 6)}
BIAS = 0.05  # rad/s
BIASES = [f"{name}_disturbance" for name in MODEL.inputs]


def case(largest_angle: float) -> Case:
    @cache
    def simulate(seed: int) -> Log:
        rng, rates = np.random.default_rng(seed), 0.5 * np.sin(np.outer(np.arange(100), [0.03, 0.05, 0.08]) + 1)
        axis, half = rng.normal(size=3), rng.uniform(0.5, 1) * largest_angle / 2
        start = np.append(np.cos(half), np.sin(half) * axis / np.linalg.norm(axis))
        biases = dict(zip(BIASES, rng.normal(0, BIAS, 3), strict=True))
        truth = MODEL.with_offsets(inputs=MODEL.inputs).simulate(start, rates, p=biases, seed=rng, **NOISE)
        return Log(truth, truth.y, rates)

    prior = {"x0": [1, 0, 0, 0], "P0": mhe.sd(np.sin(largest_angle / 2) * 0.6)}
    return Case(
        simulate,
        {"model": MODEL, "estimate": dict.fromkeys(MODEL.inputs, mhe.Disturbance(BIAS)), **prior, **NOISE},
        BIASES,
    )


@quick_compiles_little
def run(quick: bool = False) -> Study:
    study = Study(
        "Attitude with a biased gyroscope",
        "A simulated body tumbles for ten seconds. Its state is a quaternion, whose length the readings fix. From a "
        "first attitude that is far out, a filter books part of its early error as bias. The RMSE is of the three "
        "biases, in rad/s.",
    )
    for label, degrees in (("within 10 degrees", 10), ("within 170 degrees", 170))[quick:]:
        contest(study, label, case(np.radians(degrees)), BIASES, quick)
    return study
