"""The length of a pendulum on a cart, from a guess that is far out, as in the example of acados."""

from functools import cache
from typing import Any

import casadi as ca
import numpy as np

import mhe
from mhe.case_studies._contest import Case, Log, contest
from mhe.case_studies._quick import quick_compiles_little
from mhe.reports.study import Study

place, angle, speed, spin, force, length = (
    ca.SX.sym(name) for name in ("place", "angle", "speed", "spin", "force", "length")
)
# A pole of 0.1 kg on a cart of 1 kg. The angle is 0 where the pole stands upright.
cart = (force + 0.1 * ca.sin(angle) * (9.81 * ca.cos(angle) - length * spin**2)) / (1 + 0.1 * ca.sin(angle) ** 2)
ODE = [speed, spin, cart, (cart * ca.cos(angle) + 9.81 * ca.sin(angle)) / length]
MODEL = mhe.Model(x=[place, angle, speed, spin], u=[force], p=[length], p0=[0.8], ode=ODE, y=[place, angle])
NOISE: dict[str, Any] = {"dt": 0.05, "Q": mhe.sd(1e-3, 1e-3, 0.01, 0.01), "R": mhe.sd(0.1, 0.1)}


@cache
def simulate(seed: int) -> Log:
    truth = MODEL.simulate([0, np.pi, 0, 0], 12 * np.sin(0.2 * np.arange(60)), seed=seed, **NOISE)
    return Log(truth, truth.y, truth.u)


def case(guess: float, spread: float) -> Case:
    unknown = {"length": mhe.Unknown(spread, value=guess, bounds=(0.1, 5))}
    prior = {"x0": [0, np.pi - spread, 0, 2 * spread], "P0": mhe.sd(spread * np.array([1, 1, 2, 2]))}
    return Case(simulate, {"model": MODEL, "estimate": unknown, **prior, **NOISE}, ["length"])


@quick_compiles_little
def run(quick: bool = False) -> Study:
    study = Study(
        "A pendulum of unknown length",
        "The simulated cart is shaken for three seconds, and its place and the angle are read. The pole is 0.8 m long. "
        "A filter linearises once, at its guess, and keeps what that taught it; MHE linearises again. The RMSE is of "
        "the length, in m.",
    )
    for label, guess, spread in (("fair guess", 0.9, 0.1), ("poor guess", 2, 1))[quick:]:
        contest(study, label, case(guess, spread), ["length", "spin"], quick)
    return study
