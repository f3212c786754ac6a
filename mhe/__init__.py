"""Moving horizon estimation for CasADi models."""

import sys as _sys
from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING
from typing import Any as _Any

# In a checkout, models/, solvers/, arrival_cost/ and case_studies/ lie beside this folder; a wheel has them inside it.
if not (_Path(__file__).parent / "models").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

from mhe._base import moved as _moved
from mhe._base.errors import EstimationError, EstimationWarning, InputError, LateReadingError
from mhe._base.losses import L1, Cauchy, Fair, Huber, Tukey
from mhe._base.noise import Bias, Diffusion, Disturbance, Noise, Unknown, sd
from mhe._base.priors import Gaussian, Mixture
from mhe._base.readings import Above, Below
from mhe._base.results import Estimate, History, Outcome
from mhe._engine import plugins as _plugins
from mhe._window.constraints import Constraint
from mhe.models.discretization import Collocation, Shooting
from mhe.models.model import Model

if TYPE_CHECKING:
    from mhe import arrival_cost as arrival_cost
    from mhe import filters as filters
    from mhe import solvers as solvers
    from mhe.arrival_cost import (
        EKFArrival,
        EnKFArrival,
        FixedArrival,
        KDEArrival,
        MixtureArrival,
        NoArrival,
        ParticleArrival,
        QRArrival,
        UKFArrival,
    )
    from mhe.diagnostics.comparison import compare
    from mhe.exporting import export
    from mhe.filters.ensemble import EnKF
    from mhe.filters.kalman import EKF, KF
    from mhe.filters.particle import ParticleFilter
    from mhe.filters.prediction_error import RPE
    from mhe.filters.unknown_input import MSUMV
    from mhe.filters.unscented import UKF
    from mhe.full_information import FIE
    from mhe.identification import identify
    from mhe.identification.reduction import reduce
    from mhe.learned import LearnedMHE
    from mhe.models.wandering import wandering
    from mhe.moving_horizon import MHE
    from mhe.networks import ConsensusMHE, PartitionedMHE, Unit
    from mhe.observer import ObserverMHE, SetObserver
    from mhe.reconciliation import Flowsheet, reconcile
    from mhe.solvers import IPOPT, RTI, SQP, AdvancedStep
    from mhe.tuning import tune

__version__ = "0.1.0"

_sys.meta_path.append(_moved.Forwarder())
_plugins.make_findable()

# These need SciPy at least, which takes longer to import than NumPy and CasADi together. Each loads on first use.
_ON_DEMAND = {
    "arrival_cost": (
        "EKFArrival", "EnKFArrival", "FixedArrival", "KDEArrival", "MixtureArrival", "NoArrival", "ParticleArrival",
        "QRArrival", "UKFArrival",
    ),
    "diagnostics": (),
    "diagnostics.comparison": ("compare",),
    "estimator": (),
    "exporting": ("export",),
    "filters": (),
    "filters.ensemble": ("EnKF",),
    "filters.kalman": ("EKF", "KF"),
    "filters.particle": ("ParticleFilter",),
    "filters.prediction_error": ("RPE",),
    "filters.unknown_input": ("MSUMV",),
    "filters.unscented": ("UKF",),
    "full_information": ("FIE",),
    "identification": ("identify",),
    "identification.reduction": ("reduce",),
    "learned": ("LearnedMHE",),
    "models.wandering": ("wandering",),
    "moving_horizon": ("MHE",),
    "networks": ("ConsensusMHE", "PartitionedMHE", "Unit"),
    "observer": ("ObserverMHE", "SetObserver"),
    "reconciliation": ("Flowsheet", "reconcile"),
    "solvers": ("IPOPT", "RTI", "SQP", "AdvancedStep"),
    "tuning": ("tune",),
}  # fmt: skip

__all__ = [
    "EKF",
    "FIE",
    "IPOPT",
    "KF",
    "L1",
    "MHE",
    "MSUMV",
    "RPE",
    "RTI",
    "SQP",
    "UKF",
    "Above",
    "AdvancedStep",
    "Below",
    "Bias",
    "Cauchy",
    "Collocation",
    "ConsensusMHE",
    "Constraint",
    "Diffusion",
    "Disturbance",
    "EKFArrival",
    "EnKF",
    "EnKFArrival",
    "Estimate",
    "EstimationError",
    "EstimationWarning",
    "Fair",
    "FixedArrival",
    "Flowsheet",
    "Gaussian",
    "History",
    "Huber",
    "InputError",
    "KDEArrival",
    "LateReadingError",
    "LearnedMHE",
    "Mixture",
    "MixtureArrival",
    "Model",
    "NoArrival",
    "Noise",
    "ObserverMHE",
    "Outcome",
    "ParticleArrival",
    "ParticleFilter",
    "PartitionedMHE",
    "QRArrival",
    "SetObserver",
    "Shooting",
    "Tukey",
    "UKFArrival",
    "Unit",
    "Unknown",
    "compare",
    "export",
    "identify",
    "reconcile",
    "reduce",
    "sd",
    "tune",
    "wandering",
]  # fmt: skip


def __getattr__(name: str) -> _Any:
    if name in _ON_DEMAND or f"mhe.{name}" in _moved.MOVED:
        return _import_module(f"mhe.{name}")
    for module, names in _ON_DEMAND.items():
        if name in names:
            globals()[name] = found = getattr(_import_module(f"mhe.{module}"), name)
            return found
    raise AttributeError(f"module 'mhe' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
