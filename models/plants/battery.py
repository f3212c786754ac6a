"""A lithium-ion cell as an equivalent circuit. Its values are starting guesses for an 18650 cell: fit them."""

from os import PathLike
from typing import Any

import casadi as ca
import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.models.model import Model


def build(ocv: str | PathLike[str] | None = None) -> Model:
    """The state of charge `soc` (0 to 1) from `Voltage` (V) and `Current` (A, negative in discharge). Time is in s.

        dsoc/dt = Current / (3600 capacity)
        tau1 dv1/dt = R1 rise Current − v1,   and likewise v2
        Voltage = ocv(soc) + R0 rise Current + v1 + v2
        rise = 1 + empty exp(−soc / width)          the resistances grow as the cell empties

    `ocv` is a CSV file with a row of titles, and then the charge and the open-circuit voltage; without one, the curve
    is a stand-in. Heat and hysteresis are left out: state them as errors that wander.
    """
    nominal = {"capacity": 3.0, "R0": 0.03, "R1": 0.02, "tau1": 20.0, "R2": 0.02, "tau2": 500.0}
    nominal |= {"empty": 5.0, "width": 0.05}
    soc, v1, v2 = x = [ca.SX.sym(name) for name in ("soc", "v1", "v2")]
    capacity, R0, R1, tau1, R2, tau2, empty, width = p = [ca.SX.sym(name) for name in nominal]
    current = ca.SX.sym("Current")
    load = (1 + empty * ca.exp(-soc / width)) * current
    rest = 3.3 + 0.85 * soc - 0.7 * ca.exp(-30 * soc) if ocv is None else _curve(soc, *_table(ocv))
    return Model(
        x=x,
        u=[current],
        p=p,
        p0=nominal,
        ode=[current / (3600 * capacity), (R1 * load - v1) / tau1, (R2 * load - v2) / tau2],
        y={"Voltage": rest + R0 * load + v1 + v2},
        bounds=dict.fromkeys(("R0", "R1", "R2", "empty"), (0, None))
        | dict.fromkeys(("tau1", "tau2"), (1, None))
        | {"soc": (0, 1), "width": (0.01, None)},
    )


def _curve(soc: Any, charges: Array, volts: Array) -> Any:
    """Straight between the points and beyond them, with the corners rounded so that a solver can cross them."""
    gaps = np.diff(charges)
    slopes, past = np.diff(volts) / gaps, soc - ca.DM(charges[1:-1])
    ramps = (past + ca.sqrt(past**2 + ca.DM(np.minimum(gaps[1:], gaps[:-1]) / 8) ** 2)) / 2
    return volts[0] + slopes[0] * (soc - charges[0]) + ca.sum1(ca.DM(np.diff(slopes)) * ramps)


def _table(path: str | PathLike[str]) -> Array:
    try:
        table = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise InputError(f"ocv: {path} cannot be read as a row of titles and then rows of numbers ({error})") from error
    if (
        table.shape[1] != 2
        or len(table) < 2
        or not np.isfinite(table).all()
        or not (np.diff(table[:, 0]) > 0).all()
        or not np.abs(table[:, 0]).max() < 2
    ):
        raise InputError(f"ocv: expected two columns in {path}: a charge that rises from 0 to 1, and the voltage")
    return table.T
