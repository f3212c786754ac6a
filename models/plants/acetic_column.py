"""A stand-in for a water-acetic acid column of 90 trays. Time is in minutes, amounts in kmol, temperatures in °C.

From the second case of Kim and Yang, "Application of process monitoring with reduced order model and EKF to
distillation column": the trays, the feed on tray 83 with 41.2 mol % acid, the places of the eight thermometers, and
the products (0.45 and 92 % acid by mass) and end temperatures that the flows here were chosen to come near. The flows,
holdups, equilibrium and boiling curve are our own. The states are mole fractions of water; tray j is stage j + 1.
"""

from typing import Any

from mhe.models.model import Model
from mhe.models.plants._binary import Column


def _temperatures(x: Any) -> dict[str, Any]:
    """Water's boiling point, which rises down the column with the pressure, plus a term for the acid."""
    stages = {**{f"T{tray}": tray for tray in (1, 21, 41, 59, 83, 89, 90)}, "Tb": 91}
    return {name: 103 + 12.3 * j / 91 + 5 * (1 - x[j]) + 16.5 * (1 - x[j]) ** 3 for name, j in stages.items()}


COLUMN = Column(
    holdups=(60.0, *[2.0] * 90, 80.0),
    feed_stage=84,
    feed=10.0,
    feed_fraction=0.588,
    liquid_share=1.0,
    reflux=20.0,
    distillate=4.69,
    volatility=1.75,
    activity=lambda x: 1 - 0.265 * x,
    knots=((2, 45, 68, 83), (84, 88, 90, 92)),
    sensors=_temperatures,
)


def build(equilibrium: str = "curve") -> Model:
    """The nonlinear plant, or with "spline" the model whose equilibrium constants are interpolated."""
    return COLUMN.model(equilibrium)
