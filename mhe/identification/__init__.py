"""From a log to a linear model: ARX models and balanced truncation, after Won, Yoon, Lee and Lee (2007)."""

from mhe.identification.pipeline import identify
from mhe.identification.regression import regress
from mhe.identification.result import Identified, load

__all__ = ["Identified", "identify", "load", "regress"]
