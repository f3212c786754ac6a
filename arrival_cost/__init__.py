"""Ways to sum up what has left the window."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, Literal

from mhe._base import checks
from mhe._base.errors import InputError
from mhe._base.priors import Gaussian, Mixture
from mhe.arrival_cost.filtering import EnKFArrival, KDEArrival, MixtureArrival, ParticleArrival, UKFArrival
from mhe.arrival_cost.linearised import EKFArrival, FixedArrival, NoArrival, QRArrival
from mhe.arrival_cost.protocol import ArrivalCost, Departure, RunningArrivalCost

ArrivalName = Literal["ekf", "qr", "ukf", "enkf", "particle", "kde", "mixture", "fixed", "none"]
PRESETS: dict[str, Callable[[], ArrivalCost | RunningArrivalCost]] = {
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
    "MixtureArrival", "NoArrival", "ParticleArrival", "QRArrival", "RunningArrivalCost", "UKFArrival",
]  # fmt: skip


def choose(arrival: Any, samples: int | None, seed: Any) -> Any:
    """The arrival cost that `arrival` stands for, with `samples` and `seed` set where they are given."""
    chosen = checks.choice("arrival", arrival, PRESETS, "start" if hasattr(arrival, "start") else "advance")
    own = {field.name for field in fields(chosen)} if is_dataclass(chosen) else set()
    if samples is not None and "samples" not in own:
        raise InputError(f"samples: the arrival cost {type(chosen).__name__} draws no samples")
    # A seed asks for a repeatable result, which an arrival cost that draws nothing gives anyway.
    given = {key: value for key, value in (("samples", samples), ("seed", seed)) if value is not None and key in own}
    return replace(chosen, **given) if given else chosen
