"""Ways to sum up what has left the window."""

from collections.abc import Callable

from mhe.arrival_cost.linearised import EKFArrival, FixedArrival, NoArrival, QRArrival
from mhe.arrival_cost.protocol import ArrivalCost, Departure
from mhe.priors import Gaussian, Mixture

PRESETS: dict[str, Callable[[], ArrivalCost]] = {
    "ekf": EKFArrival,
    "qr": QRArrival,
    "fixed": FixedArrival,
    "none": NoArrival,
}

__all__ = ["ArrivalCost", "Departure", "EKFArrival", "FixedArrival", "Gaussian", "Mixture", "NoArrival", "QRArrival"]
