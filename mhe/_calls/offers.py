"""The parts of a problem that not every estimator can take, so that the others refuse them by name."""

from collections.abc import Iterator
from enum import Flag, auto

import numpy as np

from mhe._base.errors import InputError
from mhe.models.system import System


class Offer(Flag):
    INTERPOLATION = auto()
    TIME = auto()
    PERIODIC = auto()
    DIFFUSION = auto()
    NOISE = auto()
    BOUNDED_NOISE = auto()
    DRIFT_LOSS = auto()
    OTHER_Q = auto()
    OTHER_R = auto()
    OTHER_P = auto()
    OTHER_BOUNDS = auto()
    RESET = auto()
    LIMITS = auto()


EVERYTHING = ~Offer(0)
# These are transformations of the model, which need nothing of an estimator.
DRIVEN = Offer.INTERPOLATION | Offer.TIME | Offer.PERIODIC
_TEXTS = {
    Offer.INTERPOLATION: ("interpolate", "take interpolated inputs"),
    Offer.TIME: ("model", "take a model that depends on the time t"),
    Offer.PERIODIC: ("model", "take periodic outputs"),
    Offer.DIFFUSION: ("Q", "take a Diffusion"),
    Offer.NOISE: ("estimate", "take a Noise"),
    Offer.BOUNDED_NOISE: ("estimate", "take a Noise with bounds"),
    Offer.DRIFT_LOSS: ("estimate", "take a loss on a drift or a Noise"),
    Offer.OTHER_Q: ("Q", "change Q during a run"),
    Offer.OTHER_R: ("R", "change R during a run"),
    Offer.OTHER_P: ("p", "change a parameter during a run"),
    Offer.OTHER_BOUNDS: ("bounds", "change bounds during a run"),
    Offer.RESET: ("reset", "reset a variable"),
    Offer.LIMITS: ("y", "take a reading that is Below or Above a limit"),
}


def require(kind: str, offers: Offer, needed: Offer) -> None:
    for missing in needed & ~offers:
        argument, text = _TEXTS[missing]
        raise InputError(f"{argument}: {kind} cannot {text}; MHE and FIE can")


def stated(system: System) -> Iterator[Offer]:
    """What a system needs of its estimator."""
    uses = {
        Offer.INTERPOLATION: system.drive.interpolated,
        Offer.TIME: system.drive.timed,
        Offer.PERIODIC: system.model.periodic,
        Offer.DIFFUSION: system.diffuses,
        Offer.NOISE: system.first_unknown > system.nx,
        Offer.BOUNDED_NOISE: np.isfinite(system.built.limits[:, system.noises]).any(),
        Offer.DRIFT_LOSS: system.drift_losses,
    }
    return (offer for offer, used in uses.items() if used)
