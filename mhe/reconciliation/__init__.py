"""Steady-state data reconciliation, with tests for biased meters and leaks."""

from mhe.reconciliation.flowsheet import Flowsheet
from mhe.reconciliation.interface import reconcile
from mhe.reconciliation.replay import Replay
from mhe.reconciliation.result import Reconciliation

__all__ = ["Flowsheet", "Reconciliation", "Replay", "reconcile"]
