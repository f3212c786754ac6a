"""A methanol-water column of 13 trays, a condenser and a reboiler. Time is in minutes, and amounts are in mol.

The size, holdups, feed and flows are from table 1 of Kim and Yang, "Application of process monitoring with reduced
order model and EKF to distillation column". Their plant was a HYSYS model, which is not available. The equilibrium
curve is a stand-in: a Van Laar mixture with a fixed ratio of vapour pressures, chosen to resemble methanol and water
at 1 atm. The six composition sensors and the spline's knots are our own choice.
"""

from typing import Any

import casadi as ca

from mhe.models.model import Model
from mhe.models.plants._binary import Column


def _activity(x: Any, methanol: float = 0.80, water: float = 0.56) -> Any:
    """The ratio of the two activity coefficients."""
    share = methanol * x / (methanol * x + water * (1 - x))
    return ca.exp(methanol * (1 - share) ** 2 - water * share**2)


COLUMN = Column(
    holdups=(15.0, *[2.5] * 6, *[3.5] * 7, 23.0),
    feed_stage=8,
    feed=216 / 60,
    feed_fraction=0.5,
    liquid_share=1.001,
    reflux=60 / 60,
    distillate=108 / 60,
    volatility=3.8,
    activity=_activity,
    knots=((2, 4, 7), (8, 11, 13, 14, 15)),
    sensors=lambda x: {f"x{j}": x[j - 1] for j in (1, 3, 6, 10, 13, 15)},
)


def build(equilibrium: str = "curve") -> Model:
    """The nonlinear plant, or with "spline" the paper's model, whose equilibrium constants are interpolated."""
    return COLUMN.model(equilibrium)
