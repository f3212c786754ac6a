"""Find Q, R and constant parameters from a log, by maximum likelihood."""

from mhe.tuning.fit import tune
from mhe.tuning.result import Fitted, Tuning

__all__ = ["Fitted", "Tuning", "tune"]
