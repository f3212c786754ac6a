"""Ways to sum up what has left the window."""

from collections.abc import Callable
from typing import Any

from mhe.arrival_cost.filtering import EnKFArrival, KDEArrival, MixtureArrival, ParticleArrival, UKFArrival
from mhe.arrival_cost.linearised import EKFArrival, FixedArrival, NoArrival, QRArrival
from mhe.arrival_cost.protocol import ArrivalCost, Departure
from mhe.priors import Gaussian, Mixture

PRESETS: dict[str, Callable[[], Any]] = {
    "ekf": EKFArrival,
    "qr": QRArrival,
    "ukf": UKFArrival,
    "enkf": EnKFArrival,
    "particle": ParticleArrival,
    "kde": KDEArrival,
    "mixture": MixtureArrival,
    "fixed": FixedArrival,
    "none": NoArrival,
}

__all__ = [
    "ArrivalCost", "Departure", "EKFArrival", "EnKFArrival", "FixedArrival", "Gaussian", "KDEArrival", "Mixture",
    "MixtureArrival", "NoArrival", "ParticleArrival", "QRArrival", "UKFArrival",
]  # fmt: skip
