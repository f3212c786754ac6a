"""Observer-bounded MHE: an auxiliary observer's region constrains the estimate."""

from mhe.observer.estimator import ObserverMHE
from mhe.observer.zonotope import SetObserver

__all__ = ["ObserverMHE", "SetObserver"]
