"""Recursive Bayesian filters, on the same calls as MHE."""

from mhe._base.submodules import on_demand

__getattr__ = on_demand(__name__)
